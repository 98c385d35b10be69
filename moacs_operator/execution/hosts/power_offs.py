"""The power-offs that we have sent: which may still be under way, and which must be undone."""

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
_LAST_REPORT_SECONDS = 60  # one that was sent as the host went down may be seen this late
_IF_ENABLED, _IF_DOWN, _CAME_BACK = "if enabled", "if down", "it came back"  # in the journal


class PowerOffs:
    def __init__(self, context: ReadContext, records: HostRecords, switches: Switches) -> None:
        self._context, self._records, self._switches = context, records, switches
        self._timeout = context.config.power.timeout_minutes * 60
        self._in_doubt_until: dict[str, float] = {}

    def note(self, host: str) -> None:
        self._records.hold(Kind.POWER_CYCLE, host, "", _WEEK_SECONDS, f"{self._records.now():.0f}")

    def take_back(self, host: str) -> None:
        """The last was surely not carried out, so the host runs on and can be woken at once."""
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
        """These still report though their driver says off, and it is too early to know why."""
        now = self._context.clock.monotonic()
        return {host for host, until in self._in_doubt_until.items() if now < until}

    def reports_though_off(self, host: str, service: Service) -> None:
        """Ironic calls a machine off as it begins to shut down, which can take minutes."""
        records, context = self._records, self._context
        records.note_heartbeat(host, service.heartbeat)
        if records.seconds_in_state(host) < _LAST_REPORT_SECONDS:
            return
        if self.may_be_under_way(host):
            seconds = context.config.reserve.check_seconds + _LAST_REPORT_SECONDS / 2
            self._in_doubt_until[host] = context.clock.monotonic() + seconds
            return
        wrong_machine.raise_alarm(records, f"{host} still reports, but its BMC says off")
        if self._seconds_since(host) < _LATELY_SECONDS:
            self.undo(host)

    def keeps_coming_back(self, host: str) -> bool:
        """Call when it is found on. Once may have been a person."""
        if self._seconds_since(host) > 2 * self._timeout:
            return False
        *earlier, last = self._of(host)
        left = (last.until or 0) - self._records.now()
        self._records.hold(last.kind, host, _CAME_BACK, left, last.other)
        return bool(earlier) and earlier[-1].reason == _CAME_BACK

    def undo(self, host: str) -> None:
        wrong_machine.undo(self._records, host)

    def undo_if_enabled(self, host: str) -> None:
        """For a shutdown that we stop following. It may end after someone has enabled the host."""
        wrong_machine.undo(self._records, host, _IF_ENABLED)

    def undo_if_down(self, host: str) -> None:
        """For a host that someone has enabled, and may not have powered on."""
        wrong_machine.undo(self._records, host, _IF_DOWN)

    def undo_the_due(self, services: dict[str, Service]) -> None:
        """Whichever machine each reached. One that was forced down since may have been fenced."""
        for hold in self._records.holds.of_kind(Kind.UNDO_POWER_OFF):
            host, service = hold.subject, services.get(hold.subject)
            if not service or service.forced_down:
                continue
            if hold.other == _IF_DOWN and service.up and not self.may_be_under_way(host):
                self._records.release(hold)  # it is back, so its next silence is not ours
                continue
            if hold.other:
                is_wanted, why = service.enabled and not service.up, "it is enabled, but was off"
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
        """By `until`, which follows a step of the clock."""
        sent = [(hold.until or 0) - _WEEK_SECONDS for hold in self._of(host)]
        return self._records.now() - max(sent, default=-math.inf)
