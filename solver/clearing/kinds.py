"""Shrink a task: servers that are alike become one kind, and only promising hosts take part."""

import copy
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver.clearing.task import Task
from solver.model.neighborhood import totals
from solver.model.problem import Ints

_MOST_PAIRS = 4000  # of a kind and a host; HiGHS then needs seconds
_FEW_PAIRS = 500  # HiGHS then proves its answer at once
_FEWEST_HOSTS = 50
_FEW_SIZES = 24  # a dimension with more distinct sizes is a measurement


@dataclass(frozen=True)
class Kind:
    servers: list[int]
    demand: Ints  # the most that any of them needs, so that each fits where the kind fits
    groups: tuple[int, ...]
    hosts: list[int]  # that may take them
    is_leaving: bool


class Kinds:
    """`is_whole` is true if no server, host or difference between servers was left out."""

    def __init__(self, task: Task) -> None:
        self.task, self._problem = task, task.problem
        problem = task.problem
        self.free = problem.capacity - totals(problem.home, problem.demand, len(problem.capacity))
        self._takes = problem.accepts & (self.free >= 0).all(axis=1)
        self.groups_of: dict[int, tuple[int, ...]] = defaultdict(tuple)
        for number, group in enumerate(problem.groups):
            for server in set(group.members):
                self.groups_of[server] += (number,)
        self.fitting = self._fitting()
        self.hosts = self._by_promise()
        self.all = self._kinds(None, with_groups=True)
        self.is_whole = self._is_small() and not (problem.accepts & ~self._takes).any()
        if not self._is_small():
            self._shrink()

    @property
    def is_tiny(self) -> bool:
        return self._pairs() <= _FEW_PAIRS

    def lean(self) -> "Kinds | None":
        """Without the members of groups that need not move, if other servers can do their part.

        Each member is a kind of its own, so a few of them make up most of the program.
        """
        staying = [kind for kind in self.all if not kind.is_leaving]
        members = sum(len(kind.servers) for kind in staying if kind.groups)
        is_minority = 0 < 3 * members < sum(len(kind.servers) for kind in staying)
        if not is_minority or self.is_tiny:
            return None
        lean = copy.copy(self)
        lean.all, lean.is_whole = [k for k in self.all if k.is_leaving or not k.groups], False
        return lean

    def _shrink(self) -> None:
        """First leave hosts out, then the members of groups, and last round the measurements."""
        self.hosts = self.hosts[: self._hosts_needed()]
        for steps, with_groups in ((None, True), (None, False), (4, False), (2, False), (1, False)):
            self.all = self._kinds(steps, with_groups=with_groups)
            if self._is_small():
                return

    def _is_small(self) -> bool:
        return self._pairs() <= _MOST_PAIRS

    def _pairs(self) -> int:
        return sum(len(kind.hosts) for kind in self.all)

    def _fitting(self) -> Ints:
        """How many servers of the wanted size fit on each host before any move."""
        if not (space := self.task.space):
            return np.zeros(len(self.free), np.int64)
        used = space.size > 0
        fitting: Ints = (self.free[:, used] // space.size[used]).min(axis=1).clip(0, space.most)
        return fitting

    @cached_property
    def _wanted(self) -> Ints:
        wanted: Ints = self._problem.demand[self.task.leaving].sum(axis=0)
        space = self.task.space
        return wanted + space.size * (space.count - self.fitting.sum()) if space else wanted

    @cached_property
    def _unused(self) -> Ints:
        space = self.task.space
        return (self.free - np.outer(self.fitting, space.size) if space else self.free).clip(0)

    def _by_promise(self) -> list[int]:
        """The hosts that have the largest part of what is wanted come first."""
        task, dimensions = self.task, self._wanted > 0
        useful = self._takes | (task.space.most > 0) if task.space else self._takes.copy()
        share = (self._unused[:, dimensions] / self._wanted[dimensions]).min(axis=1, initial=np.inf)
        by_share = [host for host in np.argsort(-share, kind="stable").tolist() if useful[host]]
        # A server may be allowed on only a few hosts, and each such set needs its best ones.
        problem, leaving = self._problem, np.flatnonzero(task.leaving)
        sets = {problem.allowed.get(server) for server in leaving.tolist()}
        for label in np.unique(problem.neighborhood[problem.home[leaving]]):
            sets.add(frozenset(np.flatnonzero(problem.neighborhood == label).tolist()))
        if task.space:
            sets.add(frozenset(np.flatnonzero(task.space.most).tolist()))
        turn = dict(zip(by_share, range(len(by_share)), strict=True))
        for hosts in filter(None, sets):
            for place, host in enumerate(host for host in by_share if host in hosts):
                turn[host] = min(turn[host], place)
        return sorted(by_share, key=turn.__getitem__)

    def _hosts_needed(self) -> int:
        """Enough to have twice the free capacity that is wanted."""
        gathered = self._unused[self.hosts].cumsum(axis=0)
        too_few = int((gathered < 2 * self._wanted).any(axis=1).sum())
        return max(_FEWEST_HOSTS, too_few + 1)

    def _kinds(self, steps: int | None, *, with_groups: bool) -> list[Kind]:
        problem, leaving = self._problem, self.task.leaving
        is_near = np.isin(problem.home, self.hosts)
        sizes, alike = self._rounded(steps).tolist(), defaultdict[Hashable, list[int]](list)
        for server in np.flatnonzero(problem.movable & (leaving | is_near)).tolist():
            groups = self.groups_of.get(server, ())
            if leaving[server] or with_groups or not groups:
                where = problem.neighborhood[problem.home[server]], problem.allowed.get(server)
                alike[*sizes[server], groups, leaving[server], where].append(server)
        return [self._kind(servers) for servers in alike.values()]

    def _rounded(self, steps: int | None) -> Ints:
        """Each measurement becomes the number of its quantile."""
        demand = self._problem.demand.copy()
        for column in demand.T:
            if steps and len(np.unique(column)) > _FEW_SIZES:
                column[:] = np.quantile(column, np.arange(1, steps) / steps).searchsorted(column)
        return demand

    def _kind(self, servers: list[int]) -> Kind:
        problem, first = self._problem, servers[0]
        demand, allowed = problem.demand[servers].max(axis=0), problem.allowed.get(first)
        hosts = np.array(self.hosts, np.int64)
        suits = self._takes[hosts] & (problem.capacity[hosts] >= demand).all(axis=1)
        suits &= problem.neighborhood[hosts] == problem.neighborhood[problem.home[first]]
        return Kind(
            servers,
            demand,
            self.groups_of.get(first, ()),
            [host for host in hosts[suits].tolist() if allowed is None or host in allowed],
            bool(self.task.leaving[first]),
        )
