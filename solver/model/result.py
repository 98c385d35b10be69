"""What the solver gives back."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Move:
    server: int
    source: int
    destination: int
    waits_for: tuple[int, ...] = ()
    """Positions of earlier moves that must end first. All others may run at the same time."""
    serves: tuple[int, ...] = ()
    """The released hosts that need this move."""


@dataclass(frozen=True, slots=True)
class Skipped:
    """A further step that would save too little for its moves."""

    hosts: tuple[int, ...]
    watts: float
    moves: int


@dataclass(frozen=True, slots=True)
class Result:
    moves: tuple[Move, ...]
    """Safe one at a time in this order, which empties one host after another."""
    released: tuple[int, ...]
    released_bound: int
    """Proven: no plan under the same rules and budget releases more hosts."""
    stopped: bool = False
    """The time limit or the stop rule ended the search, so this plan may not repeat."""
    reachable_bound: int | None = None
    """The same bound without the budget's limits on migrations and hosts in all."""
    moves_bound: int | None = None
    """Proven: no plan under the same rules releases as many hosts in fewer moves."""
    # The other fields are for a search with `Watts`.
    switched_on: tuple[int, ...] = ()
    """The fillable hosts that were off, and that the plan needs for servers or for the spare."""
    switched_off: tuple[int, ...] = ()
    """The fillable hosts that were on, and that the plan does not need."""
    begun: tuple[int, ...] = ()
    """A host that needs more moves than the budget allows. The plan has the first of them."""
    postponed: tuple[int, ...] = ()
    """The hosts that a plan with no budget would also switch off."""
    awaited: tuple[int, ...] = ()
    """The hosts that a plan with no budget would also switch on."""
    skipped: tuple[Skipped, ...] = ()
