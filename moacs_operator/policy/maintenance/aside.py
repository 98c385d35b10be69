"""Ask the solver which other servers must migrate aside, for a drain or for new servers."""

import math
from collections.abc import Collection, Mapping
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from adapters.snapshot import Resources, Server
from moacs_operator.plan import move_of
from moacs_operator.policy.cloud.resources import NUMA_ROOM
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.problem.build import (
    as_arrays,
    is_redundant,
)
from moacs_operator.policy.problem.masks import allowed_hosts, groups_of
from moacs_operator.policy.reserve.disabled import wakeable
from moacs_operator.policy.rules.server_state import needs
from solver import Group, Problem
from solver.clearing.task import Space, Task
from solver.model.problem import LARGEST_SIZE


class Wanted(NamedTuple):
    size: Resources
    servers: int
    most: Mapping[str, int]  # by host


class Aside:
    """It uses the hosts that are enabled, and all hosts that moacs could enable."""

    def __init__(
        self, draft: Draft, leaving: Collection[Server] = (), wanted: Wanted | None = None
    ) -> None:
        self._draft, self._state, self._wanted = draft, draft.state, wanted
        self._cloud, self._rules = cloud, rules = draft.cloud, draft.rules
        self._leaving = {server.id: server for server in leaving}
        near = chain((server.host for server in leaving), wanted.most if wanted else ())
        pools = {cloud.neighborhoods.pool_of[name] for name in near}
        hosts = [host for pool in pools for host in cloud.neighborhoods.pools[pool]]
        self._asleep = {host.name for host in wakeable(rules, hosts)}
        self._open = {host.name for host in hosts if not rules.closed(host)} | self._asleep
        self._place = cloud.position
        self.is_impossible = False

    def add_to_draft(self, why_wake: str) -> bool:
        """True if the migrations do all that was asked. Otherwise they do as much as they can."""
        from solver.clearing.search import clear  # HiGHS takes memory, and most plans need none

        draft, snapshot = self._draft, self._cloud.snapshot
        result = clear(self._task(is_careful=True), draft.should_stop)
        if not result.is_complete and self._care_may_matter():
            result = clear(self._task(is_careful=False), draft.should_stop)
        self.is_impossible = result.is_impossible and not any(
            server.numa_nodes and not self._state.why_not_movable(server)
            for server in snapshot.servers
        )
        for position, host in result.moves:
            server, name = snapshot.servers[position], snapshot.hosts[host].name
            if name in self._asleep and name not in draft.wake:
                draft.add_wake(name, why_wake)
            draft.state.move(server.id, name)
            draft.moves.append(move_of(server, server.host, name, serves=()))
        return result.is_complete

    def _task(self, *, is_careful: bool) -> Task:
        """If it `is_careful`, it also avoids the drawbacks that a migration may have."""
        cloud, wanted = self._cloud, self._wanted
        hosts, servers = cloud.snapshot.hosts, cloud.snapshot.servers
        leaving = np.array([server.id in self._leaving for server in servers], bool)
        movable = [s.id in self._leaving or self._may_go(s, is_careful=is_careful) for s in servers]
        names, demand, capacity = as_arrays(
            self._rules, map(self._capacity, cloud.hosts), wanted.size if wanted else ()
        )
        size = np.array([wanted.size.get(r, 0) if wanted else 0 for r in names], np.int64)
        keep = [d for d in range(len(names)) if not is_redundant(names, d, demand, capacity)]
        allowed, groups = (
            allowed_hosts(self._rules, np.array(movable, bool)),
            groups_of(self._rules),
        )
        for index in (
            index for index in np.flatnonzero(leaving).tolist() if servers[index].numa_nodes
        ):
            roomy = {self._place[h] for h in self._open if self._has_numa_margin(servers[index], h)}
            allowed[index] = frozenset(roomy.intersection(allowed.get(index, roomy)))
        if is_careful:
            allowed |= self._without_drawbacks(allowed, movable)
            groups += self._even_soft_groups()
        pools = {pool: number for number, pool in enumerate(cloud.neighborhoods.pools)}
        problem = Problem(
            capacity[:, keep].clip(-LARGEST_SIZE, LARGEST_SIZE),
            demand[:, keep],
            cloud.homes,
            neighborhood=[pools[cloud.neighborhoods.pool_of[host.name]] for host in hosts],
            movable=movable,
            accepts=[host.name in self._open for host in hosts],
            allowed=allowed,
            groups=groups,
            memory=cloud.mb_to_copy(servers),
        )
        if not wanted:
            return Task(problem, leaving)
        most = np.array([wanted.most.get(host.name, 0) for host in hosts], np.int64)
        return Task(problem, leaving, Space(size[keep], wanted.servers, most))

    def _capacity(self, name: str) -> Resources:
        """Less the most headroom that a server needs. A lifted load target adds capacity."""
        host, rules = self._cloud.hosts[name], self._rules
        capacity = rules.capacity(host)
        numa = [
            s for s in self._leaving.values() if s.numa_nodes and self._has_numa_margin(s, name)
        ]
        servers = [Server(id="any", host=name, vcpus=0, memory_mb=0), *numa]
        margins = [rules.headroom(server, host) for server in servers if name in self._open]
        for resource in capacity.keys() & set().union(*margins):
            capacity[resource] -= max(each.get(resource, 0) for each in margins)
        return capacity

    def _has_numa_margin(self, server: Server, name: str) -> bool:
        """If not, the host stays open only for other servers. The solver knows no margins."""
        margin = self._rules.headroom(server, self._cloud.hosts[name]).get(NUMA_ROOM, 0)
        return margin <= self._state.free[name].get(NUMA_ROOM, 0)

    def _may_go(self, server: Server, *, is_careful: bool) -> bool:
        """For a server whose host stays. `--also-move` was not meant for such a server."""
        if server.host not in self._open or server.numa_nodes:
            return False
        policies = {group.policy for group in self._state.groups.get(server.id, ())}
        return (
            set(needs(server)) <= set(self._cloud.config.scope.also_move)
            and not (is_careful and "soft-affinity" in policies)
            and not self._state.why_not_movable(server)
        )

    def _care_may_matter(self) -> bool:
        cloud = self._cloud
        platforms = {self._rules.platform.of_source(host) for host in cloud.snapshot.hosts}
        has_soft_groups = any(group.is_soft for group in cloud.snapshot.server_groups)
        return has_soft_groups or len(platforms) > 1 or bool(cloud.failure_domains)

    def _without_drawbacks(
        self, allowed: Mapping[int, frozenset[int]], movable: list[bool]
    ) -> dict[int, frozenset[int]]:
        """A server that migrates aside keeps its way back, and its group's failure domains."""
        cloud, platform = self._cloud, self._rules.platform
        sorts = {name: platform.of_source(host) for name, host in cloud.hosts.items()}

        @cache
        def suiting(
            sort: object, domains: tuple[object, ...], earlier: frozenset[int] | None
        ) -> frozenset[int]:
            alike = (
                name
                for name in self._open
                if sorts[name] == sort and (not domains or domains == domains_of(name))
            )
            found = frozenset(map(self._place.__getitem__, alike))
            return found if earlier is None else found & earlier

        def domains_of(name: str) -> tuple[object, ...]:
            return tuple(division[name] for division in cloud.failure_domains)

        return {
            index: suiting(
                sorts[server.host],
                domains_of(server.host) if self._state.groups.get(server.id) else (),
                allowed.get(index),
            )
            for index, server in enumerate(cloud.snapshot.servers)
            if movable[index] and server.id not in self._leaving
        }

    def _even_soft_groups(self) -> list[Group]:
        cloud, groups = self._cloud, []
        place = {server.id: index for index, server in enumerate(cloud.snapshot.servers)}
        is_ignored = cloud.config.scope.honor_soft_groups is False
        for group in () if is_ignored else cloud.snapshot.server_groups:
            members = [place[member] for member in group.members if member in place]
            if group.policy == "soft-anti-affinity" and members:
                share = math.ceil(len(members) / max(len(self._open), 1))
                groups.append(Group(members, max_per_host=share))
        return groups
