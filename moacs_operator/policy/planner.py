"""Decide what to do: ask each goal in turn, and verify the plan that they make."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from moacs_operator.plan import VERSION, WITH_COLD_MOVES, Plan
from moacs_operator.policy.advice.explain import Explanation
from moacs_operator.policy.advice.scope_warnings import scope_notes
from moacs_operator.policy.advice.upgrades import behind_notes
from moacs_operator.policy.goals import goals
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from moacs_operator.policy.verify import UnsafePlan, replay


def decide(
    rules: Rules, stop: Callable[[], bool] = lambda: False, *, is_quiet: bool = False
) -> Explanation:
    """A verified plan, with the means to explain it."""
    candidates = Candidates(rules)
    draft = Draft(candidates, candidates.state.copy(), stop, is_quiet)
    for goal in goals():
        goal(draft)
    plan = _plan(draft)
    return Explanation(
        plan, draft.candidates, _verified(plan, rules), draft.kept, draft.set_aside, draft.postponed
    )


def conclude_request(draft: Draft) -> tuple[Plan, CloudState]:
    """For an operator's request: a verified plan with no figures on power, and the cloud after."""
    plan = _plan(draft)
    unproven = dict.fromkeys(
        ("released_bound", "reachable_bound", "migrations_bound", "watts_after")
    )
    after, cloud = _verified(plan, draft.rules), draft.cloud
    sources = sorted({move.source for move in plan.migrations})
    released = tuple(h for h in sources if not (after.residents[h] or cloud.host_servers[h]))
    bare = replace(plan, released=released, solver="", saving_watts=0, optimal=False, **unproven)
    return bare, after


def _verified(plan: Plan, rules: Rules) -> CloudState:
    """The cloud after the plan. The check does not use the draft, so it is independent."""
    after, faults = replay(plan, rules)
    if faults:
        cure = (
            "Nothing was changed. Please report this bug, and attach the output of "
            "`moacs snapshot --anonymize`."
        )
        raise UnsafePlan("The solver's plan failed verification:", faults, cure)
    return after


def _plan(draft: Draft) -> Plan:
    rules, cloud = draft.rules, draft.cloud
    snapshot, config = cloud.snapshot, cloud.config
    released = tuple(host for host in draft.released if not cloud.host_servers[host])
    fewest = draft.migrations_bound if len(released) == len(draft.released) else None
    ends = {move.server: move.destination for move in draft.moves if move.serves}
    fills = any(not cloud.residents[host] for host in ends.values())
    on = cloud.hosts_on()
    stay_on = tuple(filter(cloud.runs_own_servers, draft.disable))
    on_after = on.union(draft.wake) - set(draft.disable).difference(stay_on)
    own, then = cloud.host_servers, draft.state.residents
    before = cloud.energy.total({host: (*cloud.residents[host], *own[host]) for host in sorted(on)})
    after = before
    if draft.moves or on_after != on:
        after = cloud.energy.total({h: (*then[h].values(), *own[h]) for h in sorted(on_after)})
    bound = draft.watts_bound
    is_least = draft.counts_hosts or (bound is not None and after < bound + 0.5)
    moved = [cloud.servers[move.server] for move in draft.moves]
    idle_from, peak_from = cloud.energy.sources()
    return Plan(
        objective="power" if fills or config.saves_watts else "hosts",
        version=WITH_COLD_MOVES if any(m.kind == "cold" for m in draft.moves) else VERSION,
        cloud=snapshot.cloud,
        migrations=tuple(draft.moves),
        released=released,
        released_bound=draft.released_bound,
        reachable_bound=draft.reachable_bound,
        migrations_bound=fewest,
        optimal=is_least
        and len(draft.released) == draft.released_bound
        and sum(not move.relief for move in draft.moves) == fewest,
        copied_gb=round(int(cloud.mb_to_copy(moved).sum()) / 1024, 1),
        disable=tuple(draft.disable),
        stay_on=stay_on,
        wake=tuple(draft.wake),
        wake_reasons=draft.wake_reasons,
        replacements=tuple(draft.replacements),
        unfinished=tuple(draft.unfinished),
        hosts=len(snapshot.hosts),
        servers=len(cloud.full_snapshot.servers),
        unmeasured_cpu=sum(server.cpu_used is None for server in snapshot.servers),
        unmeasured_memory=sum(server.memory_used_mb is None for server in snapshot.servers),
        saving_watts=round(before - after, 1) or 0,
        watts_after=round(after, 1),
        watts_bound=None if bound is None else math.floor(round(bound, 3)),
        idle_watts_from=idle_from,
        peak_watts_from=peak_from,
        solver=config.solver.name,
        seed=config.solver.seed,
        solver_seconds=round(draft.solver_seconds, 3),
        notes=(
            *scope_notes(rules),
            *behind_notes(cloud),
            *snapshot.notes,
            *cloud.outlook.notes,
            *rules.notes(),
            *draft.notes,
        ),
    )
