"""Decide what to do: relieve, wake, sleep and consolidate, in that order."""

import time
from collections.abc import Callable

import structlog
from msgspec.structs import replace

import solver
from adapters.errors import Interrupted
from moacs_operator.plan import Move, Plan
from moacs_operator.policy.candidates import Candidates
from moacs_operator.policy.explain import Explanation
from moacs_operator.policy.problem import build_problem
from moacs_operator.policy.relief import Relief, relieve
from moacs_operator.policy.rules import Reason, Rules
from moacs_operator.policy.scope import scope_notes
from moacs_operator.policy.state import CloudState
from moacs_operator.policy.verify import UnsafePlan, replay

log = structlog.get_logger()

_warm: set[str] = set()  # the solvers that are loaded


def decide(rules: Rules, stop: Callable[[], bool] = lambda: False) -> Explanation:
    """A verified plan, with the means to explain it."""
    candidates, config = Candidates(rules), rules.config
    relief = _relieve_and_wake(candidates)
    idle = _idle_to_sleep(candidates)
    result, seconds = _consolidate(candidates, idle, len(relief.moves), stop)
    hosts, servers = rules.snapshot.hosts, rules.snapshot.servers
    released = tuple(hosts[host].name for host in result.released)
    moves = (*relief.moves, *(_named(rules, move, len(relief.moves)) for move in result.moves))
    plan = Plan(
        migrations=moves, released=released, disable=released + idle, wake=tuple(relief.wake)
    )
    after, faults = replay(plan, rules)
    if faults:
        cure = "Nothing was changed. Please report this, with `moacs snapshot --anonymize`."
        raise UnsafePlan("The solver's plan failed verification:", faults, cure)
    disable = _keeping_a_gap(candidates, after, plan.to_disable)
    stopped = ["The search was cut short, so a better plan may exist."] * result.stopped
    plan = replace(
        plan,
        cloud=rules.snapshot.cloud,
        released_bound=result.released_bound,
        reachable_bound=result.reachable_bound,
        disable=disable,
        hosts=len(hosts),
        servers=len(servers),
        unmeasured_cpu=sum(server.cpu_used is None for server in servers),
        unmeasured_memory=sum(server.memory_used_mb is None for server in servers),
        saving_watts=(len(disable) - len(plan.wake)) * config.power.idle_watts,
        solver=config.solver.name,
        seed=config.solver.seed,
        solver_seconds=round(seconds, 3),
        notes=(*scope_notes(rules), *rules.snapshot.notes, *relief.notes, *stopped),
    )
    return Explanation(plan, candidates, after)


def _relieve_and_wake(candidates: Candidates) -> Relief:
    """Neighborhoods that need either are not consolidated in the same cycle."""
    rules, asleep = candidates.rules, candidates.asleep()
    state = CloudState(rules)
    relief = relieve(state, asleep)
    for pool, reserve in candidates.reserves.items():
        ours = [
            host for host in asleep if host.name in reserve.hosts and host.name not in relief.wake
        ]
        relief.wake += reserve.to_wake(candidates.free(pool, state), ours)
    for host in relief.wake:
        candidates.rest(
            host, Reason("waking", f"the neighborhood is short of room, so {host} wakes")
        )
    for move in relief.moves:
        candidates.rest(move.source, Reason("relief first", f"{move.source} needs relief first"))
    return relief


def _idle_to_sleep(candidates: Candidates) -> tuple[str, ...]:
    """Hosts that are empty already cost no migration, so they go before any is drained."""
    asleep: list[str] = []
    for pool, reserve in candidates.reserves.items():
        idle = [
            name
            for name, host in reserve.hosts.items()
            if candidates.state.is_empty(name)
            and not (candidates.left_out(host) or candidates.must_stay(host))
        ]
        asleep += reserve.to_sleep(candidates.free(pool), idle) if idle else []
    return tuple(asleep)


def _consolidate(
    candidates: Candidates, idle: tuple[str, ...], spent: int, stop: Callable[[], bool]
) -> tuple[solver.Result, float]:
    config = candidates.rules.config
    if not candidates.rules.snapshot.servers:
        return solver.Result((), (), 0), 0.0
    problem = build_problem(candidates, set(idle))
    limits = config.budget
    budget = solver.Budget(
        migrations=limits.max_migrations - spent if limits.max_migrations else None,
        migrations_per_host=limits.max_migrations_per_host or None,
        hosts=limits.max_hosts or None,
    )
    if not _warm_up(config.solver.name, stop):
        raise Interrupted("moacs was stopped while it compiled the solver")
    log.info("Solving", solver=config.solver.name, neighborhoods=len(candidates.reserves))
    began = time.perf_counter()
    result = solver.solve(
        problem,
        solver=config.solver.name,
        seed=config.solver.seed,
        budget=budget,
        params=solver.Params(effort=config.solver.effort),
        time_limit=config.solver.time_limit_seconds,
        stop=stop,
    )
    return result, time.perf_counter() - began


def _warm_up(name: str, stop: Callable[[], bool]) -> bool:
    message = "Compiling the solver. This takes up to 30 s, once; later runs use the cache"
    if name not in _warm and solver.warm_up(name, announce=lambda: log.info(message), stop=stop):
        _warm.add(name)
    return name in _warm


def _named(rules: Rules, move: solver.Move, offset: int) -> Move:
    hosts, server = rules.snapshot.hosts, rules.snapshot.servers[move.server]
    return Move(
        server=server.id,
        source=hosts[move.source].name,
        destination=hosts[move.destination].name,
        name=server.name,
        memory_mb=server.memory_mb,
        waits_for=tuple(offset + earlier for earlier in move.waits_for),
        serves=tuple(hosts[host].name for host in move.serves),
    )


def _keeping_a_gap(
    candidates: Candidates, after: CloudState, disable: tuple[str, ...]
) -> tuple[str, ...]:
    """Where no host had room for the largest flavor, one that is released becomes that room."""
    going = set(disable)
    for pool, reserve in candidates.reserves.items():
        gaps = reserve.can_boot_largest(candidates.free(pool, after))
        if reserve.largest_server and gaps and set(gaps) <= going:
            going.remove(gaps[0])
    return tuple(host for host in disable if host in going)
