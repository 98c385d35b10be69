"""One cycle: observe, decide, act. Start reading here."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

import structlog

from adapters.errors import Interrupted, MoacsError
from adapters.snapshot import Snapshot
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle, into_outcome, recorded
from moacs_operator.execution.migration import orphans
from moacs_operator.execution.plans.executor import Executor
from moacs_operator.execution.reserve.check import ReserveCheck
from moacs_operator.journal.database import JournalError
from moacs_operator.operations import recovery
from moacs_operator.operations.approval import gate
from moacs_operator.operations.giving_way import COMES_FIRST, IsWaiting, must_give_way
from moacs_operator.operations.savings import end_what_is_over, note_hour
from moacs_operator.plan import Plan
from moacs_operator.policy.advice.scope_warnings import stranded_notes
from moacs_operator.policy.advice.upgrades import behind_notes
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.planner import decide
from moacs_operator.policy.rules.plan_options import WITH_LEEWAY
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from moacs_operator.policy.verify import UnsafePlan, replay

log = structlog.get_logger()

_NO_PLAN = Plan(migrations=(), released=())


def run_cycle(context: ReadContext, check: ReserveCheck | None) -> Cycle:
    """With no check, and so no writer, it is a dry run. Failures end up in the outcome."""

    def work(cycle: Cycle) -> None:
        snapshot = recover_first(check, cycle) if check else None
        if check and snapshot:
            check.writer.watts.measure(snapshot)
        with _giving_way(context, cycle) if check else nullcontext(bool) as is_waiting:
            snapshot = observe(context, cycle, snapshot)
            cycle.rules = rules = Rules(context.view_of(snapshot))
            # The solver compiles in another thread, so it must ask for itself.
            decision = decide(rules, stop=lambda: not context.control.keep_going() or is_waiting())
        cycle.outcome.notes += stranded_notes(rules) + behind_notes(rules.cloud)
        cycle.announce(context.journal, plan := decision.plan)
        if check:
            after = decision.after
            if context.config.run.approval:
                plan, after = gate(
                    context, cycle, plan, rules, is_halted=bool(check.writer.why_halt())
                )
                if cycle.is_approved:
                    cycle.announce(context.journal, plan)
            elif context.journal.approvals.waiting():
                context.journal.approvals.drop()
            # A host that no move needs can finish booting under later checks.
            needed = {move.destination for move in plan.migrations}.intersection(plan.wake)
            _act(check, cycle, plan, after, wait_for=needed)
            note_hour(context.journal, rules, check.hosts.records.that_may_be_off())
        else:
            end_what_is_over(context.journal, snapshot)
            _forget_ended_drains(context, rules.cloud)
        context.journal.prune(context.config.state.retention_days)

    return recorded(context.journal, "run" if check else "dry-run", work)


def run_once(context: ReadContext, check: ReserveCheck) -> Cycle:
    """A cycle and a check, for a timer. Hosts are woken even if the cycle could not run."""
    woken: list[str] = []
    check.hosts.on_wake = woken.append
    with suppress(MoacsError):  # the cycle meets the same error, and reports it
        check.wake_before_reading()
    cycle = run_cycle(context, check)
    outcome = cycle.outcome
    with into_outcome(cycle):
        check.check_and_wait()
    outcome.woken = list(dict.fromkeys([*outcome.woken, *woken]))
    for fault in check.hosts.records.new_faults:
        outcome.fail(f"{fault.reason.rstrip('.')}.")
    with suppress(JournalError):
        cycle.finish(context.journal)
    return cycle


def apply_plan(context: ReadContext, check: ReserveCheck, plan: Plan) -> Cycle:
    """Carry out a saved plan, if it still holds for the cloud as it is now."""

    def work(cycle: Cycle) -> None:
        if why := check.writer.why_halt():
            raise MoacsError(f"Nothing was changed: {why}.")
        snapshot = observe(context, cycle, recover_first(check, cycle))
        cycle.rules = Rules(context.view_of(snapshot), WITH_LEEWAY)
        after, faults = replay(plan, cycle.rules)
        if faults:
            cure = "Nothing was changed. Make a new plan with `moacs plan`."
            raise UnsafePlan("The plan does not fit the cloud as it is now:", faults, cure)
        cycle.announce(context.journal, plan)
        _act(check, cycle, plan, after, wait_for=set(plan.wake))

    return recorded(context.journal, "apply", work)


def recover(check: ReserveCheck) -> Cycle:
    """Only what cannot wait for a cycle: migrations in flight, half-finished drains, lost ports."""
    context = check.writer.context

    def work(cycle: Cycle) -> None:
        snapshot = recover_first(check, cycle)
        if context.journal.holds(Kind.PORTS_DOWN).all:
            snapshot = observe(context, cycle, snapshot)
            rules = Rules(context.view_of(snapshot), WITH_LEEWAY)
            _execute(check, cycle, _NO_PLAN, CloudState(rules))

    return recorded(context.journal, "recover", work)


def restore(check: ReserveCheck) -> Cycle:
    """Needs no journal: a full disk or a dead database may be why it is called."""
    journal, cycle = check.writer.context.journal, Cycle()
    journal.backlog.write(lambda: journal.begin_cycle(cycle.id, "restore"))
    with into_outcome(cycle):
        recovery.restore(check, cycle.outcome)
        with suppress(JournalError):  # no later cycle may come to confirm it
            if any(move.kind == "cold" for move in journal.open_moves().values()):
                recovery.adopt_migrations(check, cycle.id, cycle.outcome)
    journal.backlog.write(lambda: cycle.finish(journal))
    if not journal.backlog.flush():
        cycle.outcome.notes.append("The journal cannot be written, so it has no record of this.")
    return cycle


def observe(context: ReadContext, cycle: Cycle, snapshot: Snapshot | None) -> Snapshot:
    measured = context.observe(snapshot)
    cycle.measured_at = context.clock.monotonic()
    return measured


def recover_first(check: ReserveCheck, cycle: Cycle) -> Snapshot:
    context = check.writer.context
    context.journal.follow_clock()
    context.journal.close_abandoned_cycles(cycle.id)
    recovery.adopt_migrations(check, cycle.id, cycle.outcome)
    snapshot = context.read()
    check.follow()
    recovery.forget_removed_hosts(check, snapshot)
    orphans.follow(context, snapshot)
    return context.read() if recovery.tidy(check, snapshot) else snapshot


def _forget_ended_drains(context: ReadContext, cloud: CloudView) -> None:
    """For `moacs status`, in a dry run. Nova is asked again, because the reading may be old."""
    ended = [
        hold
        for hold in cloud.holds.of_kind(Kind.DRAINED)
        if (host := cloud.hosts.get(hold.subject))
        and not host.is_drained
        # The hold tells an acting moacs to power on a host that it had powered off.
        and (host.up or not cloud.holds.get(Kind.MAINTENANCE, host.name))
        and (service := context.reader.service(host.name))
        and not service.is_drained
    ]
    context.journal.release(ended)


@contextmanager
def _giving_way(context: ReadContext, cycle: Cycle) -> Iterator[Callable[[], bool]]:
    """A request ends the measuring and the search, and so the cycle: neither is complete then."""
    rival = IsWaiting(context.journal)
    try:
        with context.control.giving_way(rival):
            yield rival
    except Interrupted:
        if not rival.was_seen:
            raise
    if rival.was_seen:
        cycle.gave_way = True
        raise Interrupted(COMES_FIRST)


def _act(
    check: ReserveCheck, cycle: Cycle, plan: Plan, after: CloudState, *, wait_for: set[str]
) -> None:
    check.watch.learn(after.cloud)
    if explained := after.cloud.cells.explained:
        check.writer.context.journal.release(explained)
    recovery.publish_hot_hosts(check.writer, after.rules)

    def gives_way() -> bool:
        cycle.gave_way = cycle.gave_way or must_give_way(check)
        return cycle.gave_way

    why = "the plan needs it"
    recovery.wake(check, plan.wake, why, cycle.outcome, wait_for=wait_for, stop=gives_way)
    if cycle.gave_way:
        raise Interrupted(COMES_FIRST)
    _execute(check, cycle, plan, after)
    if cycle.outcome.disabled:
        check.follow()


def _execute(check: ReserveCheck, cycle: Cycle, plan: Plan, after: CloudState) -> None:
    holds = check.writer.context.journal.holds(Kind.PORTS_DOWN, Kind.BREAKER)
    urgent = bool(holds.of_kind(Kind.PORTS_DOWN))
    if not (plan.migrations or plan.to_disable or urgent):
        return
    if not (why := check.writer.why_halt(urgent=urgent)):
        Executor(check, cycle, plan, after).run()
    elif holds.get(Kind.BREAKER):
        cycle.outcome.fail(f"No move was started: {why}.")
    else:
        cycle.outcome.stop(why)
