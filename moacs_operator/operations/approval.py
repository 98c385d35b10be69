"""With `[run] approval`: which plan a cycle may carry out, and which waits for a person."""

from msgspec.structs import replace

from adapters.errors import Interrupted, MoacsError, brief
from adapters.snapshot import Snapshot
from moacs_operator.config.options import Run
from moacs_operator.config.times import next_cycle, within
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.journal.approval import Waiting
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.history import Filter, read_events
from moacs_operator.journal.store import Journal
from moacs_operator.plan import Plan
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.plan_options import WITH_LEEWAY
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from moacs_operator.policy.verify import replay

APPROVED = "Approved plan {}. The next cycle carries it out, if it is still valid."
REJECTED = "Rejected plan {}. The next cycle makes a new plan."
_STALE_SECONDS = 86_400
_SAME_NEED_SECONDS = 3600
_MINUTES_A_WEEK = 7 * 24 * 60


def approve(journal: Journal, plan_id: str | None, user: str) -> Waiting | None:
    """Approve the waiting plan and return it. If `plan_id` is given, it must match."""
    waiting = named_plan(journal, plan_id)
    if waiting and not (waiting.is_approved or journal.approvals.approve(waiting.id, user)):
        raise MoacsError(
            "A new plan has just replaced the plan that was waiting. See `moacs status`."
        )
    return waiting


def reject(journal: Journal, plan_id: str | None, user: str) -> Waiting | None:
    """Discard the waiting plan, even if it is approved already, and return it."""
    waiting = named_plan(journal, plan_id)
    if waiting and not journal.approvals.reject(waiting.id, user):
        raise MoacsError(
            f"A cycle has just replaced plan {waiting.id}, or begun it. See `moacs status`."
        )
    return waiting


def named_plan(journal: Journal, plan_id: str | None) -> Waiting | None:
    waiting = journal.approvals.waiting()
    if plan_id and not (waiting and waiting.id == plan_id):
        raise MoacsError(
            f"Plan {brief(plan_id, 40)} is not waiting for approval. See `moacs status`."
        )
    return waiting


def gate(
    context: ReadContext, cycle: Cycle, plan: Plan, rules: Rules, *, is_halted: bool
) -> tuple[Plan, CloudState]:
    """The approved plan if it is still valid, or else a plan that only enables hosts.

    A waiting plan is kept while it is valid, so that the operator approves what they have read.
    """
    cloud = rules.cloud
    approvals, now, notes = context.approvals, context.clock.now(), cycle.outcome.notes
    waiting, needs_approval = approvals.waiting(), bool(plan.migrations or plan.to_disable)
    is_renewed = not waiting and needs_approval and _was_just_proposed(context.journal)
    if waiting:
        again = replace(
            waiting.plan,
            wake=tuple(dict.fromkeys((*waiting.plan.wake, *plan.needed_wakes))),
            wake_reasons=waiting.plan.wake_reasons | plan.needed_wakes,
            replacements=tuple(h for h in waiting.plan.replacements if h not in plan.needed_wakes),
        )
        must_wait = waiting.is_approved and is_halted
        reading = _without_tasks(cloud.full_snapshot) if must_wait else cloud.full_snapshot
        after, faults = replay(
            again, Rules(CloudView(reading, cloud.config, cloud.holds), WITH_LEEWAY)
        )
        faults += filter(None, [_why_stale(waiting, context.config.run, now)])
        if waiting.is_approved and not (faults or is_halted):
            if not approvals.drop():
                raise Interrupted(f"an operator has rejected plan {waiting.id}")
            cycle.plan_id = waiting.id
            notes.append(f"Plan {waiting.id} was approved.")
            return again, after
        if waiting.is_approved and faults:
            notes.append(f"Plan {waiting.id} was approved, but it is no longer valid: {faults[0]}.")
            context.events.emit(
                Event(EventKind.PLAN_DROPPED, waiting.id, faults[0], cycle=cycle.id)
            )
        relieves = _relieved(plan) - _relieved(waiting.plan)
        if faults or (not waiting.is_approved and (relieves or not needs_approval)):
            is_renewed = approvals.drop() and not (waiting.is_approved or relieves)
            waiting = None
    if needs_approval and not waiting:
        waiting = approvals.propose(plan, now, is_renewed=is_renewed)
    if waiting and not waiting.is_approved:
        notes.append(f"Plan {waiting.id} waits for `moacs approve`. `moacs status` shows the plan.")
    needed = plan.needed_wakes
    wakes = Plan(migrations=(), released=(), wake=tuple(needed), wake_reasons=needed)
    return wakes, replay(wakes, rules)[0]


def _was_just_proposed(journal: Journal) -> bool:
    """On a busy cloud, the need for a plan can come and go before anybody has decided."""
    kinds = EventKind.PLAN_WAITING, EventKind.APPROVE, EventKind.REJECT
    recent = Filter(since=journal.clock.now() - _SAME_NEED_SECONDS, limit=1)
    return any(event.is_a(EventKind.PLAN_WAITING) for event in read_events(journal, kinds, recent))


def _why_stale(waiting: Waiting, run: Run, now: float) -> str | None:
    """The time that an approved plan waits for the schedule does not count toward its age."""
    if not waiting.is_approved:
        return "it is more than a day old" if now > waiting.made + _STALE_SECONDS else None
    approved = waiting.approved or waiting.made
    if now <= approved + _STALE_SECONDS or now <= _first_chance(run, approved) + _STALE_SECONDS:
        return None
    return "it did not run within a day after the schedule first allowed it"


def _first_chance(run: Run, moment: float) -> float:
    """The time by which the schedule has certainly started a cycle that may act."""
    opened = moment
    for _ in range(_MINUTES_A_WEEK):
        moment = next_cycle(run.cron, run.time_zone, moment + 1) if run.cron else moment + 60
        if not within(run.windows, run.time_zone, moment):
            opened = moment + 60
        elif run.cron or moment >= opened + run.interval_seconds:
            break
    return moment


def _without_tasks(reading: Snapshot) -> Snapshot:
    """Ignore server tasks, such as backups: they will end before a delayed plan can run."""
    return replace(reading, servers=tuple(replace(s, task=None) for s in reading.servers))


def _relieved(plan: Plan) -> set[str]:
    return {move.source for move in plan.migrations if move.relief}
