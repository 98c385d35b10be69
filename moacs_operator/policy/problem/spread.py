"""Masks that keep an anti-affinity group in two failure domains, after each step of a plan.

The domains are dealt into two sides. One member of a group keeps to each side, so that all groups
together need only one host on each side.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cache

from adapters.snapshot import Server
from moacs_operator.policy.cloud.failure_domains import Division
from moacs_operator.policy.problem.candidates import Candidates


def confinements(
    candidates: Candidates, movable: Collection[str]
) -> Iterator[tuple[Server, frozenset[str]]]:
    """A server, and the only hosts that it may migrate to. A server can come several times."""
    for division in candidates.cloud.failure_domains:
        yield from _within(candidates, division, movable)


def _within(
    candidates: Candidates, division: Division, movable: Collection[str]
) -> Iterator[tuple[Server, frozenset[str]]]:
    cloud, reach = candidates.cloud, defaultdict[str, set[str]](set)
    for host, domain in division.items():
        reach[candidates.pool_of(host)].add(domain)
    order = dict.fromkeys([*map(division.__getitem__, candidates.kept), *sorted(division.values())])
    rank = {domain: number for number, domain in enumerate(order)}
    first_side = frozenset(list(order)[::2])

    @cache
    def hosts_in(domains: frozenset[str]) -> frozenset[str]:
        return frozenset(host for host, domain in division.items() if domain in domains)

    def domain_of(server: Server) -> str:
        return division[server.host]

    def could_reach(server: Server) -> set[str]:
        is_free = server.id in movable
        return reach[candidates.pool_of(server.host)] if is_free else {domain_of(server)}

    for group in candidates.rules.groups_apart(cloud.snapshot.server_groups):
        members = [cloud.servers[id_] for id_ in group.members if id_ in cloud.servers]
        if len(set(map(domain_of, members))) < 2 or not set.intersection(
            *map(could_reach, members)
        ):
            continue
        members.sort(key=lambda server: (server.id in movable, rank[domain_of(server)]))
        one = members[0]
        others = [server for server in members if domain_of(server) != domain_of(one)]
        own_side = first_side if domain_of(one) in first_side else frozenset(order) - first_side
        other = next((s for s in others if domain_of(s) not in own_side), others[0])
        side = own_side - {domain_of(other)} if one.id in movable else frozenset({domain_of(one)})
        yield one, hosts_in(side)
        yield other, hosts_in(frozenset(order) - side)
