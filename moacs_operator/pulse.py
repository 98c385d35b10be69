"""Whether work should stop, and whether it is still making progress."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from adapters.cloud import Progress
from adapters.errors import CloudError


class Interrupted(CloudError):
    """A long reading was given up, because it is time to stop."""


class Pulse:
    def __init__(self, show: Progress = lambda *_: None) -> None:
        self.stop_reason: str | None = None  # a signal handler may set it
        self.show = show
        self._last_beats: dict[int, float] = {}  # by thread, so that one cannot cover for another

    def beat(self) -> bool:
        """Note progress. False once it is time to stop."""
        if (thread := threading.get_ident()) in self._last_beats:
            self._last_beats[thread] = time.monotonic()
        return self.stop_reason is None

    def reading(self, what: str, done: int, total: int | None) -> None:
        """Note and show the progress of a reading. Raises Interrupted once it is time to stop."""
        self.show(what, done, total)
        if not self.beat():
            raise Interrupted(self.stop_reason)

    @contextmanager
    def watched(self) -> Iterator[None]:
        self._last_beats[threading.get_ident()] = time.monotonic()
        try:
            yield
        finally:
            del self._last_beats[threading.get_ident()]

    def silent_seconds(self) -> float:
        return max((time.monotonic() - beat for beat in list(self._last_beats.values())), default=0)
