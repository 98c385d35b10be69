"""Pick up after a crash, and put back everything that we changed."""

from collections.abc import Callable, Collection

import structlog

from adapters.errors import Refused
from adapters.snapshot import DRAINING, HOT, Snapshot
from adapters.text import some
from moacs_operator.execution.hosts.records import OF_HOSTS
from moacs_operator.execution.migration.attempt import MigrationAttempt
from moacs_operator.execution.migration.failures import FailurePolicy
from moacs_operator.execution.migration.runner import ATTEMPTS
from moacs_operator.execution.outcome import Attempt, Outcome
from moacs_operator.execution.reserve.check import ReserveCheck
from moacs_operator.execution.states import AttemptState
from moacs_operator.execution.waiting import Waiter
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.host_servers import without_host_servers
from moacs_operator.policy.reserve.disabled import is_being_drained
from moacs_operator.policy.rules.rulebook import Rules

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


def adopt_migrations(check: ReserveCheck, cycle: str, outcome: Outcome) -> None:
    """Follow those that the journal left open, until each ends or stalls. None is sent again."""
    writer = check.writer
    failures, entries = FailurePolicy(writer.context, cycle), writer.context.journal.open_moves()
    attempts = [ATTEMPTS[intent.kind](writer, entry, intent) for entry, intent in entries.items()]
    if attempts:
        log.info("Adopting migrations from an earlier run", count=len(attempts))

    def step() -> bool:
        for attempt in list(attempts):
            if attempt.poll():
                failures.record(attempt)
                attempts.remove(attempt)
                _report(attempt, outcome)
        if not any(each.intent.purpose == "return" and not each.is_scheduled for each in attempts):
            writer.close_again()
        return not attempts

    Waiter(writer, check.check_if_due).until(step)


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
        outcome.notes.append(f"{intent.server} is left alone: {detail}.")
    elif state not in (AttemptState.DELETED, AttemptState.NOT_SENT):
        outcome.failed_attempts.append(entry)
    if state == AttemptState.BROKEN:
        outcome.fail(f"{intent.server} is in quarantine: {detail}.")
    elif state == AttemptState.PORTS_DOWN:
        outcome.fail(f"{intent.server} lost its network: {detail}.")


def forget_removed_hosts(check: ReserveCheck, snapshot: Snapshot) -> None:
    context = check.writer.context
    known = {*context.journal.hosts(), *(h.subject for h in context.journal.holds(*_OF_A_HOST).all)}
    if absent := known - {host.name for host in snapshot.hosts}:
        removed = context.reader.removed_hosts(absent)
        with check.mutex:
            check.hosts.forget_removed(sorted(removed))


def tidy(check: ReserveCheck, snapshot: Snapshot) -> bool:
    """Clear what an unfinished drain left. True if hosts changed, so that a new reading is due."""
    writer, servers = (
        check.writer,
        without_host_servers(snapshot, check.writer.context.config.scope).servers,
    )
    occupied = {server.host for server in servers}
    stale = []
    for host in snapshot.hosts:
        if DRAINING in host.marks:
            writer.set_mark(host.name, DRAINING, on=False)
        if host.disabled_by_us and (
            host.name in occupied or is_being_drained(host.disabled_reason)
        ):
            stale.append(host.name)
    for name in stale:
        # One that we did not power off may have been fenced.
        if check.hosts.records.state(name).may_be_off:
            check.wake([name], "it has a server", wait_for=[name])
            continue
        try:
            writer.enable(name, "it has a server, or its drain did not finish")
        except Refused as error:
            log.warning("A host was left as it is", host=name, why=str(error))
    return bool(stale)


def publish_hot_hosts(writer: GuardedWriter, rules: Rules) -> None:
    cloud = rules.cloud
    hot = cloud.load.hot if writer.context.config.migration.publish_marks else set()
    for host in cloud.snapshot.hosts:
        is_hot = host.name in hot and host.enabled and rules.in_scope(host)
        if is_hot != (HOT in host.marks):
            writer.set_mark(host.name, HOT, on=is_hot)


def restore(check: ReserveCheck, outcome: Outcome) -> None:
    """Enable every host that we disabled, in scope or not, and remove our marks."""
    writer, reader = check.writer, check.writer.context.reader
    ours = sorted(name for name, service in reader.services().items() if service.disabled_by_us)
    writer.close_again()
    check.follow()  # powers on any that others enabled
    wake(check, ours, "`moacs restore`", outcome, wait_for=ours)
    hosts = reader.snapshot().hosts
    if drained := [host.name for host in hosts if host.is_drained]:
        outcome.notes.append(f"Drained hosts wait for `moacs wake`: {some(drained, 8)}.")
    if kept := sorted(check.hosts.power.maintenance.hosts()):
        outcome.notes.append(
            f"Masakari may still have {some(kept, 8)} in maintenance. moacs ends that when it sees "
            "the host enabled. If moacs will not run again, end it by hand."
        )
    for host in hosts:
        for mark in host.marks:
            if not writer.set_mark(host.name, mark, on=False):
                outcome.fail(f"{host.name} is still in the aggregate {mark}.")


def wake(
    check: ReserveCheck,
    hosts: Collection[str],
    why: str,
    outcome: Outcome,
    *,
    wait_for: Collection[str],
    stop: Callable[[], bool] = bool,
) -> None:
    """Later checks see to those that are not waited for."""
    if not hosts:
        return
    check.wake(hosts, why, wait_for=wait_for, stop=stop)
    services, records = check.writer.context.reader.services(), check.hosts.records
    for host in hosts:
        if host in services and services[host].enabled and host not in records.all:
            outcome.woken.append(host)
        elif host in wait_for and not stop():
            faults = "; ".join(fault.reason for fault in records.faults if fault.subject == host)
            why_not = faults or str(check.hosts.error or "check its power and its nova-compute")
            outcome.fail(f"{host} did not wake: {why_not.rstrip('.')}.")
