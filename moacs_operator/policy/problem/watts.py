"""The model of power as the solver's input, and the proven bound on the cloud's watts."""

import math
from collections.abc import Collection

import numpy as np

from adapters.snapshot import MEMORY_MB, VCPU
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.problem.build import Built
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.problem.fillable import Fillable, fillable
from moacs_operator.policy.reserve.preference import waste
from solver import Problem, Watts
from solver.least_watts import least_watts

_MIGRATIONS_FOR_A_SWAP = 30  # the price of moving the reserve, which means two power cycles


def watts_to_plan_with(candidates: Candidates, built: Built, empty: Fillable) -> Watts:
    cloud, platform = candidates.cloud, candidates.rules.platform
    hosts, planned = cloud.snapshot.hosts, cloud.energy.planned
    idle = {host.name: planned[host.name][0] for host in hosts}
    unequal, price = differ_in_watts(cloud), cloud.config.budget.min_watts_per_migration
    # Where all hosts consume the same, only their number counts, and noise has no part in that.
    for name in (name for name in empty.off if candidates.pool_of(name) in unequal):
        idle[name] = cloud.energy.to_start[name]
    for name in (name for name in empty.on if candidates.pool_of(name) in unequal):
        idle[name] = max(idle[name] - _MIGRATIONS_FOR_A_SWAP * price, 1)
    sorts = list(map(platform.of_source, hosts))
    examples = dict(zip(sorts, hosts, strict=True))
    number = {sort: n for n, sort in enumerate(examples)}
    return Watts(
        idle=list(idle.values()),
        per_core=[planned[host.name][1] for host in hosts],
        cores=_cores(cloud, built.problem),
        fillable=positions(cloud, empty.hosts),
        already_on=positions(cloud, empty.on),
        per_move=price,
        generation=[number[sort] for sort in sorts],
        # Packing by the time of day moves servers twice a day. An even load adds a fifth to that.
        evens_out=not cloud.load.is_by_time_of_day,
        leaving=positions(cloud, _kept_for_now(candidates, built, empty)),
        ebbing=_ebbing(cloud),
        one_way=[
            (n, m)
            for n, source in enumerate(examples.values())
            for m, destination in enumerate(examples.values())
            if platform.is_one_way(source, destination)
        ],
    )


def bound_on_watts(
    candidates: Candidates, problem: Problem, idle: Collection[str], on: Collection[str]
) -> float:
    """It is for the real figures, with their noise. `on` are on before the plan."""
    cloud, empty = candidates.cloud, fillable(candidates, idle, even_if_alike=True)
    hosts, of = cloud.snapshot.hosts, cloud.energy.of
    is_linear = cloud.config.load.cpu_target_percent <= 100  # no host is filled beyond its peak
    cores = _cores(cloud, problem) * is_linear
    # Overload rebalancing migrates servers that the solver takes to be fixed.
    rebalanced = {candidates.pool_of(name) for name in cloud.load.overloaded}
    cores *= np.array([candidates.pool_of(h.name) not in rebalanced for h in hosts])[problem.home]
    watts = Watts(
        idle=[of[host.name].idle for host in hosts],
        per_core=[of[host.name].per_core for host in hosts],
        cores=cores,
        fillable=positions(cloud, empty.hosts),
        already_on=positions(cloud, empty.on),
    )
    counted = {*empty.hosts, *idle, *(hosts[index].name for index in set(problem.home.tolist()))}
    return least_watts(problem, watts) + sum(of[name].idle for name in on if name not in counted)


def differ_in_watts(cloud: CloudView) -> set[str]:
    """The neighborhoods whose hosts do not all consume the same."""
    planned, pools = cloud.energy.planned, cloud.neighborhoods.pools
    return {name for name, hosts in pools.items() if len({planned[h.name] for h in hosts}) > 1}


def positions(cloud: CloudView, names: Collection[str]) -> list[int]:
    return [cloud.position[name] for name in names]


def _kept_for_now(candidates: Candidates, built: Built, empty: Fillable) -> list[str]:
    """Hosts that keep a gap or a failure domain only until a better host is in use."""
    cloud, best = candidates.cloud, dict[str, float]()
    for name in empty.off:
        pool = candidates.pool_of(name)
        best[pool] = min(best.get(pool, math.inf), waste(cloud, cloud.hosts[name]))
    return [
        name
        for name in (*built.set_aside, *candidates.kept)
        if waste(cloud, cloud.hosts[name]) > best.get(candidates.pool_of(name), math.inf)
        and not candidates.rules.must_stay(cloud.hosts[name])
        and not candidates.pins(name)
    ]


def _ebbing(cloud: CloudView) -> dict[int, int]:
    """By neighborhood, in hosts: the fall in demand that waits for patience, and as much again."""
    ebbing = {}
    for number, (pool, hosts) in enumerate(cloud.neighborhoods.pools.items()):
        if fallen := cloud.outlook.given_up.get(pool):
            sizes = [host.capacity() for host in hosts]
            shares = (
                fallen.get(r, 0) / max(sum(s[r] for s in sizes), 1) for r in (VCPU, MEMORY_MB)
            )
            ebbing[number] = math.ceil(2 * max(shares) * len(hosts))
    return ebbing


def _cores(cloud: CloudView, problem: Problem) -> np.ndarray:
    """The servers of a host cannot keep more cores busy than it has. A stand-in uses none."""
    cores, hosts = np.zeros(len(problem.home)), cloud.snapshot.hosts
    cores[: len(cloud.servers)] = cloud.busy_cores
    wanted = np.bincount(problem.home, cores, len(hosts))
    share = np.minimum(np.array([host.vcpus for host in hosts]) / np.maximum(wanted, 1e-9), 1)
    limited: np.ndarray = cores * share[problem.home]
    return limited
