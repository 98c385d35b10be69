"""The hosts that we disabled, until each is in use again. `states.HOST` has their way.

The cloud says which hosts are ours. The journal adds only since when, and what for.
"""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress

import structlog

from adapters.cloud import Service
from adapters.errors import CloudError, Refused
from adapters.snapshot import Host
from moacs_operator.execution.hosts import masakari, network_agents, wrong_machine
from moacs_operator.execution.hosts.power import HostPower
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.hosts.switches import PowerFault
from moacs_operator.execution.states import HostState
from moacs_operator.execution.writer import GuardedWriter, Halted
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.reserve.disabled import IDLE, is_being_drained
from moacs_operator.policy.rules.power_cycles import cycles_of

log = structlog.get_logger()

_NO_BAR = (Kind.WOKEN, Kind.SHUTTING_DOWN, Kind.MAY_BE_SILENT, Kind.MAINTENANCE)
_SECONDS_FOR_POWERING_OFF = 10  # in one check, so that slow BMCs cannot hold up waking


class HostLifecycle:
    def __init__(self, writer: GuardedWriter, on_wake: Callable[[str], object]) -> None:
        self._writer, self._context, self.on_wake = writer, writer.context, on_wake
        self.records = HostRecords(writer)
        self.power = HostPower(writer, self.records)
        self.error: CloudError | None = None  # the last that Nova or Placement gave for one host

    def is_on_its_way(self, host: str) -> bool:
        state = self.records.state(host)
        if state == HostState.POWERING_ON:
            return self.power.is_booting(host)
        unproven = self.records.holds.get(Kind.HYPERVISOR_FAULT, host)
        return state == HostState.CONFIRMING and not unproven

    def can_wake_now(self, host: str) -> bool:
        is_stopping = self.records.state(host) == HostState.POWERING_OFF
        return not is_stopping and host not in self.power.offs.in_doubt()

    def follow(self, services: dict[str, Service], hosts: Collection[str]) -> None:
        """Bring the records in line with the cloud, and see what came of earlier calls."""
        records = self.records
        records.recall()
        records.confirm(services)
        for host in records.note_drained(services):
            if records.holds.get(Kind.MAINTENANCE, host):  # so we had powered it off
                self.power.offs.undo_if_down(host)
        for host in self._writer.take_refused_power_offs():
            self.power.offs.take_back(host)
        wrong_machine.look(records, services)
        unknown = (h for h in hosts if h not in records.all)
        new = (h for h in unknown if h in services and services[h].disabled_by_us)
        for host in sorted({*new, *records.all} - self._still_off(services)):
            with self._noting_failure(host):
                self._follow(host, services.get(host))
        if self._writer.has_power:
            self.power.offs.undo_the_due(services)
        self.power.maintenance.end_the_due(services)
        for fault in records.faults:
            with self._noting_failure(fault.subject):
                if fault.other != masakari.END and self._is_over(fault, services):
                    records.release(fault)

    def forget_removed(self, hosts: Collection[str]) -> None:
        """Their services were deleted from Nova, so nothing else would ever end their records."""
        for host in hosts:
            log.info("Forgetting a host that was removed from Nova", host=host)
            if host in self.power.maintenance.hosts() or self.records.state(host).may_be_off:
                self.power.maintenance.end(host)
            if host in self.records.all:
                self._context.journal.energy.drop_inherited(host)
            self.records.set(host, HostState.IN_USE)
            for hold in self._context.journal.holds().on(host):
                if hold.kind != Kind.MAINTENANCE and hold.other != masakari.END:
                    self.records.release(hold)

    def wake(self, host: str, service: Service, why: str) -> None:
        """A host that is still shutting down is left for a later call."""
        if self.records.state(host) == HostState.IN_USE:  # its cell has only just come back
            self.records.set(host, HostState.DISABLED)
        state = self.records.state(host)
        if state in (HostState.POWERING_OFF, HostState.POWERING_ON, HostState.CONFIRMING):
            return
        log.info("Waking", host=host, why=why)
        with self._noting_failure(host):
            self._rest_after_wake(host, why)
            # A host that was forced down may be fenced, and must not be powered on.
            if (
                service.forced_down
                or state == HostState.DRAINING
                or (state.may_be_off and not self._writer.has_power)
            ):
                self._enable(host, why, needs_proof=False)
            elif not self._writer.has_power or (
                state == HostState.DISABLED and service.up and self.power.seems_on(host)
            ):
                if service.up and (agent := network_agents.dead_agent(self._context, host)):
                    network_agents.raise_alarm(self.records, host, agent)
                else:
                    self._enable(host, why, needs_proof=True)
            else:
                self.power.power_on(host, service, why)

    def disable_the_unproven(self, hosts: Collection[str]) -> None:
        """Call once others hold the reserve. Nova would go on sending new servers to these."""
        records = self.records
        for fault in records.holds.of_kind(Kind.HYPERVISOR_FAULT):
            host = fault.subject
            if host in hosts and records.state(host) == HostState.CONFIRMING and records.recall():
                with suppress(Halted), self._noting_failure(host):
                    if self._context.is_empty(host):
                        self._writer.disable(host, IDLE)
                        records.set(host, HostState.DISABLED)

    def power_off_the_due(
        self, services: dict[str, Service], hosts: Collection[str], allowed: Callable[[Host], bool]
    ) -> None:
        records, clock = self.records, self._context.clock
        self.power.unanswered.clear()
        began, delay = clock.monotonic(), self._context.config.power.off_delay_minutes * 60
        barred = {h.subject for h in records.holds.all if h.kind not in _NO_BAR and not h.other}
        due = [
            host
            for host, record in records.all.items()
            if record.state == HostState.DISABLED
            and records.seconds_in_state(host) >= delay
            and host in hosts
            and host not in barred
        ]
        if not self._writer.has_power or not due or not records.recall() or self._writer.why_halt():
            return
        most = self._context.config.budget.max_power_cycles_per_week or math.inf
        cycles = cycles_of(records.holds)
        for host in (host for host in due if cycles[host] < most):
            if (
                records.holds.get(Kind.WRONG_MACHINE)
                or self.power.offs.in_doubt()
                or clock.monotonic() > began + _SECONDS_FOR_POWERING_OFF
            ):
                return
            with suppress(Halted), self._noting_failure(host):
                try:
                    self.power.power_off(host, services, allowed, "it has been idle for the delay")
                except PowerFault:
                    if records.state(host) == HostState.DISABLED:
                        records.set(host, HostState.DISABLED)  # it waits another delay

    def _still_off(self, services: dict[str, Service]) -> set[str]:
        """Most are, and there is nothing to do for them."""
        return {
            host
            for host, record in (self.records.all.items() if self._writer.has_power else ())
            if record.state == HostState.OFF
            and (service := services.get(host))
            and not service.up
            and service.heartbeat == record.heartbeat
            and service.disabled_by_us
        }

    def _follow(self, host: str, service: Service | None) -> None:
        records, state = self.records, self.records.state(host)
        if not service:
            return  # its cell may be down
        if service.enabled:
            self._follow_enabled(host, service, state)
        elif not service.disabled_by_us:
            self._let_go(host)
        elif state.may_be_off:
            if self.power.follow(host, service):
                self._enable(host, self.power.why_on(host), needs_proof=False)
        elif is_being_drained(service.disabled_reason):
            if state != HostState.DRAINING:
                records.set(host, HostState.IN_USE)
                records.set(host, HostState.DRAINING)
        elif state != HostState.DISABLED:
            records.set(host, HostState.DISABLED)
            if self.power.offs.is_unfinished(host):  # it was taken, and is handed back already
                records.set(host, HostState.POWERING_OFF)
                self.power.follow(host, service)

    def _follow_enabled(self, host: str, service: Service, state: HostState) -> None:
        if state == HostState.CONFIRMING:
            self._confirm(host)
            return
        if state != HostState.DRAINING:
            self._rest_after_wake(host, "someone enabled it")
        if not state.may_be_off or self.power.follow_enabled(host, service):
            self._let_go(host)

    def _let_go(self, host: str) -> None:
        """Someone else has enabled or disabled it. What we began on it is still ours to end."""
        state = self.records.state(host)
        if state.may_be_off:
            self.power.maintenance.remember(host)  # an earlier release did not
            seconds = self._context.config.power.timeout_minutes * 60
            wrong_machine.expect_silence(self.records, host, seconds)
        if state == HostState.POWERING_OFF:
            self.power.offs.undo_if_enabled(host)
        self.records.set(host, HostState.IN_USE)

    def _enable(self, host: str, why: str, *, needs_proof: bool) -> None:
        """nova-compute does not start without libvirt, but it does run on without it."""
        self._rest_after_wake(host, why)
        self._end_maintenance(host)
        may_ask = needs_proof and self._context.config.reserve.confirm_seconds > 0
        asked = may_ask and self._writer.ask_for_report(host)
        self._writer.enable(host, why)
        log.info("Enabled", host=host)
        if asked:
            self.records.set(host, HostState.CONFIRMING)
        else:
            self._count_as_woken(host)

    def _confirm(self, host: str) -> None:
        allowed = self._context.config.reserve.confirm_seconds
        if self._context.reader.has_reported(host):
            self._count_as_woken(host)
        elif self.records.seconds_in_state(host) > allowed and self.is_on_its_way(host):
            why = f"{host} was enabled, but its hypervisor did not report within {allowed:g} s"
            log.error("A woken host cannot run guests", host=host, why=why)
            self.records.hold(Kind.HYPERVISOR_FAULT, host, f"{why}. Check its libvirtd", None)

    def _count_as_woken(self, host: str) -> None:
        self.records.set(host, HostState.IN_USE)
        self.on_wake(host)

    def _is_over(self, fault: Hold, services: dict[str, Service]) -> bool:
        if fault.kind == Kind.HYPERVISOR_FAULT:
            return fault.subject in services and self._context.reader.has_reported(fault.subject)
        if fault.kind == Kind.AGENT_DOWN:
            service = services.get(fault.subject)
            is_ours = service and (service.enabled or service.disabled_by_us)
            return not (is_ours and self._context.reader.dead_agents([fault.subject]))
        return bool(fault.other) and self._is_in_use(fault.subject, services)

    def _is_in_use(self, host: str, services: dict[str, Service]) -> bool:
        service = services.get(host)
        return bool(service and service.enabled and service.up and host not in self.records.all)

    def _end_maintenance(self, host: str) -> None:
        if self._writer.has_power or self.records.state(host).may_be_off:
            self.power.maintenance.end(host)

    def _rest_after_wake(self, host: str, why: str) -> None:
        config = self._context.config
        self.records.hold(Kind.WOKEN, host, why, config.reserve.sleep_delay_minutes * 60)
        self.records.hold(
            Kind.HOST_COOLDOWN, host, "it was woken", config.budget.host_cooldown_hours * 3600
        )

    @contextmanager
    def _noting_failure(self, host: str) -> Iterator[None]:
        """One host's trouble must not keep the others disabled."""
        self._context.control.note_progress()
        try:
            yield
        except PowerFault:
            pass
        except CloudError as error:
            log.error("A host could not be woken or powered off", host=host, error=str(error))
            self.error = self.error if isinstance(error, Refused) else error
