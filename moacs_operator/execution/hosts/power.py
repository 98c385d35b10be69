"""Powering a disabled host off and on, and what happens when its driver or the host fails.

A host that does not shut down or boot in time gets a power fault. For a day, moacs does not power
it off, and enables it last. A failure to read the host's other services is a power fault too.
"""

from collections.abc import Callable
from contextlib import suppress

import structlog
from msgspec.structs import replace

from adapters.cloud import Service
from adapters.errors import CloudError, Refused, Unavailable
from adapters.snapshot import Host
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts import network_agents, wrong_machine
from moacs_operator.execution.hosts.masakari import Maintenance
from moacs_operator.execution.hosts.power_offs import PowerOffs
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.hosts.switches import SECONDS_FOR_A_BMC, PowerFault, Switches, calling
from moacs_operator.execution.states import HostState
from moacs_operator.execution.writer import GuardedWriter, Halted
from moacs_operator.journal.database import JournalError
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.host_servers import keeps_host_on
from moacs_operator.policy.reserve.disabled import is_idle

log = structlog.get_logger()

LIST_SERVICES = "services"  # stored in the journal
BY_HAND = "someone enabled it"
_WHILE_BOOTING_SECONDS = 25  # between two BMC queries; just under the reserve check's interval
_WHILE_OFF_SECONDS = 600
_MOST_ASKED_WHILE_OFF, _SECONDS_FOR_THE_OFF = 100, 2  # in one check
_OTHER_OWNER = (
    "If Ironic or Metal3 manages this machine, it powers the machine on again. "
    "In that case, use [power] driver = ironic, or exclude the host"
)


class HostPower:
    def __init__(
        self,
        context: ReadContext,
        writer: GuardedWriter,
        records: HostRecords,
        switches: Switches,
        offs: PowerOffs,
        maintenance: Maintenance,
    ) -> None:
        self._context, self._writer, self._records = context, writer, records
        self._switches, self._offs, self._maintenance = switches, offs, maintenance
        self._why_on: dict[str, str] = {}
        self._needed_at: dict[str, float] = {}
        self._enabled_by_hand: set[str] = set()
        self._queued: set[str] = set()  # hosts that wait for their turn to be powered on
        self._booted_at: dict[str, float] = {}  # hosts that wait only for their network agent
        self.unanswered: set[str] = set()  # hosts whose driver a single run must ask again

    def power_off(
        self,
        host: str,
        services: dict[str, Service],
        allowed: Callable[[Host], bool],
        why: str,
        *,
        is_requested: bool = False,
    ) -> None:
        """Power off the host if it is still disabled by moacs and empty. May raise Halted."""
        records, settings = self._records, self._context.config.power
        if (on := self._is_on(host)) is None:
            allowed_seconds = self._context.delays_of(host).off + settings.timeout_minutes * 60
            if records.seconds_in_state(host) > allowed_seconds:
                self._fault(host, "is due to be powered off, but the driver did not show it as on")
            else:
                self.unanswered.add(host)
            return
        # Unless it goes off now, it waits another delay.
        records.set(host, HostState.DISABLED if on else HostState.OFF, services[host].heartbeat)
        if not on:
            return
        view = self._context.reader.snapshot([host])
        idle = any(not (h.enabled or h.leaked) and is_idle(h.disabled_reason) for h in view.hosts)
        scope = self._context.config.scope
        in_use = any(keeps_host_on(server, scope) for server in view.servers)
        if not idle or in_use:
            return
        with calling(records, host, LIST_SERVICES, self._switches.avoid_seconds):
            others = self._other_services(host)
        if not all(allowed(replace(each, services=others)) for each in view.hosts):
            log.info("A disabled host must stay on", host=host, services=others)
            return
        self._maintenance.begin(host, is_requested=is_requested)
        wrong_machine.watch(records, host, services, settings.timeout_minutes * 60)
        self._offs.note(host)  # first, because a call whose answer is lost may have worked
        writer = self._writer.on_request() if is_requested else self._writer
        record = records.next(host, HostState.POWERING_OFF)
        with calling(records, host, "off", self._switches.avoid_seconds):
            try:
                writer.power_off(record, why)
            except (Refused, Unavailable, Halted, JournalError):
                self._offs.take_back(host)
                raise
            except CloudError:
                records.adopt(record)
                raise
        records.adopt(record)
        log.info("Powering off", host=host)

    def power_on(self, host: str, service: Service, why: str) -> None:
        records, was_off = self._records, self._records.state(host) == HostState.OFF
        self._why_on[host], self._needed_at[host] = why, self._context.clock.monotonic()
        self._enabled_by_hand.discard(host)
        self._queued.discard(host)
        self._booted_at.pop(host, None)
        try:
            is_off = (on := self._is_on(host)) is False or (on is None and was_off)
        except PowerFault:
            records.doubt_off(host)
            is_off = False
        records.set(host, HostState.POWERING_ON, service.heartbeat)
        if is_off:  # a slow BMC may not have answered yet
            with suppress(PowerFault):
                self._turn_on_in_turn(host, service)

    def take_boot_seconds(self, host: str) -> float | None:
        """With the wait for its turn. None after a restart, which would add an unknown time."""
        began = self._needed_at.pop(host, None)
        return None if began is None else self._context.clock.monotonic() - began

    def why_on(self, host: str) -> str:
        return self._why_on.get(host, "it has booted")

    def is_booting(self, host: str) -> bool:
        """False if someone else enabled it, because moacs could not replace it in time."""
        return host not in self._enabled_by_hand and not self.is_late(host)

    def seems_on(self, host: str) -> bool:
        """A dead BMC must not keep a host disabled whose nova-compute is reporting."""
        with suppress(PowerFault):
            return self._is_on(host) is not False
        return True

    def follow(self, host: str, service: Service) -> bool:
        """Check the results of earlier calls. True if a host that moacs powered on has booted."""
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
        """Someone enabled a host that moacs powered off, so power it on. True once it is on."""
        records, state = self._records, self._records.state(host)
        if not self._writer.has_power or service.forced_down:
            return True
        self._why_on[host] = BY_HAND
        self._enabled_by_hand.add(host)
        if state == HostState.OFF and not (service.up or self._switches.has_turn(host)):
            return False
        try:
            on = self._is_on(host)
        except PowerFault:
            return self._has_booted(host, service)
        if state == HostState.POWERING_OFF and on is not False:
            if self.is_late(host) and not (service.up or records.holds.get(Kind.POWER_FAULT, host)):
                what = "was enabled during its shutdown, but the driver did not show it as off"
                self._fault(host, what)
            return self.is_late(host) and service.up
        if on or (on is None and self._is_back_unseen(host, service)):
            return True
        was_off = state == HostState.OFF or host in self._queued
        if state == HostState.POWERING_ON and self.is_late(host):
            self._fault(host, "was enabled, but the driver did not show it as on")
            records.set(host, HostState.OFF, service.heartbeat)
        elif on is False or (was_off and not service.up):
            if state != HostState.POWERING_ON:
                records.set(host, HostState.OFF)
                records.set(host, HostState.POWERING_ON, service.heartbeat)
            self._turn_on_in_turn(host, service)
        return False

    def ask_the_off(self, services: dict[str, Service]) -> None:
        """Ask the driver if someone powered a host on. Nova shows that only after the boot."""
        if not self._writer.has_power:
            return
        records, clock = self._records, self._context.clock
        since = self._switches.seconds_since_answer
        due = [
            host
            for host, record in records.all.items()
            if record.state == HostState.OFF
            and since(host) >= _WHILE_OFF_SECONDS
            and (service := services.get(host))
            and service.disabled_by_us
            and not service.up
        ]
        until, still_off = clock.monotonic() + _SECONDS_FOR_THE_OFF, []
        for host in sorted(due, key=since, reverse=True)[:_MOST_ASKED_WHILE_OFF]:
            if clock.monotonic() > until:
                break
            with suppress(PowerFault):
                if on := self._switches.is_on(host):
                    records.doubt_off(host)
                    records.set(host, HostState.NOT_REPORTING, services[host].heartbeat)
                elif on is False:
                    still_off.append(host)
        if still_off:
            records.prove_off(still_off)
        self.unanswered.update(host for host in due if since(host) >= _WHILE_OFF_SECONDS)

    def _follow_shutdown(self, host: str, service: Service) -> None:
        with suppress(PowerFault):
            if self._is_on(host) is False:
                self._records.set(host, HostState.OFF, service.heartbeat)
                self._offs.seen_off(host)
                return
        if self.is_late(host):
            what = "was asked to shut down, but the driver did not show it as off"
            self._fault(host, what, _OTHER_OWNER if service.up else "")
            if service.up:  # so another machine may be shutting down
                self._offs.undo(host)
            self._offs.undo_if_enabled(host)
            self._records.set(host, HostState.DISABLED)

    def _follow_boot(self, host: str, service: Service) -> bool:
        records, switches = self._records, self._switches
        has_reported, is_queued = records.has_reported(host, service), host in self._queued
        is_due = switches.seconds_since_answer(host) >= _WHILE_BOOTING_SECONDS or self.is_late(host)
        if not (has_reported or (switches.has_turn(host) if is_queued else is_due)):
            return False
        on = None
        try:
            if (on := self._is_on(host)) is False and has_reported:  # it is still shutting down
                records.note_heartbeat(host, service.heartbeat)
            if on is False or (on is None and is_queued):
                self._turn_on_in_turn(host, service)
            else:
                self._queued.discard(host)
        except PowerFault:
            self._queued.discard(host)
            if on is None and self._has_booted(host, service):
                return self._follow_agent(host)
            if records.seconds_in_state(host) >= SECONDS_FOR_A_BMC:
                records.set(host, HostState.OFF, records.all[host].heartbeat)
            return False
        if (on and has_reported) or (on is None and self._has_booted(host, service)):
            return self._follow_agent(host)
        if self.is_late(host):
            failure = "was powered on, but nova-compute did not report"
            self._fault(host, failure if on else "was needed, but the driver did not show it as on")
            state = HostState.NOT_REPORTING if on else HostState.OFF
            records.set(host, state, records.all[host].heartbeat)
        return False

    def _turn_on_in_turn(self, host: str, service: Service) -> None:
        if not (service.forced_down or self._switches.has_turn(host)):
            self._queued.add(host)
            return
        if host in self._queued:  # its time to boot begins only now
            self._queued.remove(host)
            self._records.set(host, HostState.POWERING_ON, service.heartbeat)
        if not service.forced_down:
            self._switches.turn_on(host, self.why_on(host))

    def _follow_agent(self, host: str) -> bool:
        """True once the host's network agent is alive."""
        if not (agent := network_agents.dead_agent(self._context, host)):
            return True
        now = self._context.clock.monotonic()
        until = self._booted_at.setdefault(host, now) + network_agents.SECONDS_TO_FOLLOW_NOVA
        if now > until or self.is_late(host):
            network_agents.raise_alarm(self._records, host, agent)
            self._records.set(host, HostState.DISABLED)
        return False

    def _follow_silent(self, host: str, service: Service) -> None:
        """The driver is asked only when something has changed, or the alarm has expired."""
        records, is_off = self._records, self._records.state(host) == HostState.OFF
        if records.has_reported(host, service):
            on: bool | None = True
            with suppress(PowerFault):
                on = self._is_on(host)
            if on is False and is_off:
                self._offs.reports_though_off(host, service)
            elif on is False:
                records.set(host, HostState.OFF, service.heartbeat)
            elif on or self._is_back_unseen(host, service):
                self._found_on(host)
        elif is_off and service.heartbeat != records.all[host].heartbeat:
            # The host ran unnoticed, unless this is the last heartbeat from its shutdown.
            seconds = service.seconds_since(records.all[host].heartbeat)
            timeout = self._context.config.power.timeout_minutes * 60
            records.doubt_off(host, unless_new=seconds < timeout)
            records.note_heartbeat(host, service.heartbeat)
        elif not is_off and self.is_late(host) and not records.holds.get(Kind.POWER_FAULT, host):
            if self.seems_on(host):
                self._fault(host, "is powered on, but nova-compute did not report")
            else:
                records.set(host, HostState.OFF, service.heartbeat)

    def _is_back_unseen(self, host: str, service: Service) -> bool:
        """A new report from nova-compute outweighs a driver that does not know."""
        return self._switches.stays_unknown(host) and self._has_booted(host, service)

    def _has_booted(self, host: str, service: Service) -> bool:
        """Judged by Nova alone. A host that is still shutting down reports too."""
        return self._records.has_reported(host, service) and not self._offs.may_be_under_way(host)

    def _found_on(self, host: str) -> None:
        records = self._records
        records.set(host, HostState.DISABLED)
        seconds = self._context.config.delays().host_cooldown
        records.hold(Kind.HOST_COOLDOWN, host, "it was found powered on", seconds)
        if self._offs.keeps_coming_back(host):
            why = f"{host} came back on by itself after each of two power-offs"
            self._alarm(host, f"{why}. {_OTHER_OWNER}")

    def _other_services(self, host: str) -> tuple[str, ...]:
        try:
            return self._context.reader.other_services(host)
        except CloudError as error:
            why = f"{host} is not powered off, because its other services cannot be read: {error}"
            raise Unavailable(why) from None

    def is_late(self, host: str) -> bool:
        if host in self._queued and self._records.state(host) == HostState.POWERING_ON:
            return False
        return (
            self._records.seconds_in_state(host) > self._context.config.power.timeout_minutes * 60
        )

    def _fault(self, host: str, what: str, advice: str = "") -> None:
        why = f"{host} {what} within {self._context.config.power.timeout_minutes:g} min"
        self._alarm(host, f"{why}. {advice}" if advice else why)

    def _alarm(self, host: str, why: str) -> None:
        log.error("A host has a power fault", host=host, why=why)
        self._records.hold(Kind.POWER_FAULT, host, why, self._switches.avoid_seconds)

    def _is_on(self, host: str) -> bool | None:
        on = self._switches.is_on(host)
        if on is not None and self._records.state(host) == HostState.OFF:
            if on:
                self._records.doubt_off(host)
            else:
                self._records.prove_off([host])
        return on
