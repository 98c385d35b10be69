"""Runs each job in its own thread, on a schedule that a jump of the system clock cannot stall."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

from adapters.clock import Clock, Steps
from moacs_operator.config.times import next_cycle

_LOOK_SECONDS = 1  # how often a timer reads the clock, to notice a jump


@dataclass(frozen=True)
class Cron:
    line: str
    zone: str


Period = float | Cron


class Schedule:
    """When one job is due. Due times that pass while the job runs are skipped."""

    def __init__(self, period: Period, clock: Clock) -> None:
        self.period, self._clock, self._steps = period, clock, Steps()
        self._last = self._due = self._now()
        self._steps.take(clock)
        self.skip_the_past()

    def seconds_left(self) -> float:
        if isinstance(self.period, Cron) and self._steps.take(self._clock) < 0:
            self._due = self._after(self._now())
            if self._due == self._last:  # the clock shows this time again
                self._due = self._after(self._last)
        return self._due - self._now()

    def next_time(self) -> float:
        """In seconds since the epoch."""
        left = self.seconds_left()
        due = self._due if left > 0 else self._after(self._now())
        return due if isinstance(self.period, Cron) else self._clock.now() + due - self._now()

    def take(self) -> bool:
        """Returns True once for each due time."""
        if self.seconds_left() > 0:
            return False
        self._last = self._due
        self.skip_the_past()
        return True

    def skip_the_past(self) -> None:
        if self._due <= (now := self._now()):
            self._due = self._after(now)

    def _after(self, moment: float) -> float:
        if isinstance(period := self.period, Cron):
            return next_cycle(period.line, period.zone, moment + 1)
        return self._due + period * (math.floor((moment - self._due) / period) + 1)

    def _now(self) -> float:
        return self._clock.now() if isinstance(self.period, Cron) else self._clock.monotonic()


class Timer:
    """Runs one job repeatedly. Two runs never overlap."""

    def __init__(self, job: Callable[[], object], period: Period, clock: Clock) -> None:
        self._job, self._clock, self._schedule = job, clock, Schedule(period, clock)
        self._changed = threading.Condition()
        self._is_asked = self._is_stopped = False

    def start(self) -> None:
        threading.Thread(target=self._work, daemon=True).start()

    def set_period(self, period: Period) -> None:
        """An unchanged period keeps its due time, or frequent reloads would starve the job."""
        with self._changed:
            if period != self._schedule.period:
                self._schedule = Schedule(period, self._clock)
                self._changed.notify()

    def run_soon(self) -> None:
        """Run the job now, or as soon as its current run has ended."""
        with self._changed:
            self._is_asked = True
            self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self._is_stopped = True
            self._changed.notify()

    def next_time(self) -> float | None:
        with self._changed:
            return None if self._is_stopped else self._schedule.next_time()

    def _work(self) -> None:
        while self._wait():
            self._job()
            with self._changed:
                self._schedule.skip_the_past()

    def _wait(self) -> bool:
        """Wait until the job is due. Returns False if the timer was stopped."""
        with self._changed:
            while not (self._schedule.take() or self._is_asked or self._is_stopped):
                self._changed.wait(min(self._schedule.seconds_left(), _LOOK_SECONDS))
            self._is_asked = False
            return not self._is_stopped
