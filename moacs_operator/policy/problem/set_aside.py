"""Capacity that is hidden from the solver, which knows only one spare amount per neighborhood."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from adapters.snapshot import MEMORY_MB
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve.preference import going_order, waste
from moacs_operator.policy.reserve.reserve import Reserve, keeps_room
from moacs_operator.policy.reserve.room import Room
from moacs_operator.policy.reserve.spare import usable
from moacs_operator.policy.rules.reason import Reason


@dataclass
class SetAside:
    """Capacity kept free on a host, which is then not emptied. It can serve several purposes."""

    reason: Reason
    amounts: Counter[str] = field(default_factory=Counter)


def set_aside(
    cloud: CloudView,
    reserve: Reserve,
    room: Room,
    filled: Collection[str],
    staying: Collection[str],
) -> dict[str, SetAside]:
    """The solver may fill the hosts in `filled`, and cannot empty the hosts in `staying`.

    A group's gap depends on where its members end up, so goals/releases.py handles such gaps.
    """
    chosen: dict[str, SetAside] = {}
    preference = going_order(cloud)

    def stays(host: str) -> tuple[bool, bool, float]:
        return host in chosen, host in staying, -waste(cloud, cloud.hosts[host])

    for kind in reserve.kinds:
        needed = needed_on(filled, kind.needed(room, to_disable=True), room, kind.capacity)
        hosts = [host for host in kind.capacity if host in filled]
        while hosts and max(needed.values()) > 0:
            scarce = next(r for r in needed if needed[r] > 0)
            host = max(hosts, key=lambda h: (stays(h), room.free[h].get(scarce, 0)))
            hosts.remove(host)
            taken = Counter({r: min(n, room.free[host].get(r, 0)) for r, n in needed.items()})
            chosen.setdefault(host, SetAside(keeps_room(kind.name))).amounts |= taken
            needed = {r: n - max(taken[r], 0) for r, n in needed.items()}
    for gap in reserve.gaps:
        hosts = [] if gap.members else room.hosts_with(gap)
        if hosts and all(host in filled for host in hosts):
            sizes = reserve.when_empty.free
            host = max(
                hosts,
                key=lambda h: (
                    stays(h),
                    sizes[h][MEMORY_MB],
                    len(cloud.residents[h]),
                    preference(cloud.hosts[h]),
                ),
            )
            chosen.setdefault(host, SetAside(keeps_room(gap.purpose))).amounts |= Counter(gap.size)
    return chosen


def needed_on(
    filled: Collection[str], needed: dict[str, int], room: Room, hosts: Collection[str]
) -> dict[str, int]:
    """The part of the spare capacity of `hosts` that must stay free on the hosts in `filled`."""
    free = [(host in filled, room.free[host]) for host in hosts if host in room.free]
    return {
        r: max(
            0,
            n - sum(min(usable(left, r), 0) if fills else usable(left, r) for fills, left in free),
        )
        for r, n in needed.items()
    }
