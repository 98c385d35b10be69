"""What a command prints while the daemon carries out its request."""

import structlog

from adapters.text import count
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.requests import Request
from moacs_operator.runtime.lock import IF_SHARED

log = structlog.get_logger()

_NOBODY = "Waiting for the lock. This journal shows no active moacs process."


class RequestProgress:
    """Create this object before the request is stored, so that it sees every event."""

    def __init__(self, context: ReadContext, request: Request) -> None:
        self._journal, self._events, self._request = context.journal, context.events, request
        self._requests, self._cursor = context.requests, self._events.cursor()
        self._cycle = self._told = ""

    def show(self) -> None:
        events, self._cursor = self._events.after(self._cursor)
        for event in events:
            if event.kind == EventKind.REQUEST_BEGAN and event.subject == self._request.id:
                self._cycle = event.cycle
            elif event.kind == EventKind.CYCLE_ENDED and event.cycle == self._cycle:
                self._cycle = ""  # another daemon may continue the request
            elif self._cycle and self._is_own(event):
                log.info(event.text)
        if (why := self._why_wait()) not in ("", self._told):
            log.info(why)
            self._told = why

    def _is_own(self, event: Event) -> bool:
        is_of_host = event.kind == EventKind.HOST_STATE and event.subject in self._request.hosts
        return is_of_host or event.cycle == self._cycle

    def _why_wait(self) -> str:
        if not self._requests.is_waiting(self._request.id):
            return ""
        if not (cycle := self._journal.running_cycle()):
            is_served = any(daemon.mode == "acting" for daemon in self._journal.daemons())
            return "" if is_served else f"{_NOBODY} {IF_SHARED}"
        if moves := self._journal.open_moves():
            return f"Waiting for {count(len(moves), 'migration')} of cycle {cycle['id']} to end."
        return (
            f"Waiting for cycle {cycle['id']} ({cycle['mode']}) to end or to stop for this request."
        )
