"""Which hosts could be released at all: the proven bounds, and sets worth trying."""

import math

import numpy as np

from solver.kernels.knapsack import cheapest, new_knapsack
from solver.model.neighborhood import Layout, Neighborhood, totals
from solver.model.problem import Flags, Floats, Ints

_NODES_FOR_PROOF = 200_000
_NODES_FOR_CHOICE = 5_000
_MOST_MASKS = 6
_POINTS_ON_CURVE = 24


class Bounds:
    """Relaxes packing to a knapsack: the hosts that stay must hold the total load."""

    def __init__(self, hood: Neighborhood) -> None:
        layout = hood.layout
        self.candidates = np.flatnonzero(hood.releasable)
        costs = np.bincount(layout.home, layout.move_cost, len(hood.hosts)) + hood.reluctance
        self.move_cost = costs[self.candidates].astype(np.float64)
        self._hood = hood
        size, self._room = _rows(hood)
        self._sack = new_knapsack(size[self.candidates])
        self._smallest = np.sort(self._sack.size, axis=0).cumsum(axis=0)
        self._floors: dict[int, float] = {0: 0}
        most = int((self._smallest <= self._room).all(axis=1).sum())
        while self.fewest_moves(most) == math.inf:
            most -= 1
        self.most_hosts = most

    def fewest_moves(self, hosts: int) -> float:
        """No plan releases this many hosts in fewer moves; infinite if none can."""
        if hosts not in self._floors:
            _, floor = cheapest(self._sack, self.move_cost, self._room, hosts, _NODES_FOR_PROOF)
            # Costs add less than a quarter to the count of servers.
            self._floors[hosts] = math.ceil(floor - 0.26) if floor < math.inf else floor
        return self._floors[hosts]

    def floors(self, most_hosts: float, most_moves: float) -> Floats:
        """`fewest_moves` for 0, 1, 2... hosts, as far as the limits allow.

        On a long curve only some points are worked out; the rest get a weaker floor.
        """
        counts = np.sort(np.floor(self.move_cost))[: int(min(self.most_hosts, most_hosts))]
        floors = np.concatenate([[0], counts.cumsum()])
        floors = floors[floors <= most_moves]
        stride = max(1, len(floors) // _POINTS_ON_CURVE)
        for hosts in range(1, len(floors)):
            floors[hosts] = max(floors[hosts], floors[hosts - 1] + counts[hosts - 1])
            if (len(floors) - 1 - hosts) % stride == 0:
                floors[hosts] = max(floors[hosts], self.fewest_moves(hosts))
        return floors

    def choose(self, cost: Floats, hosts: int, margin: float) -> Flags | None:
        """The hosts to release at least cost, or None if no set was found.

        The cheapest set often leaves no gap to pack in. `margin`, from 0 to 1, is the
        share of the largest possible gap that the set must leave.
        """
        dimensions = len(self._hood.spare)
        scale = self._sack.scale[:dimensions]
        gap = ((self._room - self._smallest[hosts - 1])[:dimensions] * scale).min()
        for share in (margin, margin / 2, 0):
            nodes = _NODES_FOR_CHOICE if share else _NODES_FOR_CHOICE * 10
            if (release := self.leaving(cost, hosts, share * gap, nodes)) is not None:
                return release
        return None

    def leaving(
        self, cost: Floats, hosts: int, gap: float, nodes: int = _NODES_FOR_CHOICE
    ) -> Flags | None:
        """The hosts to release at least cost that leave this gap, in mean hosts, to pack in."""
        dimensions, room = len(self._hood.spare), self._room.copy()
        room[:dimensions] -= np.floor(gap / self._sack.scale[:dimensions])
        if cheapest(self._sack, cost, room, hosts, nodes)[0] == math.inf:
            return None
        release = np.zeros(len(self._hood.hosts), np.bool_)
        release[self.candidates[self._sack.chosen]] = True
        return release

    def gap_after(self, release: Flags) -> float:
        left = slack(self._hood) - self._hood.layout.capacity[release].sum(axis=0)
        return float((left * self._sack.scale[: len(left)]).min())


def slack(hood: Neighborhood) -> Ints:
    """The capacity that the occupied hosts can give up."""
    free: Ints = (hood.layout.capacity - hood.load)[hood.occupied].sum(axis=0)
    return free - hood.spare


def _rows(hood: Neighborhood) -> tuple[Floats, Floats]:
    """What releasing each host takes away, and how much can be taken, for each limit."""
    layout, hosts = hood.layout, len(hood.hosts)
    sizes, rooms = [layout.capacity], [slack(hood)]
    # Servers with a mask need room within it, or at home. So do their groups.
    users = np.bincount(layout.mask_of[layout.movable], minlength=len(layout.mask))
    for row in np.argsort(-users[1:], kind="stable")[:_MOST_MASKS] + 1:
        inside = ~(layout.mask & ~layout.mask[row]).any(axis=1)
        confined = inside[layout.mask_of] | ~layout.movable
        own = totals(layout.home[confined], layout.demand[confined], hosts)
        size = np.where(layout.mask[row][:, None], layout.capacity, own)
        within = layout.mask[row] & hood.occupied
        needed = _hosts_needed(layout, confined & within[layout.home])
        sizes += [size, within[:, None].astype(np.int64)]
        rooms += [(size - own)[hood.occupied].sum(axis=0), np.array([within.sum() - needed])]
    sizes.append(np.ones((hosts, 1), np.int64))
    rooms.append(np.array([hood.occupied.sum() - _hosts_needed(layout, layout.home >= 0)]))
    return np.hstack(sizes).astype(np.float64), np.concatenate(rooms).astype(np.float64)


def _hosts_needed(layout: Layout, servers: Flags) -> int:
    """The fewest hosts that these servers can share, given their anti-affinity."""
    needed = int(servers.any())
    for group, limit in enumerate(layout.group_limit.tolist()):
        members = layout.members[layout.members_from[group] : layout.members_from[group + 1]]
        # Members that break the rule already may stay as they are.
        counted = np.minimum(np.bincount(layout.home[members[servers[members]]]), limit).sum()
        needed = max(needed, math.ceil(counted / limit))
    return needed
