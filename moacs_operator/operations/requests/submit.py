"""Have a request served: by this process if the lock is free, or else by the daemon."""

from collections.abc import Callable

import msgspec
import structlog

from adapters.errors import MoacsError
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.requests import LONGEST_WAIT_SECONDS, Request
from moacs_operator.operations.requests.serving import Result, serve
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.runtime.lock import Lock

log = structlog.get_logger()

_LOOK_SECONDS = 0.5
_LONGEST_WAIVER_SECONDS = 2 * 86_400


def lodge(context: ReadContext, request: Request) -> None:
    journal = context.journal
    if request.urgent and journal.holds(Kind.PAUSED).all:  # the next `moacs pause` removes this
        until = context.clock.now() + _LONGEST_WAIVER_SECONDS
        journal.hold(Hold(Kind.PAUSE_WAIVED, until=until, other=request.id))
    context.requests.add(request)


def submit(
    actor: Actor,
    lock: Lock,
    request: Request,
    meanwhile: Callable[[], object],
    disable_at_once: Callable[[], object] = bool,
) -> Result:
    """Wait until the request ends. The two functions run only if another process has the lock."""
    requests, control = actor.requests, actor.control
    until, is_free = actor.clock.monotonic() + LONGEST_WAIT_SECONDS, lock.acquire()
    try:
        lodge(actor, request)
        if request.urgent and not is_free:
            disable_at_once()
        if not is_free:
            log.info("Another moacs process holds the lock. The request was passed to that process")
        while not (result := requests.result(request.id)):
            if lock.acquire():
                # The daemon may have ended it just before it stopped.
                if not (requests.result(request.id) or serve(actor, request)):
                    raise MoacsError(
                        "The request is no longer in the journal. Run the command again."
                    )
                continue
            is_late = actor.clock.monotonic() > until
            if (control.stop_reason or is_late) and requests.withdraw(request.id):
                raise MoacsError("The request was withdrawn before it began. See `moacs status`.")
            if control.stop_reason:
                raise MoacsError(
                    "The daemon continues to carry out the request. To stop it, run `moacs pause`."
                )
            actor.clock.sleep(_LOOK_SECONDS)
            meanwhile()
    finally:
        lock.release()
    return msgspec.json.decode(result, type=Result)
