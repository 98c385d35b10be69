"""Where each server may go, as the solver's masks and groups."""

from collections import defaultdict
from functools import cache

import numpy as np

from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.problem.spread import confinements
from moacs_operator.policy.rules.rulebook import Rules, Sort
from solver import Group
from solver.model.problem import Flags

Allowed = dict[int, frozenset[int]]  # a server that is left out may go to any host


def allowed_hosts(rules: Rules, movable: Flags) -> Allowed:
    """Asks the rules once for each sort of server and sort of host, not for each pair."""
    cloud = rules.cloud
    targets: dict[str, dict[Sort, list[int]]] = defaultdict(lambda: defaultdict(list))
    numbers: dict[tuple[str, Sort], int] = {}
    source_of = []
    for position, host in enumerate(cloud.snapshot.hosts):
        pool = cloud.neighborhoods.pool_of[host.name]
        targets[pool][rules.destination_sort(host)].append(position)
        source_of.append(numbers.setdefault((pool, rules.source_sort(host)), len(numbers)))
    sources, (sorts, sort_of) = list(numbers), rules.server_sorts()

    def hosts_for(case: int) -> frozenset[int] | None:
        server, (pool, source) = sorts[case // len(sources)], sources[case % len(sources)]
        good = [h for to, h in targets[pool].items() if not rules.refusal(server, source, to)]
        return None if len(good) == len(targets[pool]) else frozenset().union(*good)

    cases = sort_of * len(sources) + np.array(source_of, np.int64)[cloud.homes]
    answers = {case: hosts_for(case) for case in set(cases[movable].tolist())}
    limited = {case: hosts for case, hosts in answers.items() if hosts is not None}
    servers = np.flatnonzero(movable & np.isin(cases, list(limited)))
    return dict(
        zip(servers.tolist(), map(limited.__getitem__, cases[servers].tolist()), strict=True)
    )


def within_domains(candidates: Candidates, allowed: Allowed, movable: Flags) -> Allowed:
    """`allowed`, with the masks that keep server groups in several failure domains."""
    if not candidates.cloud.failure_domains:
        return allowed
    servers, confined = candidates.cloud.snapshot.servers, dict(allowed)
    place = candidates.cloud.position
    index_of = {server.id: index for index, server in enumerate(servers) if movable[index]}

    @cache
    def within(hosts: frozenset[str], earlier: frozenset[int] | None) -> frozenset[int]:
        return frozenset(
            i for i in map(place.__getitem__, hosts) if earlier is None or i in earlier
        )

    for server, hosts in confinements(candidates, index_of):
        if (index := index_of.get(server.id)) is not None:
            confined[index] = within(hosts, confined.get(index))
    return confined


def groups_of(rules: Rules) -> list[Group]:
    cloud = rules.cloud
    groups = rules.groups_apart(cloud.snapshot.server_groups)
    place = {server.id: index for index, server in enumerate(cloud.snapshot.servers) if groups}
    return [
        Group(
            [place[m] for m in group.members if m in place], max_per_host=group.max_server_per_host
        )
        for group in groups
    ]
