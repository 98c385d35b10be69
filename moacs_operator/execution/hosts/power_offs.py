"""Tracks which power-offs may still be in progress, and which must be undone."""

import math
from contextlib import suppress

from adapters.cloud import Service
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts import wrong_machine
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.hosts.switches import PowerFault, Switches
from moacs_operator.execution.states import HostState
from moacs_operator.policy.cloud.holds import Hold, Kind

_WEEK_SECONDS = 7 * 86_400
_LATELY_SECONDS = 26 * 3600  # a timer's runs can be a day apart
_LAST_REPORT_SECONDS = 60  # a heartbeat that was sent during the shutdown can appear this late
_IF_ENABLED, _IF_DOWN, _CAME_BACK = "if enabled", "if down", "it came back"  # in the journal


class PowerOffs:
    def __init__(self, context: ReadContext, records: HostRecords, switches: Switches) -> None:
        self._context, self._records, self._switches = context, records, switches
        self._timeout = context.config.power.timeout_minutes * 60
        self._in_doubt_until: dict[str, float] = {}

    def note(self, host: str) -> None:
        self._records.hold(Kind.POWER_CYCLE, host, "", _WEEK_SECONDS, f"{self._records.now():.0f}")

    def take_back(self, host: str) -> None:
        """The last power-off was certainly not carried out, so the host can be enabled at once."""
        records = self._records
        for hold in (*self._of(host)[-1:], records.holds.get(Kind.SHUTTING_DOWN, host)):
            if hold:
                records.release(hold)
        self.seen_off(host)
        if records.state(host) in (HostState.POWERING_OFF, HostState.DISABLED):
            records.set(host, HostState.DISABLED)

    def may_be_under_way(self, host: str) -> bool:
        return self._seconds_since(host) < self._timeout

    def is_unfinished(self, host: str) -> bool:
        is_awaited = self._records.holds.get(Kind.UNDO_POWER_OFF, host, _IF_ENABLED)
        return bool(is_awaited) and self.may_be_under_way(host)

    def seen_off(self, host: str) -> None:
        if hold := self._records.holds.get(Kind.UNDO_POWER_OFF, host, _IF_ENABLED):
            self._records.release(hold)

    def in_doubt(self) -> set[str]:
        """Hosts that still report although the driver shows them off. They may be shutting down."""
        now = self._context.clock.monotonic()
        return {host for host, until in self._in_doubt_until.items() if now < until}

    def reports_though_off(self, host: str, service: Service) -> None:
        """Ironic shows a machine as off as soon as its shutdown begins, which can take minutes."""
        records, context = self._records, self._context
        records.note_heartbeat(host, service.heartbeat)
        if records.seconds_in_state(host) < _LAST_REPORT_SECONDS:
            return
        if self.may_be_under_way(host):
            seconds = context.config.reserve.check_seconds + _LAST_REPORT_SECONDS / 2
            self._in_doubt_until[host] = context.clock.monotonic() + seconds
            return
        why = f"nova-compute on {host} still reports, but its BMC says that it is off"
        wrong_machine.raise_alarm(records, why)
        if self._seconds_since(host) < _LATELY_SECONDS:
            self.undo(host)

    def keeps_coming_back(self, host: str) -> bool:
        """Call when the host is found on. True the second time: once, it may have been a person."""
        if self._seconds_since(host) > 2 * self._timeout:
            return False
        *earlier, last = self._of(host)
        left = (last.until or 0) - self._records.now()
        self._records.hold(last.kind, host, _CAME_BACK, left, last.other)
        return bool(earlier) and earlier[-1].reason == _CAME_BACK

    def undo(self, host: str) -> None:
        wrong_machine.undo(self._records, host)

    def undo_if_enabled(self, host: str) -> None:
        """For a shutdown that moacs stops following. It may end after someone enables the host."""
        wrong_machine.undo(self._records, host, _IF_ENABLED)

    def undo_if_down(self, host: str) -> None:
        """For a host that someone has enabled, and may not have powered on."""
        wrong_machine.undo(self._records, host, _IF_DOWN)

    def undo_the_due(self, services: dict[str, Service]) -> None:
        """Power on the machines that were hit. Skip forced-down hosts, which may be fenced."""
        for hold in self._records.holds.of_kind(Kind.UNDO_POWER_OFF):
            host, service = hold.subject, services.get(hold.subject)
            if not service or service.forced_down:
                continue
            if hold.other == _IF_DOWN and service.up and not self.may_be_under_way(host):
                self._records.release(hold)  # it is back, so moacs did not cause a later outage
                continue
            if hold.other:
                is_wanted, why = service.enabled and not service.up, "it was enabled but off"
            else:
                is_wanted = service.enabled or service.disabled_by_us
                why = "its power-off may have reached another machine"
            with suppress(PowerFault):
                is_asked = is_wanted or self.is_unfinished(host)
                if not (is_asked and self._switches.is_on(host) is False):
                    continue
                if not is_wanted and not service.enabled:
                    self.seen_off(host)
                elif is_wanted and self._switches.turn_on(host, why):
                    self._records.release(hold)
                    wrong_machine.expect_silence(self._records, host, self._timeout)

    def _of(self, host: str) -> list[Hold]:
        holds = (h for h in self._records.holds.on(host) if h.kind == Kind.POWER_CYCLE)
        return sorted(holds, key=lambda hold: hold.until or 0)

    def _seconds_since(self, host: str) -> float:
        """Computed from `until`, because that field is corrected when the clock jumps."""
        sent = [(hold.until or 0) - _WEEK_SECONDS for hold in self._of(host)]
        return self._records.now() - max(sent, default=-math.inf)
