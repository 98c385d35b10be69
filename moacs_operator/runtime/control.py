"""Whether work should stop, and whether it is still making progress."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from adapters.cloud import Progress
from adapters.errors import Interrupted


class Control:
    def __init__(self, display: Progress = lambda *_: None) -> None:
        self._stop_reason: str | None = None
        self._whole: Control | None = None
        self.display = display
        self._last_progress: dict[int, float] = {}  # by thread, so that none can hide a stuck one
        self._rival = threading.local()

    def part(self) -> "Control":
        """For work that can be stopped on its own, and is watched with the rest."""
        part = Control()
        part._last_progress, part._whole = self._last_progress, self
        return part

    @property
    def stop_reason(self) -> str | None:
        return (self._whole and self._whole.stop_reason) or self._stop_reason

    @stop_reason.setter
    def stop_reason(self, reason: str | None) -> None:
        """A signal handler may call it."""
        self._stop_reason = reason

    def note_progress(self) -> None:
        if (thread := threading.get_ident()) in self._last_progress:
            self._last_progress[thread] = time.monotonic()

    def keep_going(self) -> bool:
        """Note progress, and return whether to continue. Long work must call this often."""
        self.note_progress()
        rival = getattr(self._rival, "is_waiting", None)
        return self.stop_reason is None and not (rival and rival())

    @contextmanager
    def giving_way(self, is_waiting: Callable[[], bool]) -> Iterator[None]:
        """Meanwhile, this thread's search or measurement also ends once other work is waiting."""
        self._rival.is_waiting = is_waiting
        try:
            yield
        finally:
            self._rival.is_waiting = None

    def show(self, what: str, done: int, total: int | None) -> None:
        self.display(what, done, total)

    def reading(self, what: str, done: int, total: int | None) -> None:
        """Note and show the progress of a snapshot. Raises Interrupted if work must stop."""
        self.show(what, done, total)
        self.note_progress()
        if self.stop_reason:
            raise Interrupted(self.stop_reason)

    @contextmanager
    def watched(self) -> Iterator[None]:
        self._last_progress[threading.get_ident()] = time.monotonic()
        try:
            yield
        finally:
            del self._last_progress[threading.get_ident()]

    def is_watching(self) -> bool:
        return bool(self._last_progress)

    def silent_seconds(self) -> float:
        return max((time.monotonic() - at for at in list(self._last_progress.values())), default=0)
