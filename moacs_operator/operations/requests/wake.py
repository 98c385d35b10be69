"""`moacs wake`: power on and enable hosts that moacs disabled or drained."""

from adapters.cloud import Service
from adapters.text import some
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.recovery import adopt_migrations
from moacs_operator.execution.acting.waking import wake_hosts
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.requests import Request
from moacs_operator.operations.requests.roll_record import roll_at_work
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.maintenance.waves import is_rolling

IS_DOWN = "{} is enabled, but it is down. Check its power and its nova-compute."


def wake(actor: Actor, request: Request, hosts: list[str], cycle: Cycle) -> None:
    services = actor.follow_hosts()
    hosts = [
        name for name in hosts if _may_wake(actor, request, name, services.get(name), cycle.outcome)
    ]
    unfinished = actor.records.names()  # an interrupted request may have enabled these hosts
    ours = [
        name
        for name in hosts
        if (service := services.get(name))
        and (service.is_drained or service.disabled_by_us or name in unfinished)
    ]
    if ours:
        actor.journal.describe_cycle(cycle.id, f"Waiting for {some(ours, 5)} to be enabled.")
    # A crash may have left a host enabled so that a server could return. It may now stay enabled.
    reopened = [Hold(Kind.REOPENED, name) for name in hosts]
    actor.journal.release(reopened)
    for name in ours:
        actor.writer.hand_back(name)
    why = "`moacs roll`" if request.of_roll else "`moacs wake`"
    wake_hosts(actor, dict.fromkeys(ours, why), cycle.outcome, wait_for=ours)
    services = actor.reader.services()
    for name in hosts:
        has_failed = name in ours and name not in cycle.outcome.woken  # already reported
        if not has_failed and (fault := _why_not_wake(name, services.get(name))):
            cycle.outcome.fail(fault)
    adopt_migrations(actor, cycle.id, cycle.outcome)  # of a drain that was killed


def wake_if_idle(actor: Actor, request: Request) -> Cycle | None:
    """The result, if moacs has none of the hosts to enable."""
    holds, services, records = actor.journal.holds(), actor.reader.services(), actor.journal.hosts()
    found = [(name, services.get(name)) for name in request.hosts]
    if any(name in records or holds.get(Kind.REOPENED, name) for name in request.hosts) or any(
        service and (service.is_drained or service.disabled_by_us) for _, service in found
    ):
        return None
    errors = [why for name, service in found if (why := _why_not_wake(name, service))]
    return Cycle(outcome=Outcome(status="failed" if errors else "done", errors=errors))


def _may_wake(
    actor: Actor, request: Request, name: str, service: Service | None, outcome: Outcome
) -> bool:
    """A roll and an operator do not undo each other's drains."""
    if request.of_roll:
        is_theirs = service and service.is_drained and not is_rolling(service.disabled_reason)
        if is_theirs:
            outcome.notes.append(f"{name} stays disabled, because an operator has drained it.")
        return not is_theirs
    if busy := roll_at_work(actor, name):
        outcome.fail(
            f"{name} was not enabled, because roll {busy.short_id} is patching it. Wait for the "
            "roll, or stop the roll and its command."
        )
    return not busy


def _why_not_wake(name: str, service: Service | None) -> str | None:
    if not service:
        return f"Nova does not show the service of {name}. Check its cell."
    if not (service.enabled or service.is_drained or service.disabled_by_us):
        why = service.disabled_reason or "no reason given"
        return f"Someone else disabled {name} ({why}). Enable it manually."
    if service.enabled and not service.up:
        return IS_DOWN.format(name)
    return None
