"""One cycle: observe, decide, act. Start reading here."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from adapters.errors import Interrupted, MoacsError
from adapters.snapshot import HOT, Snapshot
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.recovery import recover_first
from moacs_operator.execution.acting.waking import wake_hosts, wake_replacements
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import COMES_FIRST, DRY_RUN, RUN, Cycle, recorded
from moacs_operator.execution.plans.executor import Executor
from moacs_operator.execution.reserve import learning
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.demand import Reserves
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.operations.approval import gate
from moacs_operator.operations.latest_plan import remember
from moacs_operator.operations.requests.giving_way import IsWaiting, must_give_way
from moacs_operator.operations.savings import end_what_is_over, note_hour
from moacs_operator.plan import Plan
from moacs_operator.policy.advice.explain import Explanation
from moacs_operator.policy.advice.scope_warnings import stranded_notes
from moacs_operator.policy.advice.upgrades import behind_notes
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.planner import decide
from moacs_operator.policy.rules.plan_options import WITH_LEEWAY
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from moacs_operator.policy.verify import UnsafePlan, replay

_NO_PLAN = Plan(migrations=(), released=())


def run_cycle(
    actor: Actor, then: Callable[[Cycle], object] = lambda _: None, *, reports: bool = True
) -> Cycle:
    """Failures end up in the outcome. `then` runs as part of the cycle, even after a failure.

    Without `reports`, the cycle omits the work that only informs an operator.
    """

    def work(cycle: Cycle) -> None:
        snapshot = recover_first(actor, cycle)
        with _giving_way(actor, cycle) as is_waiting:
            decision = _decide(actor, cycle, snapshot, is_waiting)
        if reports:
            _announce(actor, cycle, decision)
        cycle.plan = plan = cycle.plan or decision.bare_plan
        after, rules = decision.after, decision.rules
        if actor.config.run.approval:
            plan, after = gate(actor, cycle, plan, rules, is_halted=bool(actor.writer.why_halt()))
            if cycle.is_approved:
                cycle.announce(actor.journal, plan)
        elif actor.approvals.waiting():
            actor.approvals.drop()
        if reports:
            with suppress(JournalError):  # an approved plan must not be lost for its picture
                remember(actor, cycle, decision)
        # Wait only for destinations. Later reserve checks enable the other hosts after they boot.
        needed = {move.destination for move in plan.migrations}.intersection(plan.wake)
        actor.tracker.adopt(decision.candidates)
        _act(actor, cycle, plan, after, wait_for=needed)
        if reports:
            off = actor.records.that_may_be_off()
            note_hour(actor.journal, rules, off, decision.reserve_in_hosts())
            actor.energy.note_hardware(rules.cloud.snapshot.hosts)
            actor.journal.prune(actor.config.state.retention_days)

    return recorded(actor.journal, RUN, work, then=then)


def dry_run(context: ReadContext) -> Cycle:
    """Observe and decide. A context has no way to change the cloud."""

    def work(cycle: Cycle) -> None:
        decision = _decide(context, cycle, None, bool)
        _announce(context, cycle, decision)
        if not context.journal.has_acting_daemon():
            remember(context, cycle, decision)
            off = {h.name for h in decision.cloud.snapshot.hosts if h.disabled_by_us and not h.up}
            note_hour(context.journal, decision.rules, off, decision.reserve_in_hosts())
        end_what_is_over(context.journal, decision.cloud.full_snapshot)
        _forget_ended_drains(context, decision.cloud)
        context.journal.prune(context.config.state.retention_days)

    return recorded(context.journal, DRY_RUN, work)


def apply_plan(actor: Actor, plan: Plan, user: str = "") -> Cycle:
    """Carry out a saved plan, if it is still valid for the current state of the cloud."""

    def work(cycle: Cycle) -> None:
        actor.events.record(Event(EventKind.COMMAND, code="apply", user=user, cycle=cycle.id))
        if why := actor.writer.why_halt():
            raise MoacsError(f"Nothing was changed: {why}.")
        snapshot = _observe(actor, cycle, recover_first(actor, cycle))
        cycle.rules = Rules(actor.view_of(snapshot), WITH_LEEWAY)
        after, faults = replay(plan, cycle.rules)
        if faults:
            cure = "Nothing was changed. Make a new plan with `moacs plan`."
            raise UnsafePlan(
                "The plan is not valid for the current state of the cloud:", faults, cure
            )
        cycle.announce(actor.journal, plan)
        actor.tracker.learn(after.cloud)
        _act(actor, cycle, plan, after, wait_for=set(plan.wake))

    return recorded(actor.journal, "apply", work)


def recover(actor: Actor) -> Cycle:
    """Handle what cannot wait for a cycle: open migrations, half-emptied hosts and lost ports."""

    def work(cycle: Cycle) -> None:
        snapshot = recover_first(actor, cycle)
        if actor.journal.holds(Kind.PORTS_DOWN).all:
            snapshot = _observe(actor, cycle, snapshot)
            rules = Rules(actor.view_of(snapshot), WITH_LEEWAY)
            _execute(actor, cycle, _NO_PLAN, CloudState(rules))

    return recorded(actor.journal, "recover", work)


def _decide(
    context: ReadContext, cycle: Cycle, snapshot: Snapshot | None, is_waiting: Callable[[], bool]
) -> Explanation:
    snapshot = _observe(context, cycle, snapshot)
    if isinstance(context, Actor):
        snapshot = context.watts.measure(snapshot)
    cycle.rules = Rules(context.with_failures(learning.learn(context, context.view_of(snapshot))))
    # The solver works in other threads, so the callback must check for requests itself.
    return decide(cycle.rules, stop=lambda: not context.control.keep_going() or is_waiting())


def _announce(context: ReadContext, cycle: Cycle, decision: Explanation) -> None:
    cycle.outcome.notes += stranded_notes(decision.rules) + behind_notes(decision.cloud)
    cycle.outcome.notes += decision.cloud.outlook.notes
    cycle.announce(context.journal, decision.plan)
    # A dry run may have other settings than the daemon, whose reserve `moacs status` must show.
    if isinstance(context, Actor) or not context.journal.has_acting_daemon():
        context.demand.set_reserves(Reserves(context.clock.now(), decision.reserve_sizes()))


def _observe(context: ReadContext, cycle: Cycle, snapshot: Snapshot | None) -> Snapshot:
    measured = context.observe(snapshot)
    cycle.measured_at = context.clock.monotonic()
    return measured


def _forget_ended_drains(context: ReadContext, cloud: CloudView) -> None:
    """For `moacs status`, in a dry run. Nova is asked again, because the snapshot may be old."""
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
    """A request interrupts measuring and searching. The result is partial, so the cycle ends."""
    rival = IsWaiting(context)
    try:
        with context.control.giving_way(rival):
            yield rival
    except Interrupted:
        if not rival.was_seen:
            raise
    if rival.was_seen:
        cycle.gave_way = True
        raise Interrupted(COMES_FIRST)


def _act(actor: Actor, cycle: Cycle, plan: Plan, after: CloudState, *, wait_for: set[str]) -> None:
    if explained := after.cloud.cells.explained:
        actor.journal.release(explained)
    _publish_hot_hosts(actor, after.rules)

    def gives_way() -> bool:
        cycle.gave_way = cycle.gave_way or must_give_way(actor)
        return cycle.gave_way

    wake_hosts(
        actor, plan.needed_wakes, cycle.outcome, wait_for=wait_for, stop=gives_way, is_routine=True
    )
    # During a pause or outside a window, a replacement would only be one more host that is on.
    may_replace = plan.replacements and not (cycle.gave_way or actor.writer.why_halt())
    is_off = any(not after.cloud.hosts[host].up for host in plan.replacements)
    if may_replace and is_off and actor.writer.closes_within(actor.config.power.timeout_minutes):
        cycle.outcome.stop("the window could end before the hosts to enable have booted")
        plan = _NO_PLAN
    elif may_replace and not wake_replacements(actor, plan.replacements, cycle.outcome, gives_way):
        plan = _NO_PLAN
    if cycle.gave_way:
        raise Interrupted(COMES_FIRST)
    _execute(actor, cycle, plan, after)
    if cycle.outcome.disabled:
        actor.follow_hosts()


def _execute(actor: Actor, cycle: Cycle, plan: Plan, after: CloudState) -> None:
    holds = actor.journal.holds(Kind.PORTS_DOWN, Kind.BREAKER)
    urgent = bool(holds.of_kind(Kind.PORTS_DOWN))
    if not (plan.migrations or plan.to_disable or urgent):
        return
    if not (why := actor.writer.why_halt(urgent=urgent)):
        Executor(actor, cycle, plan, after, partial(must_give_way, actor)).run()
    elif holds.get(Kind.BREAKER):
        cycle.outcome.fail(f"No migration was started: {why}.")
    else:
        cycle.outcome.stop(why)


def _publish_hot_hosts(actor: Actor, rules: Rules) -> None:
    cloud = rules.cloud
    hot = cloud.load.hot if actor.config.migration.publish_marks else set()
    for host in cloud.snapshot.hosts:
        is_hot = host.name in hot and host.enabled and rules.in_scope(host)
        if is_hot != (HOT in host.marks):
            actor.writer.set_mark(host.name, HOT, on=is_hot)
