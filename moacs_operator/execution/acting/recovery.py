"""Recover from a crash or a failure: follow open migrations, and enable half-emptied hosts."""

import structlog

from adapters.errors import Refused
from adapters.snapshot import DRAINING, Snapshot
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.waking import wake_and_wait
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.execution.hosts.records import OF_HOSTS
from moacs_operator.execution.migration import orphans
from moacs_operator.execution.migration.attempt import MigrationAttempt
from moacs_operator.execution.migration.failures import FailurePolicy
from moacs_operator.execution.migration.runner import ATTEMPTS
from moacs_operator.execution.outcome import Attempt, Outcome
from moacs_operator.execution.states import AttemptState
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.host_servers import without_host_servers
from moacs_operator.policy.reserve.disabled import is_being_drained

log = structlog.get_logger()

_OF_A_HOST = (
    *(kind for kind in OF_HOSTS if kind != Kind.WRONG_MACHINE),
    Kind.FAILING_SOURCE,
    Kind.FAILING_DESTINATION,
    Kind.OTHER_CELL,
    Kind.REOPENED,
    Kind.POWER_PROVEN,
    Kind.MAY_LEAK,
    Kind.LEAKED,
)


def recover_first(actor: Actor, cycle: Cycle) -> Snapshot:
    actor.journal.follow_clock()
    actor.journal.close_abandoned_cycles(cycle.id)
    adopt_migrations(actor, cycle.id, cycle.outcome)
    snapshot = actor.read()
    actor.follow_hosts()
    _forget_removed_hosts(actor, snapshot)
    orphans.follow(actor, snapshot)
    return actor.read() if _tidy(actor, snapshot) else snapshot


def adopt_migrations(actor: Actor, cycle: str, outcome: Outcome) -> None:
    """Follow the journal's open migrations until each ends or stalls. None is sent again."""
    writer = actor.writer
    failures, entries = FailurePolicy(actor, cycle), actor.journal.open_moves()
    attempts = [
        ATTEMPTS[intent.kind](actor, writer, entry, intent) for entry, intent in entries.items()
    ]
    if attempts:
        log.info("Following migrations that an earlier run started", count=len(attempts))

    def step() -> bool:
        for attempt in list(attempts):
            if attempt.poll():
                failures.record(attempt)
                attempts.remove(attempt)
                _report(attempt, outcome)
        if not any(each.intent.purpose == "return" and not each.is_scheduled for each in attempts):
            writer.close_again()
        return not attempts

    actor.waiter.until(step)


def _report(attempt: MigrationAttempt, outcome: Outcome) -> None:
    intent, state, detail = attempt.intent, attempt.state, attempt.detail
    entry = Attempt(
        server=intent.server,
        name=intent.name,
        source=intent.source,
        destination=intent.destination,
        detail=detail,
    )
    if state == AttemptState.COMPLETED:
        outcome.moved.append(entry)
    elif state == AttemptState.STALLED:
        outcome.notes.append(f"moacs stopped following the migration of {intent.server}: {detail}.")
    elif state not in (AttemptState.DELETED, AttemptState.NOT_SENT):
        outcome.failed_attempts.append(entry)
    if state == AttemptState.BROKEN:
        outcome.fail(f"{intent.server} is in quarantine: {detail}.")
    elif state == AttemptState.PORTS_DOWN:
        outcome.fail(f"{intent.server} lost its network: {detail}.")


def _forget_removed_hosts(actor: Actor, snapshot: Snapshot) -> None:
    known = {*actor.journal.hosts(), *(h.subject for h in actor.journal.holds(*_OF_A_HOST).all)}
    if absent := known - {host.name for host in snapshot.hosts}:
        removed = actor.reader.removed_hosts(absent)
        actor.hosts.forget_removed(sorted(removed))


def _tidy(actor: Actor, snapshot: Snapshot) -> bool:
    """Clean up after unfinished emptying. True if hosts changed, so a new snapshot is needed."""
    writer, servers = actor.writer, without_host_servers(snapshot, actor.config.scope).servers
    occupied = {server.host for server in servers}
    occupied -= {hold.subject for hold in actor.records.holds.of_kind(Kind.HYPERVISOR_FAULT)}
    stale = []
    for host in snapshot.hosts:
        if DRAINING in host.marks:
            writer.set_mark(host.name, DRAINING, on=False)
        if host.disabled_by_us and (
            host.name in occupied or is_being_drained(host.disabled_reason)
        ):
            stale.append(host.name)
    for name in stale:
        # Power on only hosts that moacs powered off. Any other host may have been fenced.
        if actor.records.state(name).may_be_off:
            wake_and_wait(actor, {name: "it has a server"}, wait_for=[name])
            continue
        try:
            actor.hosts.give_back(name, "it has a server, or moacs did not finish emptying it")
        except Refused as error:
            log.warning(
                "A host could not be enabled, so it stays disabled", host=name, why=str(error)
            )
    return bool(stale)
