"""Sends notifications in the background, so that no receiver delays moacs or another receiver."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial

import structlog

from adapters.errors import MoacsError
from adapters.notify import Receiver, receivers
from adapters.threads import in_thread
from moacs_operator.config.options import Config
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.store import Journal
from moacs_operator.operations.notifications.delivery import deliver
from moacs_operator.operations.notifications.killed_rolls import note_killed_rolls
from moacs_operator.operations.notifications.summary import summarize_if_due

log = structlog.get_logger()

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 2, 300


@dataclass
class _Line:
    receiver: Receiver
    began: float
    work: Future[None] | None = None
    failure: str | None = None
    delay: float = 0
    retry_at: float = 0


class Notifier:
    """Give it its own connection to the journal. Only one process of a cloud `may_send`."""

    def __init__(self, journal: Journal, may_send: Callable[[], bool]) -> None:
        self._journal, self._clock, self._may_send = journal, journal.clock, may_send
        self._config = Config()
        self._lines: dict[str, _Line] = {}

    def prepare(self, config: Config) -> Callable[[], None]:
        """Raises InputError, or returns the function that switches to this configuration."""
        found = receivers(config.notify.webhook, config.notify.urls)

        def switch() -> None:
            lines = {}
            for each in found:  # a delivery that is under way must not begin a second time
                line = lines[each.key] = self._lines.get(each.key) or _Line(each, self._clock.now())
                line.receiver, line.retry_at = each, 0
            self._config, self._lines = config, lines

        return switch

    def send(self) -> None:
        """Begin the deliveries that are due, and return at once."""
        if not (self._lines and self._may_send()):
            return
        try:
            note_killed_rolls(self._journal)
            summarize_if_due(self._journal, self._config)
        except JournalError:
            pass  # the other jobs report it
        except Exception:  # it would end the timer's thread, and so all notifications
            log.exception("A bug in moacs. Please report it", job="notify")
        for line in self._lines.values():
            if (not line.work or line.work.done()) and self._clock.monotonic() >= line.retry_at:
                line.work = in_thread(partial(self._deliver, line))

    def wait(self, seconds: float) -> None:
        wait([line.work for line in self._lines.values() if line.work], seconds)

    def warnings(self) -> list[str]:
        return [
            f"Notifications do not reach {line.receiver.name}: {line.failure}."
            for line in self._lines.values()
            if line.failure
        ]

    def _deliver(self, line: _Line) -> None:
        try:
            deliver(self._journal, self._config, line.receiver, line.began, self._may_send)
        except Exception as error:  # any other message could quote the URL
            failure = str(error) if isinstance(error, MoacsError) else type(error).__name__
            if failure != line.failure:
                text = "A notification was not delivered. moacs will try again"
                log.warning(text, to=line.receiver.name, error=failure)
            line.delay = min(2 * line.delay or _FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
            line.failure, line.retry_at = failure, self._clock.monotonic() + line.delay
        else:
            line.failure, line.delay = None, 0
