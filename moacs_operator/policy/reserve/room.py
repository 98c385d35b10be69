"""Free capacity on some hosts, and which of them could take one more server."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from adapters.snapshot import Host, Resources, Server
from moacs_operator.policy.cloud.resources import (
    CPU_LOAD,
    LATER_CPU_LOADS,
    MEMORY_LOAD,
    NUMA_ROOM,
    UNLIMITED,
)
from moacs_operator.policy.rules.rulebook import Rules

Positions = NDArray[np.int32]  # the indexes of hosts in a Room, in rising order
_NOT_NOVAS = (CPU_LOAD, *LATER_CPU_LOADS, MEMORY_LOAD, NUMA_ROOM)
_NOWHERE: Positions = np.empty(0, np.int32)


@dataclass(frozen=True, eq=False)
class Gap:
    """Space on one host for one more server, as Nova's scheduler sees it."""

    purpose: str
    size: Resources
    required: frozenset[str] = frozenset()  # traits
    forbidden: frozenset[str] = frozenset()
    members: frozenset[str] = frozenset()  # of its anti-affinity group
    most_per_host: int = 1
    evacuated: str = ""  # the server, if the gap is for its evacuation from a failed host

    @cached_property
    def shape(self) -> Hashable:
        """Gaps of one shape fit on the same hosts, apart from their groups."""
        return frozenset(self.size.items()), self.required, self.forbidden

    def implies(self, other: "Gap") -> bool:
        """A host that has this gap also has the other gap, apart from their groups."""
        return (
            self.required >= other.required
            and self.forbidden >= other.forbidden
            and all(self.size.get(r, 0) >= needed for r, needed in other.size.items())
        )


def gap_for(rules: Rules, server: Server) -> Gap:
    size = {r: n for r, n in rules.demand(server).items() if n and r not in _NOT_NOVAS}
    like = f"of flavor {server.flavor}" if server.flavor else f"like {server.label}"
    traits = frozenset(server.required_traits), frozenset(server.forbidden_traits)
    return Gap(f"one more server {like}", size, *traits)


class Room:
    """`free` has each host that counts, and `where` each server's host.

    A migration makes the object outdated.

    A cloud can have as many groups and traits as hosts. So a pass over all hosts is needed only for
    a new shape of gap that names no trait.
    """

    def __init__(
        self, free: Mapping[str, Resources], hosts: Mapping[str, Host], where: Mapping[str, str]
    ) -> None:
        self.free, self._hosts, self._where = free, hosts, where
        self._names = list(free)
        self.shortfalls: dict[object, dict[str, int]] = {}  # a cache for spare.py
        self.scarce: dict[object, dict[str | None, list[int]]] = {}  # a cache for reserve.py
        self._for_one: dict[str, NDArray[np.int64]] = {}
        self._fitting: dict[Hashable, Positions] = {}
        self._full: dict[Hashable, set[str | None]] = {}
        self._first: dict[Hashable, list[str]] = {}

    def without(self, hosts: Collection[str]) -> "Room":
        if not (gone := set(hosts)):
            return self  # with its caches
        return self.only(host for host in self.free if host not in gone)

    def only(self, hosts: Iterable[str]) -> "Room":
        """In the order of `hosts`."""
        free = {host: self.free[host] for host in hosts if host in self.free}
        return Room(free, self._hosts, self._where)

    def hosts_with(self, gap: Gap) -> list[str]:
        full, failed = self._full_for(gap), self._where.get(gap.evacuated)
        hosts = map(self._names.__getitem__, self.fitting(gap).tolist())
        return [host for host in hosts if host not in full and host != failed]

    def first_two_with(self, gap: Gap) -> list[str]:
        """Enough of `hosts_with` to tell whether there are no hosts, one host, or more."""
        key = gap.shape, gap.members, gap.most_per_host
        if key not in self._first:
            full, hosts = self._full_for(gap), map(self._names.__getitem__, self.fitting(gap))
            # One more, for the host that fails.
            self._first[key] = list(islice((host for host in hosts if host not in full), 3))
        failed = self._where.get(gap.evacuated)
        return [host for host in self._first[key] if host != failed][:2]

    def fitting(self, gap: Gap) -> Positions:
        """Only size and traits count here, and not server groups."""
        if gap.shape not in self._fitting:
            required = sorted(map(self._having, gap.required), key=len)
            found = required[0] if required else np.arange(len(self._names), dtype=np.int32)
            for having in required[1:]:
                found = found[_are_among(found, having)]
            for trait in gap.forbidden:
                found = found[~_are_among(found, self._having(trait))]
            for resource, needed in gap.size.items():
                found = found[self._most_for_one(resource)[found] >= needed]
            self._fitting[gap.shape] = found
        return self._fitting[gap.shape]

    def fits_on(self, host: str, gap: Gap) -> bool:
        """Only size and traits count here, and not server groups."""
        found, position = self.fitting(gap), self._positions.get(host, -1)
        at = found.searchsorted(np.int32(position))
        return bool(at < len(found) and found[at] == position)

    def _full_for(self, gap: Gap) -> set[str | None]:
        """The hosts that may take no other member of its group."""
        key = gap.members, gap.most_per_host
        if key not in self._full:
            members = Counter(map(self._where.get, gap.members))
            self._full[key] = {host for host, n in members.items() if n >= gap.most_per_host}
        return self._full[key]

    def _most_for_one(self, resource: str) -> NDArray[np.int64]:
        if resource not in self._for_one:
            self._for_one[resource] = np.array(
                [
                    min(left.get(resource, 0), self._hosts[host].max_unit.get(resource, UNLIMITED))
                    for host, left in self.free.items()
                ],
                np.int64,
            )
        return self._for_one[resource]

    def _having(self, trait: str) -> Positions:
        return self._by_trait.get(trait, _NOWHERE)

    @cached_property
    def _by_trait(self) -> dict[str, Positions]:
        having = defaultdict(list)
        for position, host in enumerate(self._names):
            for trait in set(self._hosts[host].traits):
                having[trait].append(position)
        return {trait: np.array(positions, np.int32) for trait, positions in having.items()}

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {host: position for position, host in enumerate(self._names)}


def _are_among(some: Positions, others: Positions) -> NDArray[np.bool_]:
    """Whether each of `some` is in `others`, without a pass over `others`."""
    found: NDArray[np.bool_] = others.searchsorted(some, "right") > others.searchsorted(some)
    return found
