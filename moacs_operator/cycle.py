"""One cycle: observe, decide, act. Start reading here."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import structlog
from msgspec.structs import replace

from adapters.cloud import Reader
from adapters.errors import Interrupted, MoacsError, brief
from adapters.snapshot import Snapshot
from adapters.usage.source import Usage, UsageSource, with_usage
from moacs_operator.config.options import Config
from moacs_operator.execution import recovery
from moacs_operator.execution.executor import Executor
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.reserve_check import ReserveCheck
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.store import Journal
from moacs_operator.plan import Plan
from moacs_operator.policy.holds import Kind
from moacs_operator.policy.planner import decide
from moacs_operator.policy.rules import Rules
from moacs_operator.policy.scope import stranded, stranded_notes
from moacs_operator.policy.state import CloudState
from moacs_operator.policy.verify import UnsafePlan, replay
from moacs_operator.runtime.control import Control

log = structlog.get_logger()


@dataclass(frozen=True)
class ReadContext:
    """All that a dry run holds. Nothing in it can change the cloud."""

    config: Config
    reader: Reader
    usage: UsageSource
    journal: Journal
    control: Control = field(default_factory=Control)


@dataclass
class Cycle:
    id: str
    outcome: Outcome
    snapshot: Snapshot | None = None
    plan: Plan | None = None
    error: MoacsError | None = None  # what ended it early, as against a move that failed
    stranded: int = 0  # hosts that we disabled, and that are now out of scope


def run_cycle(context: ReadContext, reserve_check: ReserveCheck | None) -> Cycle:
    """With no reserve_check, and so no hands, it is a dry run. Failures end up in the outcome."""

    def work(cycle: Cycle) -> None:
        cycle.snapshot = observe(context, _recover(reserve_check, cycle) if reserve_check else None)
        rules = Rules(cycle.snapshot, context.config, context.journal.holds())
        cycle.stranded = len(stranded(rules))
        cycle.outcome.notes += stranded_notes(rules)
        decision = decide(rules, stop=lambda: not context.control.beat())
        cycle.plan = decision.plan
        _announce(context.journal, cycle, decision.plan)
        if reserve_check:
            _act(reserve_check, cycle, decision.plan, decision.after)
        context.journal.prune(context.config.state.retention_days)

    return record(context.journal, "run" if reserve_check else "dry-run", work)


def run_once(context: ReadContext, reserve_check: ReserveCheck) -> Cycle:
    """A cycle and a check, for a timer. Hosts are woken even if the cycle could not run."""
    cycle = run_cycle(context, reserve_check)
    outcome = cycle.outcome
    with _into_outcome(cycle):
        outcome.woken += [
            host for host in reserve_check.check_and_wait() if host not in outcome.woken
        ]
    for fault in reserve_check.sleepers.new_faults:
        outcome.fail(f"{fault.subject}: {fault.reason.rstrip('.')}.")
    with suppress(JournalError):
        context.journal.describe_cycle(cycle.id, outcome.summary(), outcome.status)
    return cycle


def restore(reserve_check: ReserveCheck) -> Cycle:
    """Needs no journal: a full disk or a dead database may be why it is called."""
    journal, cycle = reserve_check.hands.journal, Cycle(_new_id(), Outcome())
    journal.backlog.write(lambda: journal.begin_cycle(cycle.id, "restore"))
    with _into_outcome(cycle):
        recovery.restore(reserve_check, cycle.outcome)
    summary, status = cycle.outcome.summary(), cycle.outcome.status
    journal.backlog.write(lambda: journal.describe_cycle(cycle.id, summary, status))
    if not journal.backlog.flush():
        cycle.outcome.notes.append("The journal cannot be written, so it has no record of this.")
    return cycle


def apply_plan(context: ReadContext, reserve_check: ReserveCheck, plan: Plan) -> Cycle:
    """Carry out a saved plan, if it still holds for the cloud as it is now."""

    def work(cycle: Cycle) -> None:
        if why := reserve_check.hands.why_halt():
            raise MoacsError(f"Nothing was changed: {why}.")
        cycle.snapshot = observe(context, _recover(reserve_check, cycle))
        after, faults = replay(
            plan, Rules(cycle.snapshot, _lenient(context.config), context.journal.holds())
        )
        if faults:
            cure = "Nothing was changed. Make a new plan with `moacs plan`."
            raise UnsafePlan("The plan does not fit the cloud as it is now:", faults, cure)
        cycle.plan = plan
        _announce(context.journal, cycle, plan)
        _act(reserve_check, cycle, plan, after)

    return record(context.journal, "apply", work)


def recover(reserve_check: ReserveCheck) -> Cycle:
    """Only what a cycle does first: follow what is in flight, and undo half-finished drains."""
    return record(
        reserve_check.hands.journal, "recover", lambda cycle: _recover(reserve_check, cycle)
    )


def observe(context: ReadContext, snapshot: Snapshot | None = None) -> Snapshot:
    """The cloud, with its measured use. If that cannot be had, servers count in full."""
    snapshot = snapshot or _read(context.reader)
    context.control.beat()
    log.info("Measuring use", hosts=len(snapshot.hosts), servers=len(snapshot.servers))
    try:
        usage = context.usage.measure(snapshot)
    except Exception as error:  # a source from another package may raise anything
        log.warning("Use could not be measured", error=brief(error))
        usage = Usage(notes=(f"Use could not be measured: {brief(error)}",))
    return with_usage(snapshot, usage)


def _read(reader: Reader) -> Snapshot:
    log.info("Reading the cloud")
    return reader.snapshot()


def _recover(reserve_check: ReserveCheck, cycle: Cycle) -> Snapshot:
    hands = reserve_check.hands
    hands.journal.close_abandoned_cycles(cycle.id)
    recovery.adopt_migrations(reserve_check, cycle.outcome)
    snapshot = _read(hands.reader)
    return _read(hands.reader) if recovery.tidy(reserve_check, snapshot) else snapshot


def _act(reserve_check: ReserveCheck, cycle: Cycle, plan: Plan, after: CloudState) -> None:
    hands, outcome = reserve_check.hands, cycle.outcome
    reserve_check.learn(after.rules)
    recovery.publish_hot_hosts(hands, after.rules)
    recovery.wake(reserve_check, list(plan.wake), "the plan needs it", outcome)
    urgent = bool(hands.journal.holds(Kind.PORTS_DOWN).all)
    if not (plan.migrations or plan.to_disable or urgent):
        return
    if not (why := hands.why_halt(urgent=urgent)):
        Executor(reserve_check, cycle.id, plan, after, outcome).run()
    elif hands.journal.holds(Kind.BREAKER).all:
        outcome.fail(f"No move was started: {why}.")
    else:
        outcome.stop(why)


def _lenient(config: Config) -> Config:
    """Plans fill hosts to the target, and no two measurements agree: allow five points more."""
    load = config.load
    cpu = min(load.cpu_target_percent + 5, load.cpu_limit_percent or load.cpu_target_percent)
    memory = min(
        load.memory_target_percent + 5, load.memory_limit_percent or load.memory_target_percent
    )
    return replace(config, load=replace(load, cpu_target_percent=cpu, memory_target_percent=memory))


def _announce(journal: Journal, cycle: Cycle, plan: Plan) -> None:
    counts = {
        "migrations": len(plan.migrations),
        "disable": len(plan.to_disable),
        "wake": len(plan.wake),
    }
    blockers = {blocker.rule: blocker.keeps for blocker in plan.blockers[:5]}
    log.info("Planned", **counts, bound=plan.released_bound, kept_by=blockers, notes=plan.notes[:5])
    text = "Planned {migrations} migration(s), {disable} host(s) to disable, {wake} to wake."
    journal.describe_cycle(cycle.id, text.format(**counts))
    if cycle.outcome.status == "dry-run":
        cycle.outcome.notes.append(text.format(**counts))


def record(journal: Journal, mode: str, work: Callable[[Cycle], object]) -> Cycle:
    """Give work an id, in the logs and the journal, and turn its failure into an outcome."""
    cycle = Cycle(_new_id(), Outcome(status="dry-run" if mode == "dry-run" else "done"))
    outcome = cycle.outcome
    try:
        with _into_outcome(cycle):
            journal.begin_cycle(cycle.id, mode)
            work(cycle)
    except Exception as error:
        outcome.fail(f"A fault in moacs: {type(error).__name__}.")
        with suppress(JournalError):
            journal.describe_cycle(cycle.id, outcome.summary(), outcome.status)
        raise
    with _into_outcome(cycle):
        journal.describe_cycle(cycle.id, outcome.summary(), outcome.status)
    return cycle


def _new_id() -> str:
    return uuid.uuid4().hex[:8]


@contextmanager
def _into_outcome(cycle: Cycle) -> Iterator[None]:
    with structlog.contextvars.bound_contextvars(cycle=cycle.id):
        try:
            yield
        except Interrupted as error:
            cycle.outcome.stop(str(error))
        except MoacsError as error:
            cycle.error = cycle.error or error
            for line in error.lines if isinstance(error, UnsafePlan) else [str(error)]:
                if line not in cycle.outcome.errors:
                    cycle.outcome.fail(line)
