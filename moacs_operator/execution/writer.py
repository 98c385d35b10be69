"""The only way to change the cloud. It checks the lock, any halt and the journal itself.

A write that takes capacity away or migrates a server must pass all three checks. A write that
gives capacity back needs only the lock.
"""

import copy
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import structlog

from adapters.cloud import Service, Writer
from adapters.errors import CloudError, MoacsError, Refused, Unavailable, Unclear
from adapters.power import Power
from adapters.snapshot import is_drained
from moacs_operator.config.times import within
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.store import COMPLETED, HostRecord, Intent
from moacs_operator.policy.cloud.holds import Hold, Kind, why_held
from moacs_operator.policy.reserve.disabled import IDLE
from moacs_operator.runtime.lock import LockError

log = structlog.get_logger()

_ATTEMPTS = 3


class Halted(MoacsError):
    """Nothing was sent: a pause, a stop, the breaker or the time of day forbids it."""


class ServiceNotSet(Unavailable):
    """Nova shows the host's service, but does not change it."""


class GuardedWriter:
    def __init__(
        self,
        context: ReadContext,
        cloud: Writer,
        power: Power | None,
        has_lock: Callable[[], bool],
    ) -> None:
        self._context = context
        self._cloud, self._power, self._has_lock = cloud, power, has_lock
        self._windows = context.config.run.windows
        self._request = ""
        self._reopened: set[Hold] = set()  # a copy, in case the journal fails
        self._refused_power_offs: list[str] = []  # by slow BMCs; other threads add to it

    def on_request(self, request: str = "") -> "GuardedWriter":
        """For an operator's request. It ignores `[run] windows`, and a pause that was waived."""
        writer = copy.copy(self)
        writer._windows, writer._request = (), request
        return writer

    @property
    def has_power(self) -> bool:
        return self._power is not None

    def why_halt(self, *, urgent: bool = False) -> str | None:
        """Why no migration may start, and no host be disabled or powered off.

        An `urgent` change protects servers from a broken host, so only a pause blocks it.
        """
        context = self._context
        run = context.config.run
        holds = context.journal.holds(Kind.PAUSED, Kind.BREAKER, Kind.PAUSE_WAIVED)
        if context.control.stop_reason and not urgent:
            return context.control.stop_reason
        if why := why_held(holds, urgent=urgent, request=self._request):
            return why
        if not urgent and not within(self._windows, run.time_zone, context.clock.now()):
            return "the current time is outside [run] windows"
        return None

    def closes_within(self, minutes: float) -> bool:
        """Whether the time after these minutes is outside the windows."""
        zone, now = self._context.config.run.time_zone, self._context.clock.now()
        return not within(self._windows, zone, now + 60 * minutes)

    def require_lock(self) -> None:
        if not self._has_lock():
            raise LockError("The lock was lost, so moacs makes no further changes.")

    def migrate(self, intent: Intent) -> tuple[int, str | CloudError]:
        """Returns the migration's journal entry, and either Nova's request id or the error."""
        self._require_no_halt(urgent=intent.purpose == "return")
        entry = self._context.journal.begin_move(intent)
        self.require_lock()
        try:
            if intent.kind == "cold":
                self._require_stopped(intent.server)
            send = self._cloud.migrate_cold if intent.kind == "cold" else self._cloud.migrate
            request = send(intent.server, intent.destination)
        except CloudError as error:
            return entry, error
        self._context.backlog.write(partial(self._context.journal.note_request, entry, request))
        return entry, request

    def confirm(self, server: str) -> None:
        """This ignores a halt, because the owner cannot start the server until it is confirmed."""
        self._record_if_possible(EventKind.CONFIRM, server)
        self._cloud.confirm(server)

    def end_copy(self, server: str, migration: int, *, force: bool) -> None:
        self._record(EventKind.FORCE_COMPLETE if force else EventKind.ABORT, server)
        (self._cloud.force_complete if force else self._cloud.abort)(server, migration)

    def disable(self, host: str, reason: str, *, urgent: bool = False) -> None:
        def is_done(service: Service) -> bool:
            return not service.enabled and service.disabled_reason == reason

        def send() -> None:
            self._require_no_halt(urgent=urgent)
            write = self._record(EventKind.DISABLE, host, reason)
            self._send(write, partial(self._cloud.disable, host, reason))

        self._set_service("disable", host, is_done, send, drained_too=is_drained(False, reason))

    def hand_back(self, host: str) -> None:
        """Change a drained host to "disabled by moacs", so that it can be enabled as usual."""

        def send() -> None:
            self._record_if_possible(EventKind.HAND_BACK, host)
            self._cloud.disable(host, IDLE)

        if (service := self._context.reader.service(host)) and service.is_drained:
            self._set_service("enable", host, lambda s: not s.is_drained, send, drained_too=True)

    def reopen(self, host: str, why: str) -> None:
        """Enable a drained host. Its disabled reason is stored first, for `close_again`."""
        self._require_no_halt(urgent=True)
        if (service := self._context.reader.service(host)) and service.is_drained:
            hold = Hold(Kind.REOPENED, host, service.disabled_reason or "")
            self._context.journal.hold(hold)
            self._reopened.add(hold)
            write = self._record(EventKind.ENABLE, host, why)
            self._send(write, partial(self._cloud.enable, host))

    def close_again(self) -> None:
        """Disable each reopened host. This restores an operator's drain, so it ignores a halt."""
        journal, holds = self._context.journal, list[Hold]()
        is_read = journal.backlog.read(lambda: holds.extend(journal.holds(Kind.REOPENED).all))
        for hold in holds if is_read else list(self._reopened):
            host, service = hold.subject, self._context.reader.service(hold.subject)
            if service and service.enabled:
                write = self._record_if_possible(EventKind.DISABLE, host, hold.reason)
                self._send(write, partial(self._cloud.disable, host, hold.reason))
            if service:  # otherwise its cell may be down, so try again later
                self._reopened.discard(hold)
                journal.backlog.write(partial(journal.release, [hold]))

    def enable(self, host: str, why: str) -> None:
        def send() -> None:
            write = self._record_if_possible(EventKind.ENABLE, host, why)
            self._send(write, partial(self._cloud.enable, host))

        self._set_service("enable", host, lambda service: service.enabled, send)

    def ask_for_report(self, host: str) -> bool:
        """False if no report will come. The host is enabled even if this call fails."""
        self.require_lock()
        try:
            return self._cloud.ask_for_report(host)
        except CloudError as error:
            log.warning("A host is enabled without a check of libvirt", host=host, error=str(error))
            return False

    def set_mark(self, host: str, mark: str, *, on: bool) -> bool:
        """These aggregates only advise the scheduler, so moacs continues after a failure."""
        if on:
            self._record(EventKind.MARK, host, mark)
        else:
            self._record_if_possible(EventKind.UNMARK, host, mark)
        try:
            (self._cloud.mark if on else self._cloud.unmark)(host, mark)
        except CloudError as error:
            log.warning(
                "A host aggregate could not be changed", host=host, mark=mark, error=str(error)
            )
            return False
        return True

    def set_maintenance(self, host: str, *, on: bool) -> None:
        self.require_lock()
        if on:
            self._require_no_halt()
        self._cloud.set_maintenance(host, on=on)

    def is_on(self, host: str) -> bool | None:
        return self._driver.is_on(host)

    def power_on(self, host: str, why: str = "") -> None:
        write = self._record_if_possible(EventKind.POWER_ON, host, why)
        self._send(write, partial(self._driver.turn_on, host))

    def power_off(self, record: HostRecord, why: str = "") -> None:
        """`record` is stored first. Otherwise the host could seem to be on after a crash."""
        self._require_no_halt()
        if alarm := self._context.journal.holds(Kind.WRONG_MACHINE).get(Kind.WRONG_MACHINE):
            raise Halted(alarm.reason)
        write = self._record(EventKind.POWER_OFF, record.host, why)
        self._context.journal.set_host(record.host, record)
        self.require_lock()
        self._send(write, partial(self._driver.turn_off, record.host))

    def take_refused_power_offs(self) -> list[str]:
        """The hosts whose BMC has refused only after `power_off` had returned."""
        return [self._refused_power_offs.pop() for _ in range(len(self._refused_power_offs))]

    @property
    def _driver(self) -> Power:
        if not self._power:
            raise Refused("There is no [power] driver.")
        return self._power

    def _require_stopped(self, server: str) -> None:
        """Call just before the request, because Nova would reboot a server that has started."""
        now = self._context.reader.whereabouts(server)
        if not now or now.status != "SHUTOFF" or now.task:
            raise Refused(f"{server} is no longer stopped")

    def _require_no_halt(self, *, urgent: bool = False) -> None:
        self.require_lock()
        if why := self.why_halt(urgent=urgent):
            raise Halted(why)

    def _record(self, kind: EventKind, subject: str, detail: str = "") -> Event:
        """The journal may be slow, so the lock is checked again after it."""
        self.require_lock()
        write = self._context.events.record(Event(kind, subject, detail))
        self.require_lock()
        return write

    def _record_if_possible(self, kind: EventKind, subject: str, detail: str = "") -> Event:
        self.require_lock()
        write = self._context.events.emit(Event(kind, subject, detail))
        self.require_lock()
        return write

    def _send(self, write: Event, call: Callable[[], object]) -> None:
        """Adds the result to the event of the write; for a slow BMC, once that is known."""
        context, journal = self._context, self._context.journal
        subject, is_off = write.subject, write.kind == EventKind.POWER_OFF

        def end(error: BaseException | None, request: str | None = None) -> None:
            failure = f"{'unclear' if isinstance(error, Unclear) else 'failed'}: {error}"
            result = failure if error else COMPLETED
            journal.backlog.write(partial(context.events.set_result, write, result, request))

        def end_late(switch: Future[object]) -> None:
            end(error := switch.exception())
            if is_off and isinstance(error, Refused | Unavailable):
                self._refused_power_offs.append(subject)
            if error:
                log.error("A power control call failed", host=subject, error=str(error))
                until = write.at + self._context.config.migration.avoid_hours * 3600
                fault = Hold(
                    Kind.POWER_FAULT, subject, str(error), until, "off" if is_off else "on"
                )
                journal.backlog.write(partial(journal.hold, fault))

        try:
            answer = call()
        except CloudError as error:
            end(error)
            raise
        if isinstance(answer, Future):
            answer.add_done_callback(end_late)
        else:
            end(None, answer if isinstance(answer, str) else None)

    def _set_service(
        self,
        action: str,
        host: str,
        is_done: Callable[[Service], bool],
        send: Callable[[], None],
        *,
        drained_too: bool = False,
    ) -> None:
        """Before each try, check if the last try worked, or if someone else disabled the host."""
        for attempt in range(_ATTEMPTS + 1):
            service = self._context.reader.service(host)
            if service and is_done(service):
                return
            if not service or not (
                service.enabled or service.disabled_by_us or (drained_too and service.is_drained)
            ):
                raise Refused(f"{host} has been disabled or removed by someone else")
            if attempt == _ATTEMPTS:
                break
            try:
                send()
            except (Unavailable, Unclear):
                self._context.clock.sleep(2**attempt)
            else:
                return
        raise ServiceNotSet(f"Nova did not {action} {host} in {_ATTEMPTS} tries.")
