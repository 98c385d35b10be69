"""Time is injected, so that tests and the simulator run a week in seconds."""

import threading
import time
from collections.abc import Callable
from typing import Protocol

_SMALLEST_STEP_SECONDS = 10


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since the epoch, for times that are stored or shown. This clock can jump."""

    def monotonic(self) -> float:
        """Seconds that never jump, for waits and deadlines within one process."""

    def sleep(self, seconds: float) -> None: ...


class SystemClock:
    def now(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


class SimulatedClock:
    """To step it, change `time`."""

    def __init__(self, start: float = 1_800_000_000.0) -> None:
        self.time = self._passed = start

    def now(self) -> float:
        return self.time

    def monotonic(self) -> float:
        return self._passed

    def sleep(self, seconds: float) -> None:
        self.time += seconds
        self._passed += seconds


def steady(clock: Clock, not_before: float = 0) -> Callable[[], float]:
    """A clock that starts at the current time of day, and ignores later jumps."""
    offset = max(clock.now(), not_before) - clock.monotonic()
    return lambda: clock.monotonic() + offset


class Steps:
    """Notices that a clock has been set forward or back."""

    def __init__(self) -> None:
        self._offset: float | None = None
        self._mutex = threading.Lock()

    def take(self, clock: Clock) -> float:
        """The size of the jump since the last call, in seconds. Each jump is returned once."""
        with self._mutex:
            before, self._offset = self._offset, clock.now() - clock.monotonic()
            step = 0 if before is None else self._offset - before
        return step if abs(step) >= _SMALLEST_STEP_SECONDS else 0

    def forget(self) -> None:
        with self._mutex:
            self._offset = None
