"""Whether the daemon can do its job. `status`, /healthz and the alerts all use this answer."""

from collections.abc import Callable
from typing import Literal

from adapters.errors import CloudError, MoacsError
from adapters.text import some
from moacs_operator.journal.database import JournalError
from moacs_operator.policy.cloud.holds import Holds, Kind
from moacs_operator.runtime.lock import LockError

Cause = Literal["hung", "lock", "journal", "cloud", "cycle", "breaker", "power", "reserve"]

_CAUSES: dict[type[Exception], Cause] = {
    LockError: "lock",
    JournalError: "journal",
    CloudError: "cloud",
}
_FAILED_CYCLES = 3
_SHORT_SECONDS = 600  # hosts take minutes to boot
_NOBODY_ACTS_SECONDS = 300  # `moacs apply` may hold the lock for a while


class Health:
    def __init__(self, now: Callable[[], float], is_hung: Callable[[], bool]) -> None:
        self._now, self._is_hung = now, is_hung
        self.holds = Holds()
        self._failures: dict[str, Exception | None] = {}  # by job
        self._failed_cycles = 0
        self._since: dict[str, float | None] = {"short": None, "nobody acts": None}

    def job_ended(self, job: str, error: Exception | None) -> None:
        self._failures = self._failures | {job: error}  # a copy, because other threads read it

    def cycle_ended(self, *, failed: bool) -> None:
        self._failed_cycles = self._failed_cycles + 1 if failed else 0

    def stop_acting(self) -> None:
        """A standby runs no cycles, so no later success would clear its earlier failures."""
        self._failed_cycles = 0
        self.job_ended("cycle", None)

    def lock_answered(self) -> None:
        """With cron, the cycle that met the error may not run again for a week."""
        failures = self._failures.items()
        self._failures = {job: e for job, e in failures if not isinstance(e, LockError)}

    def note(self, condition: Literal["short", "nobody acts"], *, holds: bool) -> None:
        self._since[condition] = (self._since[condition] or self._now()) if holds else None

    def problems(self) -> dict[Cause, str]:
        found: dict[Cause, str] = {}
        if self._is_hung():
            found["hung"] = "The daemon has made no progress for [run] hung_seconds."
        for error in filter(None, self._failures.values()):
            known = [cause for kind, cause in _CAUSES.items() if isinstance(error, kind)]
            cause: Cause = known[0] if known else "cycle"
            bug = f"A bug in moacs: {type(error).__name__}. The daemon's log has the details."
            found.setdefault(cause, str(error) if isinstance(error, MoacsError) else bug)
        if self._failed_cycles >= _FAILED_CYCLES and not found:
            found["cycle"] = f"The last {self._failed_cycles} cycles failed."
        if self._has_lasted("nobody acts", _NOBODY_ACTS_SECONDS):
            found.setdefault("lock", "Another process holds the lock, and no daemon is active.")
        if self._has_lasted("short", _SHORT_SECONDS):
            found["reserve"] = (
                "A neighborhood is below its reserve, and its disabled hosts are not enabled yet."
            )
        return found | self._from_holds()

    def _from_holds(self) -> dict[Cause, str]:
        found: dict[Cause, str] = {}
        if breaker := self.holds.get(Kind.BREAKER):
            found["breaker"] = f"The circuit breaker is open: {breaker.reason}."
        if forbidden := self.holds.get(Kind.MISSING_PERMISSION):
            found["cloud"] = forbidden.reason
        if hosts := sorted({h.subject for h in self.holds.all if h.kind == Kind.POWER_FAULT}):
            found["power"] = f"Power control fails for {some(hosts, 5)}."
        if wrong := self.holds.get(Kind.WRONG_MACHINE):
            found["power"] = f"moacs has stopped all power-offs: {wrong.reason}."
        return found

    def _has_lasted(self, condition: str, seconds: float) -> bool:
        since = self._since[condition]
        return since is not None and self._now() >= since + seconds
