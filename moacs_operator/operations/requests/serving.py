"""The operations that need the lock while a daemon may hold it, and so go through the journal.

To add one, write its module in this folder, and name it in `OPERATIONS`.
"""

from collections.abc import Callable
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
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.requests import Request
from moacs_operator.operations.requests.drain import drain, drain_if_idle
from moacs_operator.operations.requests.prove_power import (
    abandon_proof,
    prove_power,
    prove_power_if_idle,
)
from moacs_operator.operations.requests.wake import wake, wake_if_idle
from moacs_operator.plan import Plan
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
    "prove-power": Operation(prove_power, prove_power_if_idle, abandon=abandon_proof),
}


class Result(Struct, kw_only=True):
    plan: Plan | None
    outcome: Outcome


def serve(actor: Actor, request: Request, *, as_daemon: bool = False) -> Cycle | None:
    """Return None if the request was withdrawn.

    A request that is interrupted by a crash or by the daemon's stop stays in the state "begun".
    The next process continues it, but does not undo a later request.
    """
    requests, operation, cycle = actor.requests, OPERATIONS[request.action], Cycle()
    work = operation.carry_out
    if begun := requests.begun(request.id):
        request = replace(begun, closed=begun.hosts) if begun.closed is None else begun
        if operation.abandon or requests.is_old(request.id):
            work = _give_up
    elif not requests.begin(request := replace(request, closed=())):
        return None
    overriding = [action for action, each in OPERATIONS.items() if each.overrides]
    later = requests.named_later(request.id, overriding)
    if later.issuperset(request.hosts):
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
    return cycle


def resume(actor: Actor, request: Request) -> Cycle | None:
    """Serve a new or interrupted request in the daemon."""
    return serve(actor, request, as_daemon=True)


def answer(context: ReadContext, request: Request, cycle: Cycle) -> None:
    result = msgspec.json.encode(Result(plan=cycle.plan, outcome=cycle.outcome))
    context.requests.end(request.id, result.decode())


def _give_up(actor: Actor, request: Request, hosts: list[str], cycle: Cycle) -> None:
    if abandon := OPERATIONS[request.action].abandon:
        abandon(actor, request, hosts, cycle)
    what = f"`moacs {request.action}` of {some(hosts, 5)}"
    raise MoacsError(f"The {what} was interrupted. Run the command again.")
