"""Turn each rule into a capacity, a mask or a group. The solver sees what, never why."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np
from msgspec.structs import replace

from adapters.snapshot import DISK_GB, MEMORY_MB, VCPU, Host, Server
from moacs_operator.policy.candidates import Candidates
from moacs_operator.policy.holds import Kind
from moacs_operator.policy.rules import CPU_LOAD, MEMORY_LOAD, UNLIMITED, Rules
from solver import Group, Problem

_LARGEST = 2**40


def build_problem(candidates: Candidates, sleeping: Collection[str]) -> Problem:
    """Hosts and servers are in the snapshot's order. `sleeping` are idle hosts that will go."""
    rules = candidates.rules
    hosts, servers = rules.snapshot.hosts, rules.snapshot.servers
    place = {host.name: index for index, host in enumerate(hosts)}
    pools = {pool: number for number, pool in enumerate(rules.neighborhoods.pools)}
    usable = {host.name for host in hosts if not candidates.left_out(host)}
    movable = [server.host in usable and not candidates.pin(server) for server in servers]
    releasable = {name for name in usable if not candidates.must_stay(rules.hosts[name])}
    room = {host.name: rules.capacity(host) for host in hosts}
    spare = {pool: _keep_reserve(candidates, pool, sleeping, room, releasable) for pool in pools}

    other = sorted({resource for server in servers for resource in server.resources})
    names = list(dict.fromkeys([VCPU, MEMORY_MB, DISK_GB, CPU_LOAD, MEMORY_LOAD, *other]))
    demands = [rules.demand(server) for server in servers]
    demand = np.array([[d.get(r, 0) for d in demands] for r in names], np.int64).T
    capacity = np.array([[room[h.name].get(r, 0) for r in names] for h in hosts], np.int64)
    capacity = np.where(capacity > UNLIMITED // 2, demand.sum(axis=0), capacity)
    keep = [d for d in range(len(names)) if not _redundant(names, d, demand, capacity)]
    platforms: dict[object, int] = {}
    return Problem(
        capacity[:, keep].clip(-_LARGEST, _LARGEST),
        demand[:, keep],
        [place[server.host] for server in servers],
        neighborhood=[pools[rules.neighborhoods.pool_of[host.name]] for host in hosts],
        movable=movable,
        accepts=[host.name in usable for host in hosts],
        releasable=[host.name in releasable for host in hosts],
        allowed=_allowed(rules, place, movable),
        groups=_groups(rules),
        platform=[platforms.setdefault(rules.platform(host), len(platforms)) for host in hosts],
        memory=[server.memory_mb for server in servers],
        spare={pools[p]: [min(spare[p].get(names[d], 0), _LARGEST) for d in keep] for p in pools},
    )


def _keep_reserve(
    candidates: Candidates,
    pool: str,
    sleeping: Collection[str],
    room: dict[str, dict[str, int]],
    releasable: set[str],
) -> dict[str, int]:
    """What must stay free on the hosts that the solver fills. May set a gap aside in `room`."""
    reserve, residents = candidates.reserves[pool], candidates.rules.residents
    if not reserve.is_on:
        return {}
    free = {host: left for host, left in candidates.free(pool).items() if host not in sleeping}
    filled = {h for h in free if residents[h] and not candidates.left_out(reserve.hosts[h])}
    spare = reserve.needed(free, to_sleep=True)
    for resource in spare:
        spare[resource] -= sum(max(free[host][resource], 0) for host in free.keys() - filled)
    gaps = reserve.can_boot_largest(free)
    if reserve.largest_server and gaps and set(gaps) <= filled:
        # Keep room for the largest flavor on the host that is least likely to be released.
        host = max(gaps, key=lambda h: (h not in releasable, room[h][MEMORY_MB], len(residents[h])))
        releasable.discard(host)
        for resource in spare:
            room[host][resource] -= reserve.largest_server.allocation()[resource]
            spare[resource] -= reserve.largest_server.allocation()[resource]
    return {resource: max(needed, 0) for resource, needed in spare.items()}


def _redundant(names: list[str], d: int, demand: np.ndarray, capacity: np.ndarray) -> bool:
    """Unmeasured load repeats the allocation, and then binds only if its capacity is lower."""
    twin, factor = {CPU_LOAD: (VCPU, 1000), MEMORY_LOAD: (MEMORY_MB, 1)}.get(names[d], (None, 0))
    if not twin:
        return False
    other = names.index(twin)
    same = (demand[:, d] == factor * demand[:, other]).all()
    return bool(same and (capacity[:, d] >= factor * capacity[:, other]).all())


def _allowed(rules: Rules, place: dict[str, int], movable: list[bool]) -> dict[int, frozenset[int]]:
    """Asks the rules once for each sort of server and sort of host, not for each pair."""
    neighborhoods = rules.neighborhoods
    sorts: dict[str, dict[object, list[Host]]] = defaultdict(lambda: defaultdict(list))
    sort_of: dict[str, int] = {}
    numbers: dict[object, int] = {}
    for host in rules.snapshot.hosts:
        pool = neighborhoods.pool_of[host.name]
        limits = tuple(sorted(host.max_unit.items()))
        key = pool, host.name in neighborhoods.lone, rules.platform(host), host.traits, limits
        sort_of[host.name] = numbers.setdefault(key, len(numbers))
        sorts[pool][key].append(host)
    sized = any(host.max_unit for host in rules.snapshot.hosts)
    refused = _barred_pairs(rules, place)

    def work_out(server: Server) -> frozenset[int] | None:
        source, anyone = rules.hosts[server.host], replace(server, id="")
        groups = sorts[neighborhoods.pool_of[server.host]].values()
        good = [hosts for hosts in groups if not rules.mismatch(anyone, source, hosts[0])]
        if len(good) == len(groups) and server.id not in refused:
            return None
        return frozenset(place[host.name] for hosts in good for host in hosts) - refused.get(
            server.id, set()
        )

    known: dict[object, frozenset[int] | None] = {}
    allowed = {}
    for index, server in enumerate(rules.snapshot.servers):
        if not movable[index]:
            continue
        size = tuple(server.allocation().items()) if sized else ()
        own = server.id if server.id in refused else None
        sort = sort_of[server.host], server.required_traits, server.forbidden_traits, size, own
        if sort not in known:
            known[sort] = work_out(server)
        if (hosts := known[sort]) is not None:
            allowed[index] = hosts
    return allowed


def _barred_pairs(rules: Rules, place: dict[str, int]) -> dict[str, set[int]]:
    """Hosts that one server must avoid: Nova refused, or a rival holds an allocation there."""
    barred = defaultdict(set)
    for hold in rules.holds.all:
        if hold.kind == Kind.REFUSED_PAIR and hold.other in place:
            barred[hold.subject].add(place[hold.other])
    leaks = [(who, place[host.name]) for host in rules.snapshot.hosts for who in host.leaked]
    for group in rules.snapshot.server_groups if leaks else ():
        members = set(group.members)
        if hosts := {host for who, host in leaks if who in members}:
            for member in members:
                barred[member] |= hosts
    return barred


def _groups(rules: Rules) -> list[Group]:
    """Affinity is already among the pins."""
    policies = ["anti-affinity"] + ["soft-anti-affinity"] * rules.config.scope.honor_soft_groups
    groups = [group for group in rules.snapshot.server_groups if group.policy in policies]
    place = {server.id: index for index, server in enumerate(rules.snapshot.servers) if groups}
    return [
        Group(
            [place[m] for m in group.members if m in place], max_per_host=group.max_server_per_host
        )
        for group in groups
    ]
