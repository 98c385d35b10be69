"""An operator's request interrupts other work, unless the request would change nothing."""

import math
from contextlib import suppress

from adapters.errors import CloudError, MoacsError
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle, recorded
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.requests import Request
from moacs_operator.operations.requests.serving import OPERATIONS, answer

_BETWEEN_LOOKS_SECONDS = 0.5


class IsWaiting:
    """Whether a request waits. Cheap enough for a search to ask at each step."""

    def __init__(self, context: ReadContext) -> None:
        self._requests, self._clock, self._looked_at = context.requests, context.clock, -math.inf
        self.was_seen = False

    def __call__(self) -> bool:
        now = self._clock.monotonic()
        if not self.was_seen and now >= self._looked_at + _BETWEEN_LOOKS_SECONDS:
            self._looked_at = now
            with suppress(JournalError):
                self.was_seen = bool(self._requests.next())
        return self.was_seen


def must_give_way(actor: Actor) -> bool:
    """Answers the requests that would change nothing. No migration may be running."""
    while request := actor.requests.next():
        if not _answer_if_idle(actor, request):
            return True
    return False


def _answer_if_idle(actor: Actor, request: Request) -> bool:
    try:
        cycle = OPERATIONS[request.action].if_idle(actor, request)
    except (CloudError, JournalError):
        return False
    except MoacsError as error:
        cycle = Cycle(outcome=Outcome(status="failed", errors=[str(error)]))
    if cycle:
        answer(actor, request, recorded(actor.journal, request.action, lambda _: None, cycle))
    return bool(cycle)
