"""Whether work should stop, and whether it is still making progress."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from adapters.cloud import Progress
from adapters.errors import Interrupted


class Control:
    def __init__(self, display: Progress = lambda *_: None) -> None:
        self._stop_reason: str | None = None
        self._whole: Control | None = None
        self.display = display
        self._last_beats: dict[int, float] = {}  # by thread, so that one cannot cover for another

    def part(self) -> "Control":
        """For work that can be stopped on its own, and is watched with the rest."""
        part = Control()
        part._last_beats, part._whole = self._last_beats, self
        return part

    @property
    def stop_reason(self) -> str | None:
        return (self._whole and self._whole.stop_reason) or self._stop_reason

    @stop_reason.setter
    def stop_reason(self, reason: str | None) -> None:
        """A signal handler may call it."""
        self._stop_reason = reason

    def beat(self) -> bool:
        """Note progress. False once it is time to stop."""
        if (thread := threading.get_ident()) in self._last_beats:
            self._last_beats[thread] = time.monotonic()
        return self.stop_reason is None

    def show(self, what: str, done: int, total: int | None) -> None:
        self.display(what, done, total)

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

    def is_watching(self) -> bool:
        return bool(self._last_beats)

    def silent_seconds(self) -> float:
        return max((time.monotonic() - beat for beat in list(self._last_beats.values())), default=0)
