"""The executor's only loop: repeat a step, wait out an outage, and check the reserve meanwhile."""

from collections.abc import Callable

import structlog

from adapters.errors import CloudError, Forbidden
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.writer import GuardedWriter

log = structlog.get_logger()

_LONGEST_OUTAGE_SECONDS = 900
_LONGEST_PAUSE_SECONDS = 30


class Waiter:
    def __init__(
        self, context: ReadContext, writer: GuardedWriter, meanwhile: Callable[[], object]
    ) -> None:
        self._context, self._writer, self._meanwhile = context, writer, meanwhile

    def until(self, step: Callable[[], bool]) -> None:
        """Raises CloudError if an outage lasts too long, or sooner if moacs must stop."""
        clock, control = self._context.clock, self._context.control
        poll = self._context.config.migration.poll_seconds
        outage_since, pause = None, poll
        while True:
            self._writer.require_lock()
            self._context.journal.follow_clock()
            try:
                if step():
                    return
                outage_since, pause = None, poll
            except Forbidden:
                raise
            except CloudError as error:
                outage_since = outage_since or clock.monotonic()
                allowed = _LONGEST_PAUSE_SECONDS if control.stop_reason else _LONGEST_OUTAGE_SECONDS
                if clock.monotonic() > outage_since + allowed:
                    raise
                log.warning("The cloud does not answer, so moacs waits", error=str(error))
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            clock.sleep(pause)
            control.note_progress()
            self._meanwhile()
