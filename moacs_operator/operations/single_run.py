"""`moacs run --once`: a cycle and a reserve check, with no daemon to finish their work later."""

from contextlib import suppress

import structlog

from adapters.errors import MoacsError
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.acting.waking import wake_and_wait
from moacs_operator.execution.cycle_record import Cycle, into_outcome
from moacs_operator.execution.reserve.check import SHORT
from moacs_operator.execution.states import HostState
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.operations.cycle import run_cycle
from moacs_operator.operations.requests.serving import next_request, serve

log = structlog.get_logger()

_SECONDS_FOR_A_SLOW_BMC = 30
_SECONDS_TO_SHUT_DOWN = 180


def run_once(actor: Actor) -> Cycle:
    """Hosts are enabled for the reserve even if the cycle could not run."""
    woken: list[str] = []

    def note(event: Event) -> None:
        if event.kind == EventKind.HOST_BACK:
            woken.append(event.subject)

    def check(cycle: Cycle) -> None:
        outcome = cycle.outcome
        with into_outcome(cycle):
            _check_and_wait(actor)
        outcome.woken = list(dict.fromkeys([*outcome.woken, *woken]))
        for fault in actor.records.new_faults:
            outcome.fail(f"{fault.reason.rstrip('.')}.")

    actor.events.subscribe(note)
    try:
        with suppress(MoacsError):  # the cycle meets the same error, and reports it
            actor.reserve_check.wake_before_reading()
        with suppress(MoacsError):
            _serve_requests(actor)
        return run_cycle(actor, then=check)
    finally:
        actor.events.unsubscribe(note)


def _serve_requests(actor: Actor) -> None:
    """With no daemon, nobody else would. And a request that waits would stop the cycle."""
    served = set()
    while (request := next_request(actor)) and request.id not in served:
        if actor.control.stop_reason:
            return
        served.add(request.id)
        if cycle := serve(actor, request):
            log.info(f"Carried out `moacs {request.action}`", summary=cycle.outcome.summary())


def _check_and_wait(actor: Actor) -> None:
    """No later check will come to enable a host that has booted, or to try another host."""
    check, clock = actor.reserve_check.check, actor.clock
    check()
    until = clock.monotonic() + _SECONDS_FOR_A_SLOW_BMC
    while (
        actor.hosts.awaits_the_driver and clock.monotonic() < until and actor.control.keep_going()
    ):
        clock.sleep(1)
        check()
    _see_power_offs_end(actor)
    tried: set[str] = set()
    while waking := actor.hosts.on_their_way() - tried:
        wake_and_wait(actor, dict.fromkeys(waking, SHORT), wait_for=waking)
        tried |= waking
        check()


def _see_power_offs_end(actor: Actor) -> None:
    """Otherwise savings would start only at the next run, and a wrong machine would stay off."""
    records, until = actor.records, actor.clock.monotonic() + _SECONDS_TO_SHUT_DOWN

    def step() -> bool:
        if HostState.POWERING_OFF not in records.states().values() or records.new_faults:
            return True
        actor.follow_hosts()
        return actor.clock.monotonic() > until or bool(actor.control.stop_reason)

    actor.waiter.until(step)
