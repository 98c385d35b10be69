"""Save the most power, or empty the most hosts, with the fewest migrations. Keep the reserve."""

import solver
from adapters.snapshot import MEMORY_MB, VCPU
from adapters.text import count, some
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.goals.releases import Releases
from moacs_operator.policy.goals.search import budget_of, search
from moacs_operator.policy.problem.fillable import fillable
from moacs_operator.policy.problem.watts import (
    bound_on_watts,
    differ_in_watts,
    positions,
)
from moacs_operator.policy.rules.reason import Code, Reason
from solver.solving import bounds_of

_LEAST_WATTS = 5  # a skipped step that saves less is not worth a word


def consolidate(draft: Draft) -> None:
    cloud, idle, earlier = draft.cloud, set(draft.disable), len(draft.moves)
    empty = fillable(draft.candidates, idle)
    if not cloud.snapshot.servers or (not empty.hosts and _is_hopeless(draft)):
        return
    budget, (built, result) = budget_of(draft), search(draft, empty)
    releases = Releases(draft, result)
    if draft.moves and releases.to_wake:
        releases.discard()  # the overloaded hosts would have to wait for the boot
        draft.notes.append("Consolidation waits until the overloaded hosts are rebalanced.")
        return
    releases.add_to_draft()
    hosts, moves = len(draft.released), len(draft.moves) - earlier
    bounds = result.released_bound, result.reachable_bound or 0, result.moves_bound or 0
    loosest = built.relaxed or built.problem
    if built.relaxed or hosts < len(result.released) or result.moves_bound is None:
        bounds = bounds_of(loosest, budget, hosts, moves, positions(cloud, empty.hosts))
    draft.released_bound, draft.reachable_bound, draft.migrations_bound = bounds
    if cloud.config.saves_watts:
        draft.counts_hosts = not (empty.hosts or differ_in_watts(cloud))
        draft.watts_bound = bound_on_watts(draft.candidates, loosest, idle, cloud.hosts_on())
        draft.postponed = {cloud.snapshot.hosts[host].name for host in result.postponed}
        _note_the_skipped(draft, result)
        _keep_for_the_next_stages(draft, result)
    if result.stopped:
        draft.notes.append("The search was stopped early, so a better plan may exist.")


def _keep_for_the_next_stages(draft: Draft, result: solver.Result) -> None:
    """If cycles follow each other quickly, a host that they fill is spared a power cycle."""
    if result.moves and draft.cloud.config.run.acts_often:
        needed = {draft.cloud.snapshot.hosts[host].name for host in result.awaited}
        reason = Reason(
            Code.BUDGET, "this host is empty, but the next cycles migrate servers to it"
        )
        draft.kept |= dict.fromkeys(needed.intersection(draft.disable), reason)
        draft.disable = [host for host in draft.disable if host not in needed]


def _note_the_skipped(draft: Draft, result: solver.Result) -> None:
    hosts, price = draft.cloud.snapshot.hosts, draft.cloud.config.budget.min_watts_per_migration
    steps = [step for step in result.skipped if _LEAST_WATTS <= step.watts <= price * step.moves]
    if not steps:
        return

    def too_little(watts: float, moves: int) -> str:
        return (
            f"would save {watts:,.0f} W more with {count(moves, 'more migration')}. That is "
            f"{watts / moves:.2g} W for each, and [budget] min_watts_per_migration is {price:g}"
        )

    for step in steps:
        text = f"a plan that also empties this host {too_little(step.watts, step.moves)}"
        for host in step.hosts:
            draft.kept.setdefault(hosts[host].name, Reason(Code.PRICE, text))
    names = some([hosts[host].name for step in steps for host in step.hosts], 5)
    text = too_little(sum(step.watts for step in steps), sum(step.moves for step in steps))
    draft.notes.append(f"moacs skips a step that empties {names}. It {text}.")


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
