"""Pick up after a crash, and put back everything that we changed."""

import structlog

from adapters.errors import Refused
from adapters.snapshot import DRAINING, HOT, Snapshot
from moacs_operator.execution.live import End, MigrationAttempt
from moacs_operator.execution.outcome import Attempt, Outcome
from moacs_operator.execution.reserve_check import ReserveCheck
from moacs_operator.execution.waiting import Waiter
from moacs_operator.execution.writer import BEING_DRAINED, GuardedWriter
from moacs_operator.policy.relief import running_hot
from moacs_operator.policy.rules import Rules

log = structlog.get_logger()


def adopt_migrations(reserve_check: ReserveCheck, outcome: Outcome) -> None:
    """Follow the migrations that the journal left open, until each ends or is stalled.

    None is sent again.
    """
    hands = reserve_check.hands
    flights = [
        MigrationAttempt(hands, entry, intent)
        for entry, intent in hands.journal.open_moves().items()
    ]
    if flights:
        log.info("Adopting migrations from an earlier run", count=len(flights))

    def step() -> bool:
        for flight in list(flights):
            if result := flight.poll():
                flights.remove(flight)
                intent = flight.intent
                attempt = Attempt(
                    server=intent.server,
                    name=intent.name,
                    source=intent.source,
                    destination=intent.destination,
                    detail=result.detail,
                )
                if result.end == End.COMPLETED:
                    outcome.moved.append(attempt)
                elif result.end not in (End.DELETED, End.NOT_SENT):
                    outcome.failed_attempts.append(attempt)
                if result.end == End.BROKEN:
                    outcome.fail(f"{intent.server} is in quarantine: {result.detail}.")
                elif result.end == End.PORTS_DOWN:
                    outcome.fail(f"{intent.server} lost its network: {result.detail}.")
            elif flight.stalled:
                flights.remove(flight)
                outcome.notes.append(f"{flight.intent.server} is left alone: {flight.stalled}.")
        return not flights

    Waiter(hands, reserve_check.check_if_due).until(step)


def tidy(reserve_check: ReserveCheck, snapshot: Snapshot) -> bool:
    """Clear what an unfinished drain left. True if hosts changed, so that a new reading is due."""
    hands = reserve_check.hands
    occupied = {server.host for server in snapshot.servers}
    stale = []
    for host in snapshot.hosts:
        if DRAINING in host.marks:
            hands.set_mark(host.name, DRAINING, on=False)
        if host.disabled_by_us and (host.name in occupied or host.disabled_reason == BEING_DRAINED):
            stale.append(host)
    sleepers = hands.journal.sleepers() if stale else {}
    for host in stale:
        # One that we did not switch off may have been fenced.
        if (sleeper := sleepers.get(host.name)) and sleeper.may_be_off:
            reserve_check.wake([host.name], "it has a server")
            continue
        try:
            hands.enable(host.name, "it has a server, or its drain did not finish")
        except Refused as error:
            log.warning("A host was left as it is", host=host.name, why=str(error))
    return bool(stale)


def publish_hot_hosts(hands: GuardedWriter, rules: Rules) -> None:
    hot = running_hot(rules) if hands.config.migration.publish_marks else set()
    for host in rules.snapshot.hosts:
        if (host.name in hot) != (HOT in host.marks):
            hands.set_mark(host.name, HOT, on=host.name in hot)


def restore(reserve_check: ReserveCheck, outcome: Outcome) -> None:
    """Enable every host that we disabled, in scope or not, and remove our marks."""
    hands = reserve_check.hands
    services = hands.reader.services()
    ours = sorted(name for name, service in services.items() if service.disabled_by_us)
    reserve_check.sleepers.follow(services, ours)  # powers on any that others enabled
    wake(reserve_check, ours, "`moacs restore`", outcome)
    for host in hands.reader.snapshot().hosts:
        for mark in host.marks:
            if not hands.set_mark(host.name, mark, on=False):
                outcome.fail(f"{host.name} is still in the aggregate {mark}.")


def wake(reserve_check: ReserveCheck, hosts: list[str], why: str, outcome: Outcome) -> None:
    if not hosts:
        return
    reserve_check.wake(hosts, why)
    services = reserve_check.hands.reader.services()
    for host in hosts:
        unproven = reserve_check.sleepers.state_of(host) == "confirming"
        if host in services and services[host].enabled and not unproven:
            outcome.woken.append(host)
        else:
            faults = [hold.reason for hold in reserve_check.sleepers.faults if hold.subject == host]
            why = "; ".join(faults) or "check its power and its nova-compute"
            outcome.fail(f"{host} did not wake: {why.rstrip('.')}.")
