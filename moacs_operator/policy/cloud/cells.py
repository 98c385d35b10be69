"""Nova cannot migrate a server between cells. No API shows the cells, but Nova's refusals do.

Until the operator declares the cells, moacs separates the fewest hosts that explain the refusals.
"""

from collections import defaultdict
from collections.abc import Collection
from itertools import count

from moacs_operator.policy.cloud.holds import Hold, Holds, Kind
from moacs_operator.policy.cloud.neighborhoods import Neighborhoods

HOW_TO_DECLARE = (
    "Declare the cells: `nova-manage cell_v2 list_hosts` shows them. For each cell, run "
    "`openstack aggregate create --property cell=NAME NAME`, and add the cell's hosts to that "
    "aggregate"
)


class Cells:
    """`declared` are the neighborhoods that aggregates and settings alone give."""

    def __init__(self, holds: Holds, declared: Neighborhoods) -> None:
        self.refusals: list[Hold] = []
        self.explained: list[Hold] = []  # these hosts are now in different neighborhoods, or gone
        for hold in holds.of_kind(Kind.OTHER_CELL):
            one, other = declared.place.get(hold.subject), declared.place.get(hold.other)
            is_open = one and other and (one.may_move_to(other) or other.may_move_to(one))
            (self.refusals if is_open else self.explained).append(hold)
        self.guessed = _guess(self.refusals)
        """A number for each host that seems to be in a different cell from most hosts."""


def _guess(refusals: Collection[Hold]) -> dict[str, int]:
    """Assume that the host with most refusals is in another cell. In a tie, the destination is."""
    apart: dict[str, set[str]] = defaultdict(set)
    for hold in refusals:
        apart[hold.subject].add(hold.other)
        apart[hold.other].add(hold.subject)
    destinations, cell_of = {hold.other for hold in refusals}, dict[str, int]()
    for host in sorted(apart, key=lambda host: (len(apart[host]), host in destinations, host)):
        taken = {cell_of.get(other) for other in apart[host]}
        cell_of[host] = next(number for number in count() if number not in taken)
    return {host: number for host, number in cell_of.items() if number}
