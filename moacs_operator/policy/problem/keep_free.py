"""The capacity that the solver must leave free: a total in each neighborhood, and some on hosts."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from adapters.snapshot import Resources
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.problem.set_aside import SetAside, needed_on, set_aside
from moacs_operator.policy.problem.shares import share_out
from moacs_operator.policy.reserve.reserve import Reserve
from solver.model.problem import LARGEST_SIZE, Ints


class KeepFree:
    """Each amount is a row, with a column for each of the `resources`."""

    def __init__(
        self,
        candidates: Candidates,
        resources: list[str],
        *,
        idle: Collection[str],  # the plan disables these hosts
        in_use: set[str],  # the solver may fill these hosts
        staying: Collection[str],  # the solver cannot empty these hosts
        stuck: Collection[str],  # neighborhoods in which the solver could empty no host
    ) -> None:
        self._candidates, self._cloud, self._resources = candidates, candidates.cloud, resources
        self._in_use, self._staying, self._stuck = in_use, staying, stuck
        self.on_hosts: dict[str, SetAside] = {}
        pools = self._cloud.neighborhoods.pools
        self.spare = {pool: self._row(candidates.not_long_free(pool)) for pool in pools}
        self.least_spare, self.preferred = dict(self.spare), set[str]()  # see `Shares`
        for reserve in candidates.reserves.values():
            if reserve.is_on:
                self._add(reserve, idle)

    def _add(self, reserve: Reserve, idle: Collection[str]) -> None:
        room = reserve.room(self._candidates.state).without(idle)
        filled = self._in_use & room.free.keys()
        free = {pool: self._row({}) for pool in reserve.pools}
        needs_free = len(free) > 1 or any(self.spare[pool].any() for pool in free)
        for host in filled if needs_free else ():
            free[self._candidates.pool_of(host)] += self._unused(host)
        recent = np.sum([np.minimum(own, self.spare[pool]) for pool, own in free.items()], axis=0)
        total = Counter(reserve.spare.needed(room, to_disable=True))
        total.subtract(reserve.spare.margin_in(room, self._named(recent)))
        needed = needed_on(filled, total, room, room.free)
        free = {pool: (own - self.spare[pool]).clip(0) for pool, own in free.items()}
        costs = self._costs(reserve) if len(free) > 1 else {}
        # Space on a host costs nothing in a neighborhood that cannot empty a host anyway.
        can_shrink = {pool for pool, size in costs.values() if (size <= free[pool]).all()}
        settled = (h for h in filled if costs and self._candidates.pool_of(h) not in can_shrink)
        aside = set_aside(self._cloud, reserve, room, filled, {*self._staying, *settled})
        self.on_hosts |= aside
        easiest_first = (cost for host, cost in costs.items() if host not in aside)
        shares = share_out(self._row(needed), free, easiest_first)
        for pool in reserve.pools:
            self.spare[pool] = self.spare[pool] + shares.amounts[pool]
            self.least_spare[pool] = self.least_spare[pool] + shares.least[pool]
        self.preferred |= shares.preferred

    def _costs(self, reserve: Reserve) -> dict[str, tuple[str, Ints]]:
        """By host that could be emptied, easiest first: its neighborhood, and what that loses."""
        candidates, residents, costs = self._candidates, self._cloud.residents, {}
        for name in sorted(reserve.hosts, key=lambda name: len(residents[name])):
            pool = candidates.pool_of(name)
            if residents[name] and not (name in self._staying or pool in self._stuck):
                demands = map(candidates.rules.demand, residents[name])
                load = np.sum([self._row(demand) for demand in demands], axis=0)
                is_limited = self._row(candidates.state.free[name]) < LARGEST_SIZE
                costs[name] = pool, np.where(is_limited, load + self._unused(name), 0)
        return costs

    def _unused(self, host: str) -> Ints:
        """For the solver, a host that is too full in one resource has no free capacity at all."""
        free = self._row(self._candidates.state.free[host])
        return free if (free >= 0).all() else 0 * free

    def _named(self, row: Ints) -> Resources:
        return {r: int(n) for r, n in zip(self._resources, row, strict=True) if n}

    def _row(self, amounts: Resources) -> Ints:
        return np.array([min(amounts.get(r, 0), LARGEST_SIZE) for r in self._resources], np.int64)
