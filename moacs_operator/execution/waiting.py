"""The executor's only loop: repeat a step, ride out an outage, and keep watch meanwhile."""

from collections.abc import Callable

import structlog

from adapters.errors import CloudError, Forbidden
from moacs_operator.execution.writer import GuardedWriter

log = structlog.get_logger()

_LONGEST_OUTAGE_SECONDS = 900
_LONGEST_PAUSE_SECONDS = 30


class Waiter:
    def __init__(self, hands: GuardedWriter, meanwhile: Callable[[], None] = lambda: None) -> None:
        self.hands, self._meanwhile = hands, meanwhile

    def until(self, step: Callable[[], bool]) -> None:
        """Raises the CloudError of an outage that lasts too long, or meets a request to stop."""
        hands, poll = self.hands, self.hands.config.migration.poll_seconds
        outage_since, pause = None, poll
        while True:
            hands.require_lock()
            try:
                if step():
                    return
                outage_since, pause = None, poll
            except Forbidden:
                raise
            except CloudError as error:
                outage_since = outage_since or hands.clock.now()
                lasted = hands.clock.now() - outage_since
                if lasted > (
                    _LONGEST_OUTAGE_SECONDS if hands.control.beat() else _LONGEST_PAUSE_SECONDS
                ):
                    raise
                log.warning("The cloud does not answer; waiting", error=str(error))
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            hands.clock.sleep(pause)
            hands.control.beat()
            self._meanwhile()
