"""The operations that need the lock while a daemon may hold it, and so go through the journal.

To add one, write its module in this folder, and name it in `OPERATIONS`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from adapters.errors import MoacsError
from adapters.text import some
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle, recorded
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.requests import BEGUN, PARKED, Request
from moacs_operator.operations.requests.drain import drain, drain_if_idle
from moacs_operator.operations.requests.make_room import make_room, make_room_if_idle, next_top_up
from moacs_operator.operations.requests.prove_power import (
    abandon_proof,
    prove_power,
    prove_power_if_idle,
)
from moacs_operator.operations.requests.wake import wake, wake_if_idle
from moacs_operator.plan import Plan
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.runtime.lock import LockError

Work = Callable[[Actor, Request, list[str], Cycle], None]
"""The list has the hosts of the request that no later request has named."""

_OVERTAKEN = (
    "This request skipped {}, because moacs has already carried out a later request for the same "
    "hosts."
)


@dataclass(frozen=True)
class Operation:
    carry_out: Work
    if_idle: Callable[[Actor, Request], Cycle | None]
    """The result or error, if the request would change nothing. It then interrupts no cycle."""
    abandon: Work | None = None
    """The cleanup, for an operation that cannot continue after a crash."""
    needs_the_driver: bool = True
    """If false, the operation runs even when the power driver cannot be set up."""
    overrides: bool = False
    """An earlier request that was interrupted does not go on with the hosts that this one names."""


OPERATIONS = {
    "drain": Operation(drain, drain_if_idle, overrides=True),
    "wake": Operation(wake, wake_if_idle, needs_the_driver=False, overrides=True),
    "make-room": Operation(make_room, make_room_if_idle),
    "prove-power": Operation(prove_power, prove_power_if_idle, abandon=abandon_proof),
}


class Result(Struct, kw_only=True):
    plan: Plan | None
    outcome: Outcome


def serve(
    actor: Actor,
    request: Request,
    *,
    as_daemon: bool = False,
    is_cycle_due: Callable[[], bool] = bool,
) -> Cycle | None:
    """Take the next step of the request. Return None if the request was withdrawn.

    A request that is interrupted by a crash or by the daemon's stop stays in the state "begun".
    The next process continues it, but does not undo a later request.
    """
    requests, operation = actor.requests, OPERATIONS[request.action]

    def ends_step(is_overloaded: bool) -> bool:
        if not requests.stored(request.id):  # an operator has cancelled it
            return True
        if request.urgent or not as_daemon:
            return False
        return (is_overloaded and is_cycle_due()) or bool(requests.urgent())

    work, cycle = operation.carry_out, Cycle(request=request.id, ends_step=ends_step)
    if begun := requests.begun(request.id):
        request = replace(begun, closed=begun.hosts) if begun.closed is None else begun
        if operation.abandon or (requests.is_old(request.id) and not request.due):
            work = _give_up
        if not requests.begin(request):
            return None
    elif not requests.begin(request := replace(request, closed=())):
        return None
    overriding = [action for action, each in OPERATIONS.items() if each.overrides]
    # `moacs wake` is refused for the hosts of a roll that is running.
    later = requests.named_later(request.id, ["drain"] if request.of_roll else overriding)
    if request.hosts and later.issuperset(request.hosts):
        cycle.outcome.fail(_OVERTAKEN.format(some(request.hosts, 5)))
        answer(actor, request, cycle)
        return cycle

    def carry_out(cycle: Cycle) -> None:
        actor.events.emit(
            Event(EventKind.REQUEST_BEGAN, request.id, "", request.action, request.user, cycle.id)
        )
        work(actor, request, [host for host in request.hosts if host not in later], cycle)
        if overtaken := [host for host in request.hosts if host in later]:
            cycle.outcome.fail(_OVERTAKEN.format(some(overtaken, 5)))

    try:
        recorded(actor.journal, request.action, carry_out, cycle)
    except Exception:
        answer(actor, request, cycle)
        raise
    is_cut_short = actor.control.stop_reason or isinstance(cycle.error, LockError)
    if not (as_daemon and is_cut_short and cycle.outcome.status != "done"):
        answer(actor, request, cycle)
    elif not isinstance(cycle.error, LockError):
        with suppress(JournalError):  # only the count of the migrations depends on it
            if stored := requests.begun(request.id):
                requests.store(stored, BEGUN, _result_so_far(actor, request, cycle))
    return cycle


def resume(actor: Actor, request: Request, is_cycle_due: Callable[[], bool] = bool) -> Cycle | None:
    """Serve a new, parked or interrupted request in the daemon."""
    return serve(actor, request, as_daemon=True, is_cycle_due=is_cycle_due)


def next_request(context: ReadContext, *, with_parked: bool = True) -> Request | None:
    requests = context.requests
    found = requests.urgent() or requests.next(BEGUN)
    parked = requests.due() if with_parked and not found else []
    return found or next(iter(parked), None) or requests.next()


def answer(context: ReadContext, request: Request, cycle: Cycle) -> None:
    """End the request, or park it if it has another step."""
    requests = context.requests
    if not (stored := requests.stored(request.id)):
        context.journal.release_of_request(request.id)
        return
    if due := next_top_up(context, stored):
        requests.store(replace(stored, due=stored.due if cycle.gave_way else due), PARKED)
        if not cycle.gave_way:
            context.journal.release_of_request(request.id, Kind.UNDER_MAINTENANCE)
        return
    text = _result_so_far(context, request, cycle)
    if cycle.gave_way and (stored.partial or not cycle.outcome.errors):
        requests.store(stored, PARKED, text)
    else:
        kinds = (Kind.PAUSE_WAIVED, Kind.UNDER_MAINTENANCE)
        context.journal.release_of_request(request.id, *kinds)
        requests.end(request.id, text, *_ending(request, text))


def _ending(request: Request, result: str) -> list[Event]:
    """A roll has one event of its own for all its drains."""
    if request.action != "drain" or request.of_roll:
        return []
    hosts, outcome = some(request.hosts, 5), msgspec.json.decode(result, type=Result).outcome
    return [Event(EventKind.DRAIN_ENDED, hosts, outcome.summary(), outcome.status, request.user)]


def _result_so_far(context: ReadContext, request: Request, cycle: Cycle) -> str:
    result = Result(plan=cycle.plan, outcome=cycle.outcome)
    if so_far := context.requests.result(request.id, so_far=True):
        earlier = msgspec.json.decode(so_far, type=Result)
        earlier.outcome.add(last := cycle.outcome)
        whole = replace(earlier.outcome, status=last.status, errors=last.errors, notes=last.notes)
        result = Result(plan=earlier.plan or cycle.plan, outcome=whole)
    return msgspec.json.encode(result).decode()


def _give_up(actor: Actor, request: Request, hosts: list[str], cycle: Cycle) -> None:
    if abandon := OPERATIONS[request.action].abandon:
        abandon(actor, request, hosts, cycle)
    what = f"`moacs {request.action}` of {some(hosts, 5)}"
    raise MoacsError(f"The {what} was interrupted. Run the command again.")
