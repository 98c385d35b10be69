"""Every write passes through here: first the lock, then the journal, then the cloud."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import structlog

from adapters.clock import Clock
from adapters.cloud import Reader, Service, Writer
from adapters.errors import CloudError, Refused, Unavailable, Unclear
from adapters.power import Power
from adapters.snapshot import OUR_REASON
from moacs_operator.config.options import Config
from moacs_operator.config.times import within
from moacs_operator.journal.store import Journal
from moacs_operator.policy.holds import Kind
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.lock import LockError

log = structlog.get_logger()

ASLEEP = f"{OUR_REASON} idle; `moacs restore` enables it"
BEING_DRAINED = f"{OUR_REASON} draining; `moacs restore` enables it"
_ATTEMPTS = 3
_RESTORING = ("enable", "power on", "unmark")  # they give hosts back, so they need no journal


@dataclass(frozen=True, kw_only=True)
class GuardedWriter:
    """All that it takes to act. A dry run has none."""

    config: Config
    reader: Reader
    writer: Writer
    power: Power | None
    journal: Journal
    clock: Clock
    has_lock: Callable[[], bool]
    control: Control = field(default_factory=Control)

    def why_halt(self, *, urgent: bool = False) -> str | None:
        """Why no migration may start, and no host be disabled. Waking goes on regardless.

        An `urgent` migration undoes harm that we did, so only a person can hold it back.
        """
        run, holds = self.config.run, self.journal.holds(Kind.PAUSED, Kind.BREAKER)
        if self.control.stop_reason:
            return self.control.stop_reason
        if holds.get(Kind.BREAKER) and not urgent:
            return "the circuit breaker is open; `moacs status --clear breaker` closes it"
        if holds.get(Kind.PAUSED):
            return "moacs is paused; `moacs resume` ends that"
        if not urgent and not within(run.windows, run.time_zone, self.clock.now()):
            return "it is outside [run] windows"
        return None

    def require_lock(self) -> None:
        if not self.has_lock():
            raise LockError("The lock was lost, so nothing more is sent.")

    def announce(self, action: str, subject: str, detail: str = "") -> None:
        """Call just before any write but a migration, which has a record of its own."""
        self.require_lock()
        note = partial(self.journal.note_action, action, subject, detail, self.clock.now())
        if action in _RESTORING:
            self.journal.backlog.write(note)
        else:
            note()
        self.require_lock()

    def disable(self, host: str, reason: str) -> None:
        def is_done(service: Service) -> bool:
            return not service.enabled and service.disabled_reason == reason

        self._set_service(
            "disable", host, reason, is_done, lambda: self.writer.disable(host, reason)
        )

    def enable(self, host: str, why: str) -> None:
        self._set_service(
            "enable", host, why, lambda s: s.enabled, lambda: self.writer.enable(host)
        )

    def ask_for_report(self, host: str) -> bool:
        """False if none will come. A failure is no reason to keep the host from waking."""
        self.require_lock()
        try:
            return self.writer.ask_for_report(host)
        except CloudError as error:
            log.warning("A host is woken with no check of libvirt", host=host, error=str(error))
            return False

    def set_mark(self, host: str, mark: str, *, on: bool) -> bool:
        """Marks only advise the scheduler, so a failure is no reason to stop."""
        self.announce("mark" if on else "unmark", host, mark)
        try:
            (self.writer.mark if on else self.writer.unmark)(host, mark)
        except CloudError as error:
            log.warning("Could not change a mark", host=host, mark=mark, error=str(error))
            return False
        return True

    def _set_service(
        self,
        action: str,
        host: str,
        detail: str,
        is_done: Callable[[Service], bool],
        send: Callable[[], None],
    ) -> None:
        """Looks before each try: for another party's reason, and for the last try's effect."""
        for attempt in range(_ATTEMPTS + 1):
            service = self.reader.service(host)
            if service and is_done(service):
                return
            if not service or not (service.enabled or service.disabled_by_us):
                raise Refused(f"{host} has been disabled or removed by someone else")
            if attempt == _ATTEMPTS:
                break
            self.announce(action, host, detail)
            try:
                send()
            except (Unavailable, Unclear):
                self.clock.sleep(2**attempt)
            else:
                return
        raise Unavailable(f"Nova did not {action} {host} in {_ATTEMPTS} tries.")
