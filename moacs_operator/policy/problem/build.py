"""Turn each rule into a capacity, a mask or a group. The solver never sees the reasons."""

from collections.abc import Collection, Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np

from adapters.snapshot import DISK_GB, MEMORY_MB, VCPU, Resources
from moacs_operator.policy.cloud.resources import CPU_LOAD, MEMORY_LOAD, NUMA_ROOM, UNLIMITED
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.problem.fillable import NOTHING, Fillable
from moacs_operator.policy.problem.keep_free import KeepFree
from moacs_operator.policy.problem.masks import Allowed, allowed_hosts, groups_of, within_domains
from moacs_operator.policy.problem.numa_margin import headroom
from moacs_operator.policy.problem.set_aside import SetAside
from moacs_operator.policy.reserve.preference import going_order
from moacs_operator.policy.rules.rulebook import Rules, Sort
from solver import Problem
from solver.model.neighborhood import totals
from solver.model.problem import Flags, Ints

_LARGEST = 2**40


class Built(NamedTuple):
    problem: Problem
    # The problem may keep hosts or capacity that moacs chose. A bound must be true for any
    # choice, so it is then taken from this second problem, which keeps nothing free.
    relaxed: Problem | None
    set_aside: dict[str, SetAside]  # by host
    preferred: set[str]  # neighborhoods whose share of a spare is smaller at the cost of others


def build_problem(
    candidates: Candidates,
    idle: Collection[str],
    stuck: Collection[str] = (),
    empty: Fillable = NOTHING,
) -> Built:
    """Hosts and servers are in the snapshot's order. `KeepFree` explains the arguments."""
    rules, cloud = candidates.rules, candidates.cloud
    hosts, servers = cloud.snapshot.hosts, cloud.snapshot.servers
    place, homes = cloud.position, cloud.homes
    pools = {pool: number for number, pool in enumerate(cloud.neighborhoods.pools)}
    usable = {host.name for host in hosts if not candidates.left_out(host)}.union(empty.hosts)
    accepts = np.array([host.name in usable for host in hosts], np.bool_)
    movable = accepts[homes] & candidates.movable
    releasable = np.array([h.name in usable and not rules.must_stay(h) for h in hosts])
    releasable[[place[name] for name in empty.off]] = True  # which means that it stays off
    staying = {hosts[home].name for home in set(homes[~movable].tolist())}
    staying |= {host.name for host, may in zip(hosts, releasable, strict=True) if not may}
    staying |= candidates.kept.keys()

    room = [rules.capacity(host) for host in hosts]
    names, demand, capacity = as_arrays(rules, room)
    # The solver fills only hosts that have a server. So an empty host that stays on gets a
    # stand-in, after the real servers, that needs nothing and cannot migrate.
    in_use = {name for name in usable if candidates.state.is_in_use(name)}
    stand_ins = sorted(place[name] for name in in_use if not cloud.residents[name])
    in_use.update(empty.on)
    capacity = np.where(capacity > UNLIMITED // 2, demand.sum(axis=0), capacity)
    keep_free = KeepFree(candidates, names, idle=idle, in_use=in_use, staying=staying, stuck=stuck)
    spare, least_spare = (
        np.array([by_pool[pool] for pool in pools]).clip(0, _LARGEST)
        for by_pool in (keep_free.spare, keep_free.least_spare)
    )
    unfilled, kept_free = np.zeros_like(capacity), keep_free.on_hosts
    for name, aside in kept_free.items():
        unfilled[place[name]] = [
            aside.amounts[r] if room[place[name]].get(r, 0) < UNLIMITED // 2 else 0 for r in names
        ]
    unchosen = np.array(
        [host.name not in kept_free and host.name not in candidates.kept for host in hosts]
    )

    neighborhood = np.array([pools[cloud.neighborhoods.pool_of[host.name]] for host in hosts])
    allowed, groups, platforms = allowed_hosts(rules, movable), groups_of(rules), dict[Sort, int]()
    platform = [platforms.setdefault(rules.source_sort(host), len(platforms)) for host in hosts]

    to_copy = _tie_breakers(cloud)
    kept, too_large = headroom(
        candidates.state, list(compress(servers, movable.tolist())), {*in_use, *empty.off}
    )
    on_nodes = np.zeros_like(capacity)
    for name, amount in kept.items():
        on_nodes[place[name], names.index(NUMA_ROOM)] = amount

    def problem(
        spare: np.ndarray,
        aside: np.ndarray,
        may_go: np.ndarray,
        room: np.ndarray,
        may_move: Flags,
        allowed: Allowed,
    ) -> Problem:
        keep = [d for d in range(len(names)) if not is_redundant(names, d, demand, room - aside)]
        left = spare.copy()
        np.subtract.at(left, neighborhood, aside)
        return Problem(
            (room - aside)[:, keep].clip(-_LARGEST, _LARGEST),
            np.pad(demand[:, keep], ((0, len(stand_ins)), (0, 0))),
            np.concatenate([homes, np.array(stand_ins, np.int64)]),
            neighborhood=neighborhood,
            movable=np.pad(may_move, (0, len(stand_ins))),
            accepts=accepts,
            releasable=may_go,
            allowed=allowed,
            groups=groups,
            platform=platform,
            memory=np.pad(to_copy, (0, len(stand_ins))),
            spare=dict(enumerate(left[:, keep].clip(0).tolist())),
        )

    confined = within_domains(candidates, allowed, movable)
    is_exact = not (kept_free or too_large or on_nodes.any() or (spare != least_spare).any())
    is_exact &= not candidates.kept and confined == allowed
    small = movable & [s.id not in too_large for s in servers] if too_large else movable
    chosen = problem(spare, unfilled, releasable & unchosen, capacity - on_nodes, small, confined)
    # The solver sees no free capacity on an overfull host, but what is set aside there is spare.
    load = totals(homes, demand, len(hosts))
    np.subtract.at(
        least_spare, neighborhood, unfilled * np.any(load > capacity, axis=1, keepdims=True)
    )
    relaxed = (
        None
        if is_exact
        else problem(least_spare, 0 * unfilled, releasable, capacity, movable, allowed)
    )
    return Built(chosen, relaxed, kept_free, keep_free.preferred)


def as_arrays(
    rules: Rules, room: Iterable[Resources], also: Iterable[str] = ()
) -> tuple[list[str], Ints, Ints]:
    """The resources in use, and a row of them for each server's demand and each host's `room`."""
    other = sorted({*also, *rules.demands.resources})
    names = list(dict.fromkeys([VCPU, MEMORY_MB, DISK_GB, CPU_LOAD, MEMORY_LOAD, *other]))
    capacity = np.array([[own.get(r, 0) for r in names] for own in room], np.int64)
    return names, rules.demands.table(names), capacity


def _tie_breakers(cloud: CloudView) -> Ints:
    """The MiB to copy for each server, plus up to a quarter on a host that should stay enabled."""
    keys = list(map(going_order(cloud), cloud.snapshot.hosts))
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    extra = np.array([1 + ranks[key] / len(ranks) / 4 for key in keys])
    to_copy: Ints = np.rint(cloud.mb_to_copy(cloud.snapshot.servers) * extra[cloud.homes])
    return to_copy.astype(np.int64)


def is_redundant(names: list[str], d: int, demand: np.ndarray, capacity: np.ndarray) -> bool:
    """Unmeasured load repeats the allocation, and then binds only if its capacity is lower."""
    twin, factor = {CPU_LOAD: (VCPU, 1000), MEMORY_LOAD: (MEMORY_MB, 1)}.get(names[d], (None, 0))
    if not twin:
        return False
    other = names.index(twin)
    same = (demand[:, d] == factor * demand[:, other]).all()
    return bool(same and (capacity[:, d] >= factor * capacity[:, other]).all())
