"""From a final placement to moves that each have room when they start."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from solver.model.neighborhood import Layout, Neighborhood
from solver.model.problem import Ints

Step = tuple[int, int]  # a server and its destination


def groups_of(layout: Layout, server: int) -> list[int]:
    found: list[int] = layout.groups[
        layout.groups_from[server] : layout.groups_from[server + 1]
    ].tolist()
    return found


def match_homes(layout: Layout, where: Ints) -> Ints:
    """Where one server would replace an identical one, let both stay put."""
    where = where.copy()
    moved = np.flatnonzero((where != layout.home) & (layout.kind >= 0))
    kinds, homes = layout.kind[moved].tolist(), layout.home[moved].tolist()
    places = Counter(zip(kinds, where[moved].tolist(), strict=True))
    leavers = defaultdict(list)
    for server, kind, home in zip(moved.tolist(), kinds, homes, strict=True):
        if places[kind, home]:
            places[kind, home] -= 1
            where[server] = home
        else:
            leavers[kind].append(server)
    for kind, host in places.elements():
        where[leavers[kind].pop()] = host
    return where


class Cloud:
    """A neighborhood's servers, moved one at a time."""

    def __init__(self, hood: Neighborhood) -> None:
        self.layout = layout = hood.layout
        self.where: list[int] = layout.home.tolist()
        self.demand: list[list[int]] = layout.demand.tolist()
        self.free: list[list[int]] = (layout.capacity - hood.load).tolist()
        self.groups: dict[int, list[int]] = {
            server: groups_of(layout, server) for server in set(layout.members.tolist())
        }
        self.present = Counter(
            (group, self.where[server]) for server, of in self.groups.items() for group in of
        )

    def fits(self, server: int, host: int) -> bool:
        return all(map(int.__le__, self.demand[server], self.free[host])) and all(
            self.present[group, host] < self.layout.group_limit[group]
            for group in self.groups.get(server, ())
        )

    def move(self, server: int, host: int) -> None:
        source, self.where[server] = self.where[server], host
        for d, amount in enumerate(self.demand[server]):
            self.free[source][d] += amount
            self.free[host][d] -= amount
        for group in self.groups.get(server, ()):
            self.present[group, source] -= 1
            self.present[group, host] += 1


def order(hood: Neighborhood, where: Ints) -> list[Step] | None:
    """Steps that reach the placement, or None if a deadlock has no way out.

    Moves between hosts that stay go first, while those hosts still have gaps.
    """
    home, servers = hood.layout.home, hood.layout.largest_first
    goal: list[int] = where.tolist()
    moved: list[int] = servers[(where != home)[servers]].tolist()
    if np.bincount(where, minlength=len(hood.hosts))[home[moved]].any():
        return _Sequencer(hood, goal, _without_needless(hood, goal, moved)).run()
    return [(server, goal[server]) for server in moved]


def _without_needless(hood: Neighborhood, goal: list[int], moved: list[int]) -> list[int]:
    """Leave at home each server for which its home, if it stays, has room in the end."""
    end, stays, home = Cloud(hood), set(goal), hood.layout.home.tolist()
    for server in moved:
        end.move(server, goal[server])
    while True:
        for server in moved:
            if home[server] in stays and end.fits(server, home[server]):
                end.move(server, home[server])
        still = [server for server in moved if end.where[server] != home[server]]
        if len(still) == len(moved):
            return moved
        moved = still


class _Sequencer:
    def __init__(self, hood: Neighborhood, goal: list[int], moved: list[int]) -> None:
        self.cloud, self.goal, self.stays = Cloud(hood), goal, set(goal)
        self.platform = hood.platform
        self.steps: list[Step] = []
        self.hopped: set[int] = set()
        self.draining = [s for s in moved if self.cloud.where[s] not in self.stays]
        self.inbound: dict[int, list[int]] = defaultdict(list)
        self.outbound: Counter[int] = Counter()
        for server in moved:
            if self.cloud.where[server] in self.stays:
                self._queue(server)

    def run(self) -> list[Step] | None:
        self._advance(list(self.inbound))
        while any(self.inbound.values()):
            if not (self._hop() or self._drain_some()):
                return None
        return self.steps + [(server, self.goal[server]) for server in self.draining]

    def _queue(self, server: int) -> None:
        self.inbound[self.goal[server]].append(server)
        self.outbound[self.cloud.where[server]] += 1

    def _step(self, server: int, host: int) -> int:
        source = self.cloud.where[server]
        self.cloud.move(server, host)
        self.steps.append((server, host))
        return source

    def _dequeue(self, server: int) -> None:
        self.inbound[self.goal[server]].remove(server)
        self.outbound[self.cloud.where[server]] -= 1

    def _advance(self, hosts: Iterable[int]) -> None:
        """Make every queued move that has room, and those that this makes room for."""
        stack = list(hosts)
        while stack:
            host = stack.pop()
            for server in list(self.inbound[host]):
                if self.cloud.fits(server, host):
                    self._dequeue(server)
                    stack.append(self._step(server, host))

    def _hop(self) -> bool:
        """Park one blocked server somewhere else, preferably one that unblocks others."""
        layout = self.cloud.layout
        blocked = [s for queue in self.inbound.values() for s in queue if s not in self.hopped]
        blocked = [s for s in blocked if self.inbound.get(self.cloud.where[s])]
        free = np.array(self.cloud.free)
        for server in sorted(blocked, key=self._unblocks, reverse=True):
            roomy = (free >= layout.demand[server]).all(axis=1) & layout.mask[
                layout.mask_of[server]
            ]
            ends = self.platform[[self.cloud.where[server], self.goal[server]]]
            roomy &= np.isin(self.platform, ends)
            for host in sorted(np.flatnonzero(roomy).tolist(), key=self.stays.__contains__):
                if host != self.cloud.where[server] and self.cloud.fits(server, host):
                    self._dequeue(server)
                    self.hopped.add(server)
                    source = self._step(server, host)
                    if host in self.stays:
                        self._queue(server)
                    else:
                        self.draining.append(server)
                    self._advance([source])
                    return True
        return False

    def _unblocks(self, server: int) -> tuple[int, float]:
        host, layout = self.cloud.where[server], self.cloud.layout
        room = list(map(int.__add__, self.cloud.free[host], self.cloud.demand[server]))
        freed = sum(all(map(int.__le__, self.cloud.demand[s], room)) for s in self.inbound[host])
        return freed, float(layout.demand[server] @ layout.unit)

    def _drain_some(self) -> bool:
        """Make room to hop to, by starting on the hosts that will be released."""
        ready = [s for s in self.draining if self.cloud.fits(s, self.goal[s])]
        harmless = [s for s in ready if not self.outbound[self.goal[s]]]
        for server in harmless or ready[:1]:
            self.draining.remove(server)
            self._step(server, self.goal[server])
        return bool(ready)
