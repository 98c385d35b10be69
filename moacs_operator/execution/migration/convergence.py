"""Follows the copy of one live migration: how far it is, and whether it can still end in time.

The remaining memory rises with each pass over a busy guest, and falls during the pass. So only a
new minimum counts as progress. A slow first pass over a large guest, or Nova's auto-converge, can
also delay a new minimum. So moacs gives up only after all memory was sent several times in vain.
"""

from contextlib import suppress

import structlog

from adapters.cloud import CopyProgress
from adapters.errors import CloudError
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.store import Intent

log = structlog.get_logger()

_GIB, _MIB = 2**30, 2**20
_BETWEEN_LOOKS_SECONDS = 5  # as often as Nova renews the figures
_BETWEEN_REPORTS_SECONDS = 15
_NEW_LOW = 0.9  # a new minimum must be below this share of the previous minimum
_PASSES_IN_VAIN = 3
_LONGEST_PAUSE_SECONDS = 0.5  # Nova's default limit for the pause during the last pass


class Convergence:
    def __init__(self, context: ReadContext, entry: int, intent: Intent) -> None:
        self._context, self._entry, self._intent = context, entry, intent
        self._settings = context.config.migration
        self.deadline = intent.deadline
        self.why_hopeless: str | None = None
        self._next_look = self._next_report = intent.started + _BETWEEN_LOOKS_SECONDS
        self._last: CopyProgress | None = None
        self._low: CopyProgress | None = None
        self._changed_at = self._low_at = intent.started
        self._disk_total = self._peak = 0  # the most remaining memory since the minimum

    def look(self, migration: int, now: float) -> None:
        """Call while Nova shows it as running. Without figures, only the deadline applies."""
        if now < self._next_look:
            return
        self._next_look, progress = now + _BETWEEN_LOOKS_SECONDS, None
        with suppress(CloudError):
            progress = self._context.reader.copy_progress(self._intent.server, migration)
        if progress:
            self._fit_deadline(progress)
            self.why_hopeless = self._judge(progress, now)
            self._report(progress, now)

    def _fit_deadline(self, progress: CopyProgress) -> None:
        """Nova now shows whether a disk is copied, which the plan could only infer."""
        intent, self._disk_total = self._intent, max(self._disk_total, progress.disk_total)
        seconds = self._settings.seconds_for(progress.memory_total / _GIB, self._disk_total / _GIB)
        self.deadline = (max if self._disk_total else min)(
            intent.deadline, intent.started + seconds
        )

    def _judge(self, progress: CopyProgress, now: float) -> str | None:
        if progress != self._last:
            self._last, self._changed_at = progress, now
        if progress.memory_total and (
            not self._low or progress.memory_remaining < _NEW_LOW * self._low.memory_remaining
        ):
            self._low, self._low_at, self._peak = progress, now, 0
        self._peak = max(self._peak, progress.memory_remaining)
        # A server that has lost its network gets all of its time to go back.
        if not (allowed := self._settings.stall_seconds) or self._intent.purpose == "return":
            return None
        if now >= self._changed_at + allowed:
            return f"Nova showed no progress in the copy for {now - self._changed_at:.0f} s"
        if not self._low or now < self._low_at + allowed:
            return None
        in_vain = progress.memory_sent - self._low.memory_sent
        is_within_reach = self._peak <= _LONGEST_PAUSE_SECONDS * in_vain / (now - self._low_at)
        if in_vain < _PASSES_IN_VAIN * progress.memory_total or is_within_reach:
            return None
        return (
            f"its memory changes faster than it is copied: {_size(in_vain)} was sent in "
            f"{now - self._low_at:.0f} s, and the remaining memory never fell much below "
            f"{_size(self._low.memory_remaining)}"
        )

    def _report(self, progress: CopyProgress, now: float) -> None:
        if now < self._next_report:
            return
        self._next_report, text = now + _BETWEEN_REPORTS_SECONDS, _in_words(progress)
        log.info("Copying", server=self._intent.server, progress=text)
        with suppress(JournalError):
            self._context.journal.describe_move(self._entry, self._intent, text)


def _in_words(progress: CopyProgress) -> str:
    if not progress.memory_total:
        return f"{_size(progress.disk_remaining)} of {_size(progress.disk_total)} of disk remaining"
    return (
        f"{_size(progress.memory_remaining)} of {_size(progress.memory_total)} of memory remaining "
        f"({progress.memory_remaining / progress.memory_total:.0%}); "
        f"{_size(progress.memory_sent)} sent"
    )


def _size(amount: int) -> str:
    return f"{amount / _GIB:,.1f} GiB" if amount >= _GIB else f"{amount / _MIB:,.0f} MiB"
