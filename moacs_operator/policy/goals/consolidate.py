"""Save the most power, or empty the most hosts, with the fewest migrations. Keep the reserve."""

import dataclasses
import time
from collections.abc import Callable

import structlog

import solver
from adapters.errors import Interrupted
from adapters.snapshot import MEMORY_MB, VCPU
from adapters.text import count, some
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.goals.releases import Releases
from moacs_operator.policy.problem.build import Built, build_problem
from moacs_operator.policy.problem.fillable import NOTHING, Fillable, fillable
from moacs_operator.policy.problem.watts import (
    bound_on_watts,
    differ_in_watts,
    positions,
    watts_to_plan_with,
)
from moacs_operator.policy.reserve.disabled import may_still_disable
from moacs_operator.policy.rules.reason import Code, Reason
from solver.solving import bounds_of

log = structlog.get_logger()

_MOST_SHARINGS = 5
_warm: set[str] = set()  # the solvers that are loaded


def consolidate(draft: Draft) -> None:
    cloud, idle = draft.cloud, set(draft.disable)
    empty = fillable(draft.candidates, idle) if cloud.config.saves_watts else NOTHING
    if not cloud.snapshot.servers or (not empty.hosts and _is_hopeless(draft)):
        return
    budget, earlier = _budget(draft), len(draft.moves)
    built, result, releases = _search(draft, budget, empty)
    if draft.moves and releases.to_wake:
        releases.discard()  # the overloaded hosts would have to wait for the boot
        draft.notes.append("Consolidation waits until the overloaded hosts are rebalanced.")
        return
    # A stage may cost power, but only if nothing keeps later cycles from finishing its step.
    limits = cloud.config.budget
    may_stall = releases.kept or limits.max_disabled_hosts or limits.max_migrations_per_host
    if may_stall and result.switched_on and not releases.saves_power:
        releases.discard()
        built, result, releases = _search(draft, budget, NOTHING)
        built = build_problem(draft.candidates, idle, empty=empty)
        result = dataclasses.replace(result, moves_bound=None)
    releases.add_to_draft()
    hosts, moves = len(draft.released), len(draft.moves) - earlier
    bounds = result.released_bound, result.reachable_bound or 0, result.moves_bound or 0
    loosest = built.relaxed or built.problem
    if built.relaxed or hosts < len(result.released) or result.moves_bound is None:
        bounds = bounds_of(loosest, budget, hosts, moves, positions(cloud, empty.hosts))
    draft.released_bound, draft.reachable_bound, draft.migrations_bound = bounds
    if cloud.config.saves_watts:
        draft.watts_bound = bound_on_watts(draft.candidates, loosest, idle, cloud.hosts_on())
        _note_what_is_left(draft, result)
    if result.stopped:
        draft.notes.append("The search was stopped early, so a better plan may exist.")


def _search(
    draft: Draft, budget: solver.Budget, empty: Fillable
) -> tuple[Built, solver.Result, Releases]:
    stuck = set[str]()
    for _ in range(_MOST_SHARINGS):
        built = build_problem(draft.candidates, set(draft.disable), stuck, empty)
        result = _solve(draft, built, budget, empty)
        if result.moves or result.stopped or not built.preferred:
            break
        stuck |= built.preferred  # so other neighborhoods of a shared reserve get their turn
    draft.set_aside, releases = built.set_aside, Releases(draft, result)
    for reserve in draft.candidates.reserves.values():
        releases.keep_gaps(reserve)
        releases.drop_needless(reserve)
    return built, result, releases


def _note_what_is_left(draft: Draft, result: solver.Result) -> None:
    hosts, price = draft.cloud.snapshot.hosts, draft.cloud.config.budget.min_watts_per_migration
    draft.postponed = {hosts[host].name for host in result.postponed}
    if not (steps := result.skipped if price else ()):
        return

    def too_little(watts: float, moves: int) -> str:
        return (
            f"would save {watts:,.0f} W more with {count(moves, 'more migration')}, which is less "
            f"than [budget] min_watts_per_migration = {price:g}"
        )

    for step in steps:
        text = f"a plan that also empties this host {too_little(step.watts, step.moves)}"
        for host in step.hosts:
            draft.kept.setdefault(hosts[host].name, Reason(Code.PRICE, text))
    names = some([hosts[host].name for step in steps for host in step.hosts], 5)
    text = too_little(sum(step.watts for step in steps), sum(step.moves for step in steps))
    draft.notes.append(f"moacs does not empty {names}. That {text}.")


def _is_hopeless(draft: Draft) -> bool:
    """Most cycles find that every host in use is needed. They then skip the costly search."""
    candidates, residents = draft.candidates, draft.cloud.residents
    for reserve in candidates.reserves.values():
        if not reserve.is_on:
            return False
        room = reserve.room(candidates.state).without(draft.disable)
        short = reserve.spare.shortfall(room, to_disable=True)
        for host in (host for host in room.free if residents[host]):
            size = reserve.spare.capacity[host]
            if all(short[r] + size[r] <= 0 for r in (VCPU, MEMORY_MB)):
                return False
    return True


def _budget(draft: Draft) -> solver.Budget:
    limits = draft.cloud.config.budget
    left = may_still_disable(draft.cloud, len(draft.wake) - len(draft.disable))
    return solver.Budget(
        migrations=limits.max_migrations - len(draft.moves) if limits.max_migrations else None,
        migrations_per_host=limits.max_migrations_per_host or None,
        hosts=min((n for n in (limits.max_hosts or None, left) if n is not None), default=None),
    )


def _solve(draft: Draft, built: Built, budget: solver.Budget, empty: Fillable) -> solver.Result:
    config, watts = draft.cloud.config, None
    settings = config.solver
    if config.saves_watts:
        watts = watts_to_plan_with(draft.candidates, built, empty)
        draft.counts_hosts &= not (empty.hosts or differ_in_watts(draft.cloud))
    warm_up(settings.name, draft.should_stop)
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


def warm_up(name: str, stop: Callable[[], bool]) -> None:
    message = "Compiling the solver. This takes up to 30 s. Later runs use the cache"
    if name not in _warm and not solver.warm_up(
        name, announce=lambda: log.info(message), stop=stop
    ):
        raise Interrupted("moacs was stopped while it compiled the solver")
    _warm.add(name)
