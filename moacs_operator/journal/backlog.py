"""Records of work that must continue while the journal is down, such as enabling a host."""

import threading
from collections import deque
from collections.abc import Callable

import structlog

from adapters.clock import Clock
from moacs_operator.journal.database import JournalError

log = structlog.get_logger()

_MOST_RECORDS = 10_000
_RETRY_SECONDS = 20  # a database that does not answer costs a timeout at each attempt


class Backlog:
    """Keeps in memory, and in order, the writes that the journal has not accepted yet."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._writes: deque[Callable[[], object]] = deque(maxlen=_MOST_RECORDS)
        self._retry_at = -float("inf")
        self._mutex = threading.Lock()

    def write(self, record: Callable[[], object]) -> None:
        self._writes.append(record)
        self.flush()

    def read(self, query: Callable[[], object]) -> bool:
        """Run the query if the journal works and is up to date. Otherwise return False."""
        return self.flush() and self._attempt(query)

    def flush(self) -> bool:
        """True if nothing is left."""
        with self._mutex:
            while self._writes:
                try:
                    if not self._attempt(self._writes[0]):
                        break
                except Exception:  # it would fail again, and so keep every host from being enabled
                    log.exception(
                        "A record was dropped because of a bug in moacs. Please report it"
                    )
                self._writes.popleft()
            return not self._writes

    def _attempt(self, action: Callable[[], object]) -> bool:
        if self._clock.monotonic() < self._retry_at:
            return False
        try:
            action()
        except JournalError as error:
            log.warning(
                "The journal cannot be used. moacs keeps its records in memory until the "
                "journal works again",
                error=str(error),
            )
            self._retry_at = self._clock.monotonic() + _RETRY_SECONDS
            return False
        return True
