"""Run the solver, and refuse a first stage that later cycles could not finish."""

import dataclasses
import time
from collections.abc import Callable, Iterable

import structlog

import solver
from adapters.errors import Interrupted, MoacsError
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.goals.releases import Releases
from moacs_operator.policy.problem.build import Built, build_problem
from moacs_operator.policy.problem.fillable import NOTHING, Fillable
from moacs_operator.policy.problem.watts import watts_to_plan_with
from moacs_operator.policy.reserve.disabled import may_still_disable
from moacs_operator.policy.reserve.preference import waste
from moacs_operator.policy.rules.reason import Code, Reason
from solver.native.build import CannotCompile

log = structlog.get_logger()

_MOST_SHARINGS = 5
_MOST_TRIES = 4
_BY_HAND = "Migrate the server by hand"


def budget_of(draft: Draft, *, of_one_cycle: bool = True) -> solver.Budget:
    limits = draft.cloud.config.budget
    moves, hosts = (limits.max_migrations, limits.max_hosts) if of_one_cycle else (0, 0)
    left = may_still_disable(draft.cloud, len(draft.wake) - len(draft.disable))
    return solver.Budget(
        migrations=moves - len(draft.moves) if moves else None,
        migrations_per_host=limits.max_migrations_per_host or None,
        hosts=min((n for n in (hosts or None, left) if n is not None), default=None),
    )


def search(draft: Draft, empty: Fillable) -> tuple[Built, solver.Result]:
    """The result has no `moves_bound` if its bounds are not those of the problem."""
    first, allowed = None, empty
    for _ in range(_MOST_TRIES):
        built, result = _with_the_best_shares(draft, allowed)
        draft.set_aside, obstacles = built.set_aside, _obstacles(draft, built, result, allowed)
        if obstacles is None:
            break
        first = first or built
        for host, reason in obstacles.items():
            draft.candidates.keep(host, reason)
        allowed = allowed if obstacles else NOTHING
    else:
        result = solver.Result((), (), 0)
    return (first, dataclasses.replace(result, moves_bound=None)) if first else (built, result)


def _obstacles(
    draft: Draft, built: Built, result: solver.Result, empty: Fillable
) -> dict[str, Reason] | None:
    """None if the plan may go ahead. Otherwise the hosts to leave out, if any host is to blame."""
    if not (result.begun or result.switched_on):
        return None
    cloud, stage = draft.cloud, Releases(draft, result)
    pays_now = stage.saves_power and not result.begun
    stage.discard()
    # In one cycle, a server that failed goes first and a rollback follows. A stage has neither.
    failed = {s.host: s for s in map(cloud.servers.get, sorted(cloud.outlook.failed)) if s}
    if (result.begun or stage.to_wake) and failed.keys() & stage.sources:
        text = "failed its last migrations, so moacs takes no costly step to empty its host"
        return {h: Reason(Code.FAILING_SERVER, text, _BY_HAND, s.label) for h, s in failed.items()}
    if pays_now:
        return None
    if result.switched_on and not _starts_a_better_host(cloud, result):
        return {}  # the next plan could just as well swap the same hosts back
    whole = Releases(draft, _solve(draft, built, budget_of(draft, of_one_cycle=False), empty))
    pays_in_the_end = whole.saves_power
    whole.discard()
    kept = {host: reason for host, reason in whole.kept.items() if host in stage.sources}
    return kept if kept or not pays_in_the_end else None


def _starts_a_better_host(cloud: CloudView, result: solver.Result) -> bool:
    def costs(hosts: Iterable[int]) -> list[tuple[float, float]]:
        found = (cloud.snapshot.hosts[host] for host in hosts)
        return [(waste(cloud, host), cloud.energy.planned[host.name][1]) for host in found]

    old = costs((*result.released, *result.begun, *result.switched_off))
    return any(a < b or c < d for a, c in costs(result.switched_on) for b, d in old)


def _with_the_best_shares(draft: Draft, empty: Fillable) -> tuple[Built, solver.Result]:
    stuck = set[str]()
    for _ in range(_MOST_SHARINGS):
        built = build_problem(draft.candidates, set(draft.disable), stuck, empty)
        result = _solve(draft, built, budget_of(draft), empty)
        if result.moves or result.stopped or not built.preferred:
            break
        stuck |= built.preferred  # so other neighborhoods of a shared reserve get their turn
    return built, result


def _solve(draft: Draft, built: Built, budget: solver.Budget, empty: Fillable) -> solver.Result:
    config, watts = draft.cloud.config, None
    settings = config.solver
    if config.saves_watts:
        watts = watts_to_plan_with(draft.candidates, built, empty)
    warm_up(draft.should_stop)
    if not draft.is_quiet:
        log.info(
            "Solving", solver=settings.name, neighborhoods=len(draft.cloud.neighborhoods.pools)
        )
    began = time.perf_counter()
    result = solver.solve(
        built.problem,
        solver=settings.name,
        seed=settings.seed,
        budget=budget,
        params=solver.Params(effort=settings.effort),
        time_limit=settings.time_limit_seconds,
        stop=draft.should_stop,
        watts=watts,
    )
    draft.solver_seconds += time.perf_counter() - began
    return result


def warm_up(stop: Callable[[], bool]) -> None:
    message = (
        "Compiling the solver, because the installed package has no usable machine code. "
        "This takes about half a minute"
    )
    try:
        is_loaded = solver.warm_up(announce=lambda: log.info(message), stop=stop)
    except CannotCompile as error:
        raise MoacsError(
            f"moacs cannot compile its solver: {error}. After an upgrade, restart moacs. "
            "Otherwise, install moacs again."
        ) from None
    if not is_loaded:
        raise Interrupted("moacs was stopped while it compiled the solver")
