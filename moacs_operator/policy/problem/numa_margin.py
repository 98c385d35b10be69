"""A NUMA server's headroom grows with its size, but the solver has one capacity for all servers.

So each host keeps free the largest headroom that any movable server needs. One very large server
could then cost every host much of its capacity. The largest servers therefore stay in place, if
that is likely to empty more hosts.
"""

from collections import defaultdict
from collections.abc import Collection
from itertools import accumulate

from adapters.snapshot import Host, Server
from moacs_operator.policy.cloud.resources import NUMA_ROOM
from moacs_operator.policy.rules.state import CloudState

_MOST_SIZES = 12  # to try, in one neighborhood


def headroom(
    state: CloudState, movable: Collection[Server], filled: Collection[str]
) -> tuple[dict[str, int], set[str]]:
    """The NUMA capacity to keep free on each host in `filled`, and the servers that must stay."""
    rules, pools = state.rules, defaultdict[str, list[Server]](list)
    for server in (server for server in movable if server.numa_nodes):
        pools[state.cloud.neighborhoods.pool_of[server.host]].append(server)
    may_move = {server.id for server in movable} if pools else set()
    kept, staying = dict[str, int](), set[str]()
    for pool, guests in pools.items():
        hosts = [h for h in state.cloud.neighborhoods.pools[pool] if h.name in filled]
        sorts = {(s.numa_nodes, rules.demand(s)[NUMA_ROOM]): s for s in guests}
        asks = {
            sort: [rules.headroom(server, host).get(NUMA_ROOM, 0) for host in hosts]
            for sort, server in sorts.items()
        }
        choices = []
        for limit in sorted({sum(asked) for asked in asks.values()}, reverse=True)[:_MOST_SIZES]:
            left = {sort for sort, asked in asks.items() if sum(asked) > limit}
            stay = {s.id for s in guests if (s.numa_nodes, rules.demand(s)[NUMA_ROOM]) in left}
            free = list(map(max, zip(*(asks[sort] for sort in asks.keys() - left), strict=True)))
            choices.append((_promise(state, hosts, free, may_move - stay), free, stay))
        _, free, stay = max(choices, key=lambda choice: choice[0])
        kept |= {host.name: amount for host, amount in zip(hosts, free, strict=True)}
        staying |= stay
    return kept, staying


def _promise(state: CloudState, hosts: list[Host], kept: list[int], movable: set[str]) -> int:
    """How many hosts could be emptied, if only NUMA capacity mattered."""
    slack, costs = 0, []
    for host, amount in zip(hosts, kept, strict=True):
        free, servers = (
            max(0, state.free[host.name][NUMA_ROOM] - amount),
            state.residents[host.name],
        )
        slack += free
        if movable.issuperset(servers):
            costs.append(free + sum(state.rules.demand(s)[NUMA_ROOM] for s in servers.values()))
    return sum(total <= slack for total in accumulate(sorted(costs)))
