"""Powering a disabled host off and on, and what happens when its driver or the host fails.

A call that fails is a power fault, with the driver's words, until the same call works. A host that
does not shut down or boot in time is one too: for a day it is not powered off, and is woken last.

Masakari has a host in maintenance from before its power-off until it is enabled again. A call to it
that fails is a power fault too: it prevents a power-off, but never a wake. So is a failure to read
which other services a host runs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import structlog
from msgspec.structs import replace

from adapters.cloud import Service
from adapters.errors import CloudError, Refused, Unavailable
from adapters.snapshot import Host
from moacs_operator.execution import network_agents, wrong_machine
from moacs_operator.execution.host_records import HostRecords
from moacs_operator.execution.states import HostState
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.policy.disabled import IDLE
from moacs_operator.policy.holds import Kind
from moacs_operator.policy.host_servers import belongs_to_host

log = structlog.get_logger()

BEGIN_MAINTENANCE, END_MAINTENANCE = "maintenance on", "maintenance off"  # stored in the journal
LIST_SERVICES = "services"  # the same
_SECONDS_FOR_A_BMC = 60  # to answer, before another host is woken in its place
_BETWEEN_BATCHES_SECONDS = 15
_LAST_REPORT_SECONDS = 60  # one that was sent as the host went down may be seen this late
_WEEK_SECONDS = 7 * 86_400


class PowerFault(CloudError):
    """A call to the driver failed, and an alarm has been raised."""


class HostPower:
    def __init__(self, writer: GuardedWriter, records: HostRecords) -> None:
        self._writer, self._context, self._records = writer, writer.context, records
        self._avoid_seconds = writer.context.config.migration.avoid_hours * 3600
        self._turned_on: dict[str, float] = {}  # lately, and when
        self._why_on: dict[str, str] = {}
        self._booted_at: dict[str, float] = {}  # hosts that wait only for their network agent
        self.unanswered: set[str] = set()  # hosts that go off once their driver shows them on

    def power_off(
        self, host: str, services: dict[str, Service], allowed: Callable[[Host], bool], why: str
    ) -> None:
        """If Nova and Placement show it disabled by us, and empty. May raise Halted."""
        records, settings = self._records, self._context.config.power
        if (on := self._is_on(host)) is None:
            if (
                records.seconds_in_state(host)
                > (settings.off_delay_minutes + settings.timeout_minutes) * 60
            ):
                self._fault(host, "is due to go off, but the driver did not show it on")
            else:
                self.unanswered.add(host)
            return
        # Unless it goes off now, it waits another delay.
        records.set(host, HostState.DISABLED if on else HostState.OFF, services[host].heartbeat)
        if not on:
            return
        view = self._context.reader.snapshot([host])
        idle = any(not (h.enabled or h.leaked) and h.disabled_reason == IDLE for h in view.hosts)
        scope = self._context.config.scope
        in_use = any(s.status != "SHUTOFF" or not belongs_to_host(s, scope) for s in view.servers)
        if not idle or in_use:
            return
        with self._calling(host, LIST_SERVICES):
            others = self._other_services(host)
        if not all(allowed(replace(each, services=others)) for each in view.hosts):
            log.info("A disabled host must stay on", host=host, services=others)
            return
        with self._calling(host, BEGIN_MAINTENANCE):
            self._writer.set_maintenance(host, on=True)
        wrong_machine.watch(records, host, services, settings.timeout_minutes * 60)
        record = records.next(host, HostState.POWERING_OFF)
        with self._calling(host, "off"):
            try:
                self._writer.power_off(record, why)
            except (Refused, Unavailable):  # it surely runs on, so it can be woken at once
                records.set(host, HostState.DISABLED)
                raise
            except CloudError:
                records.all[host] = record
                raise
        records.all[host] = record
        records.hold(Kind.POWER_CYCLE, host, "", _WEEK_SECONDS, f"{record.since:.0f}")
        log.info("Powering off", host=host)

    def power_on(self, host: str, service: Service, why: str) -> bool:
        """True if it has booted already."""
        was_off, self._why_on[host] = self._records.state(host) == HostState.OFF, why
        self._records.set(host, HostState.POWERING_ON, service.heartbeat)
        self._booted_at.pop(host, None)
        return self._follow_boot(host, service, was_off=was_off)

    def why_on(self, host: str) -> str:
        return self._why_on.get(host, "it has booted")

    def end_maintenance(self, host: str) -> None:
        with suppress(PowerFault), self._calling(host, END_MAINTENANCE):
            self._writer.set_maintenance(host, on=False)

    def seems_on(self, host: str) -> bool:
        """A dead BMC must not keep a host disabled whose nova-compute is reporting."""
        with suppress(PowerFault):
            return self._is_on(host) is not False
        return True

    def follow(self, host: str, service: Service) -> bool:
        """See what came of earlier calls. True if a host that we powered on has booted."""
        state = self._records.state(host)
        if not self._writer.has_power:
            self._records.set(host, HostState.DISABLED)
        elif state == HostState.POWERING_OFF:
            self._follow_shutdown(host, service)
        elif state == HostState.POWERING_ON:
            return self._follow_boot(host, service)
        else:
            self._follow_silent(host, service)
        return False

    def follow_enabled(self, host: str, service: Service) -> bool:
        """Someone enabled a host that we had powered off, so they want it on. True once it is."""
        if not self._writer.has_power or service.forced_down:
            return True
        if (on := self._is_on(host)) is False:
            self._records.set(host, HostState.OFF)
            self._why_on.pop(host, None)
            self._turn_on(host)
        stopping = self._records.state(host) == HostState.POWERING_OFF
        return bool(on) and (not stopping or self.is_late(host))

    def _follow_shutdown(self, host: str, service: Service) -> None:
        with suppress(PowerFault):
            if self._is_on(host) is False:
                self._records.set(host, HostState.OFF, service.heartbeat)
                return
        if self.is_late(host):
            self._fault(host, "was asked to shut down, but the driver did not show it off")
            if service.up:  # and something else may be shutting down
                wrong_machine.undo(self._records, host)
            self._records.set(host, HostState.DISABLED)

    def _follow_boot(self, host: str, service: Service, *, was_off: bool = False) -> bool:
        records = self._records
        try:
            on = self._is_on(host)
            is_off = on is False or (on is None and was_off)  # a slow BMC has not answered yet
            if is_off and not service.forced_down and not self._turn_on(host):
                records.set(host, HostState.POWERING_ON, service.heartbeat)  # its time starts later
        except PowerFault:
            if records.seconds_in_state(host) >= _SECONDS_FOR_A_BMC:
                records.set(host, HostState.OFF, records.all[host].heartbeat)
            return False
        if on and self._has_reported(host, service):
            return self._follow_agent(host)
        if self.is_late(host):
            failure = "was powered on, but nova-compute did not report"
            self._fault(host, failure if on else "was needed, but the driver did not show it on")
            state = HostState.NOT_REPORTING if on else HostState.OFF
            records.set(host, state, records.all[host].heartbeat)
        return False

    def _follow_agent(self, host: str) -> bool:
        """True once it is alive."""
        if not (agent := network_agents.dead_agent(self._context, host)):
            return True
        now = self._context.clock.monotonic()
        until = self._booted_at.setdefault(host, now) + network_agents.SECONDS_TO_FOLLOW_NOVA
        if now > until or self.is_late(host):
            network_agents.raise_alarm(self._records, host, agent)
            self._records.set(host, HostState.DISABLED)
        return False

    def _follow_silent(self, host: str, service: Service) -> None:
        """The driver is asked only when something has changed, or the alarm has run out."""
        records, is_off = self._records, self._records.state(host) == HostState.OFF
        if self._has_reported(host, service):
            on: bool | None = True
            with suppress(PowerFault):
                on = self._is_on(host)
            if on is False and is_off:
                self._reports_though_off(host, service)
            elif on is False:
                records.set(host, HostState.OFF, service.heartbeat)
            if not on:
                return
            records.set(host, HostState.DISABLED)
            seconds = self._context.config.budget.host_cooldown_hours * 3600
            records.hold(Kind.HOST_COOLDOWN, host, "it was found powered on", seconds)
        elif not is_off and not records.holds.get(Kind.POWER_FAULT, host):
            if self.seems_on(host):
                self._fault(host, "is powered on, but nova-compute did not report")
            else:
                records.set(host, HostState.OFF, service.heartbeat)

    def _reports_though_off(self, host: str, service: Service) -> None:
        records = self._records
        records.note_heartbeat(host, service.heartbeat)
        if records.seconds_in_state(host) >= _LAST_REPORT_SECONDS:
            wrong_machine.raise_alarm(records, f"{host} still reports, but its BMC says off")
            if wrong_machine.was_powered_off_lately(records, host):
                wrong_machine.undo(records, host)

    def undo_power_offs(self, services: dict[str, Service]) -> None:
        """Whichever machine each reached. One that was forced down since may have been fenced."""
        records = self._records
        for hold in records.holds.of_kind(Kind.UNDO_POWER_OFF) if self._writer.has_power else ():
            host, service = hold.subject, services.get(hold.subject)
            is_ours = service and (service.enabled or service.disabled_by_us)
            with suppress(PowerFault):
                if service and is_ours and not service.forced_down and self._is_on(host) is False:
                    self._why_on[host] = "its power-off may have reached another machine"
                    if self._turn_on(host):
                        records.release(hold)

    def _other_services(self, host: str) -> tuple[str, ...]:
        try:
            return self._context.reader.other_services(host)
        except CloudError as error:
            why = f"{host} is not powered off, because its other services cannot be read: {error}"
            raise Unavailable(why) from None

    def _has_reported(self, host: str, service: Service) -> bool:
        """Nova calls a service "up" for a minute after it falls silent, so it must be a new one."""
        return service.up and service.heartbeat != self._records.all[host].heartbeat

    def is_late(self, host: str) -> bool:
        return (
            self._records.seconds_in_state(host) > self._context.config.power.timeout_minutes * 60
        )

    def _fault(self, host: str, what: str) -> None:
        why = f"{host} {what} within {self._context.config.power.timeout_minutes:g} min"
        log.error("A host has a power fault", host=host, why=why)
        self._records.hold(Kind.POWER_FAULT, host, why, self._avoid_seconds)

    def _turn_on(self, host: str) -> bool:
        """False if it must wait its turn, to spare the power feed."""
        now = self._context.clock.monotonic()
        lately = {h: at for h, at in self._turned_on.items() if now < at + _BETWEEN_BATCHES_SECONDS}
        if host in lately:
            return True
        if len(lately) >= self._context.config.power.on_at_once:
            return False
        with self._calling(host, "on"):
            self._writer.power_on(host, self._why_on.get(host, "someone enabled it"))
        self._turned_on = lately | {host: now}
        return True

    def _is_on(self, host: str) -> bool | None:
        with self._calling(host, "status"):
            return self._writer.is_on(host)

    @contextmanager
    def _calling(self, host: str, call: str) -> Iterator[None]:
        try:
            yield
        except CloudError as error:
            log.error("A call for power control failed", call=call, host=host, error=str(error))
            # Masakari does not protect a host until this one works, so it is never forgotten.
            seconds = None if call == END_MAINTENANCE else self._avoid_seconds
            self._records.hold(Kind.POWER_FAULT, host, str(error), seconds, call)
            raise PowerFault(str(error)) from None
        if hold := self._records.holds.get(Kind.POWER_FAULT, host, call):
            self._records.release(hold)
