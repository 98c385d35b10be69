"""Follows each host that moacs disabled until it is enabled. `states.HOST` lists the changes.

Nova shows which hosts moacs disabled. The journal adds only each host's state, and since when.
"""

import math
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial, wraps
from typing import Concatenate, ParamSpec, TypeVar

import structlog

from adapters.cloud import Service
from adapters.errors import CloudError, Refused
from adapters.snapshot import Host
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts import masakari, network_agents, wrong_machine
from moacs_operator.execution.hosts.power import BY_HAND, HostPower
from moacs_operator.execution.hosts.power_offs import PowerOffs
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.hosts.switches import PowerFault, Switches
from moacs_operator.execution.states import HostState, state_in_nova
from moacs_operator.execution.writer import GuardedWriter, Halted
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.policy.cloud.holds import Hold, Holds, Kind
from moacs_operator.policy.reserve.disabled import IDLE, NO_HYPERVISOR, is_being_drained
from moacs_operator.policy.rules.power_cycles import cycles_of

log = structlog.get_logger()

_NO_BAR = (Kind.WOKEN, Kind.SHUTTING_DOWN, Kind.MAY_BE_SILENT, Kind.MAINTENANCE)
_SECONDS_FOR_POWERING_OFF = 10  # in one check, so that slow BMCs cannot delay a power-on

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def _locked(
    method: Callable[Concatenate["HostLifecycle", Arguments], Answer],
) -> Callable[Concatenate["HostLifecycle", Arguments], Answer]:
    @wraps(method)
    def call(hosts: "HostLifecycle", /, *args: Arguments.args, **named: Arguments.kwargs) -> Answer:
        with hosts.exclusively():
            return method(hosts, *args, **named)

    return call


class HostLifecycle:
    """A cycle and a reserve check may use it at the same time. Each method takes the lock."""

    def __init__(self, context: ReadContext, writer: GuardedWriter, records: HostRecords) -> None:
        self._context, self._writer, self._records = context, writer, records
        self._switches = switches = Switches(context, writer, records)
        self._offs = PowerOffs(context, records, switches)
        self._maintenance = masakari.Maintenance(context, writer, records)
        self._power = HostPower(context, writer, records, switches, self._offs, self._maintenance)
        self._lock = threading.RLock()
        self.is_retired = False
        self.error: CloudError | None = None  # the last error from Nova or Placement about a host

    def exclusively(self) -> AbstractContextManager[object]:
        """For a decision in several steps, between which no other thread may change a host."""
        return self._lock

    def retire(self, successor: "HostLifecycle | None") -> None:
        """After a reload. A cycle that still uses this object only finishes its migrations."""
        self.is_retired = True
        if successor:
            successor._lock = self._lock
            successor._records.take_over(self._records)

    @_locked
    def recall(self) -> Holds:
        """Returns the holds on hosts. Waits for a running reserve check to end."""
        self._records.recall()
        return self._records.holds

    @_locked
    def states(self, hosts: Collection[str]) -> dict[str, HostState]:
        """The states of these hosts, and of every host that moacs has disabled or drained."""
        records = self._records
        drained = {hold.subject: HostState.DRAINED for hold in records.holds.of_kind(Kind.DRAINED)}
        return {host: records.state(host) for host in (*hosts, *records.all)} | drained

    @_locked
    def on_their_way(self) -> set[str]:
        return set(filter(self.is_on_its_way, self._records.all))

    @_locked
    def in_maintenance(self) -> set[str]:
        return self._maintenance.hosts()

    @property
    def awaits_the_driver(self) -> bool:
        """A slow BMC has not yet answered a query from the last reserve check."""
        return bool(self._power.unanswered)

    @_locked
    def is_on_its_way(self, host: str) -> bool:
        state = self._records.state(host)
        if state == HostState.POWERING_ON:
            return self._power.is_booting(host)
        unproven = self._records.holds.get(Kind.HYPERVISOR_FAULT, host)
        return state == HostState.CONFIRMING and not unproven

    @_locked
    def can_wake_now(self, host: str) -> bool:
        is_stopping = self._records.state(host) == HostState.POWERING_OFF
        return not is_stopping and host not in self._offs.in_doubt()

    @_locked
    def follow(self, hosts: Collection[str]) -> dict[str, Service]:
        """Bring the records in line with the cloud, and check the results of earlier calls.

        Each of `hosts` that moacs disabled gets a record. Returns the services. They are read
        under the lock, because otherwise they could be older than another thread's change.
        """
        services = self._context.reader.services()
        if not self.is_retired:
            self._follow_all(services, hosts)
        return services

    def _follow_all(self, services: dict[str, Service], hosts: Collection[str]) -> None:
        records = self._records
        records.recall()
        records.confirm(services)
        for host in records.note_drained(services):
            if records.holds.get(Kind.MAINTENANCE, host):  # so moacs had powered it off
                self._offs.undo_if_down(host)
        for host in self._writer.take_refused_power_offs():
            self._offs.take_back(host)
        wrong_machine.look(records, services)
        unknown = (h for h in hosts if h not in records.all)
        new = (h for h in unknown if h in services and services[h].disabled_by_us)
        for host in sorted({*new, *records.all} - self._still_off(services)):
            with self._noting_failure(host):
                self._follow(host, services.get(host))
        if self._writer.has_power:
            self._offs.undo_the_due(services)
        self._maintenance.end_the_due(services)
        for fault in records.faults:
            with self._noting_failure(fault.subject):
                if fault.other != masakari.END and self._is_over(fault, services):
                    records.release(fault)

    @_locked
    def forget_removed(self, hosts: Collection[str]) -> None:
        """Their services were deleted from Nova, so nothing else would ever end their records."""
        for host in hosts:
            log.info("Forgetting a host that was removed from Nova", host=host)
            if host in self._maintenance.hosts() or self._records.state(host).may_be_off:
                self._maintenance.end(host)
            if host in self._records.all:
                self._context.energy.drop_inherited(host)
            self._records.set(host, HostState.IN_USE)
            for hold in self._context.journal.holds().on(host):
                if hold.kind != Kind.MAINTENANCE and hold.other != masakari.END:
                    self._records.release(hold)
            self._context.events.emit(Event(EventKind.HOST_REMOVED, host))

    @_locked
    def wake(self, host: str, service: Service, why: str, *, is_routine: bool = False) -> None:
        """A host that is still shutting down is left for a later call.

        It `is_routine` if it only follows demand, and no person waits for this host.
        """
        if not is_routine and (replacement := self._records.holds.get(Kind.REPLACEMENT, host)):
            self._records.release(replacement)
        if self._records.state(host) == HostState.IN_USE:  # its cell has only just come back
            self._records.set(host, HostState.DISABLED)
        state = self._records.state(host)
        if state in (HostState.POWERING_OFF, HostState.POWERING_ON, HostState.CONFIRMING):
            return
        log.info("Enabling", host=host, why=why)
        with self._noting_failure(host):
            self._rest_after_wake(host, why, is_routine=is_routine)
            # A host that was forced down may be fenced, and must not be powered on.
            if service.forced_down or (state.may_be_off and not self._writer.has_power):
                self._enable(host, why, needs_proof=False)
            elif state == HostState.DRAINING:
                self._enable(host, why, needs_proof=True)
            elif not self._writer.has_power or (
                state == HostState.DISABLED and service.up and self._power.seems_on(host)
            ):
                if service.up and (agent := network_agents.dead_agent(self._context, host)):
                    network_agents.raise_alarm(self._records, host, agent)
                else:
                    self._enable(host, why, needs_proof=True)
            else:
                self._power.power_on(host, service, why)

    @_locked
    def wake_those_ready(
        self, reasons: Mapping[str, str], *, is_routine: bool = False
    ) -> dict[str, str]:
        """Returns the hosts that are still shutting down, and so need a later call."""
        services = self._context.reader.services()
        # Even if retired, because the successor may have powered a host off.
        self._follow_all(services, reasons)
        later = {host: why for host, why in reasons.items() if not self.can_wake_now(host)}
        for host in sorted(reasons.keys() - later):
            if host in services and services[host].disabled_by_us:
                self.wake(host, services[host], reasons[host], is_routine=is_routine)
        return later

    @_locked
    def give_back(self, host: str, why: str) -> None:
        """Enable a host that was being emptied, and test that its libvirt still works.

        Nova disables a host that loses libvirt, but not if the host is disabled at that moment.
        """
        asked = self._context.config.reserve.confirm_seconds and self._writer.ask_for_report(host)
        self._writer.enable(host, why)
        if asked:
            self._records.set(host, HostState.IN_USE)
            self._records.set(host, HostState.DRAINING)
            self._records.set(host, HostState.CONFIRMING)

    @_locked
    def disable_the_unproven(self, hosts: Collection[str]) -> None:
        """Disable hosts with a hypervisor fault, once other hosts provide the reserve.

        Otherwise Nova would keep sending new servers to them.
        """
        records = self._records
        for fault in records.holds.of_kind(Kind.HYPERVISOR_FAULT):
            host = fault.subject
            if host in hosts and records.state(host) == HostState.CONFIRMING and records.recall():
                with suppress(Halted), self._noting_failure(host):
                    reason = IDLE if self._context.is_empty(host) else NO_HYPERVISOR
                    self._writer.disable(host, reason, urgent=True)
                    records.set(host, HostState.DISABLED)

    @_locked
    def power_off_the_due(
        self, services: dict[str, Service], hosts: Collection[str], allowed: Callable[[Host], bool]
    ) -> None:
        records, clock = self._records, self._context.clock
        self._power.unanswered.clear()
        began = clock.monotonic()
        barred = {h.subject for h in records.holds.all if h.kind not in _NO_BAR and not h.other}
        due = [
            host
            for host, record in records.all.items()
            if record.state == HostState.DISABLED
            and records.seconds_in_state(host) >= self._context.delays_of(host).off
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
                or self._offs.in_doubt()
                or clock.monotonic() > began + _SECONDS_FOR_POWERING_OFF
            ):
                return
            with suppress(Halted), self._noting_failure(host):
                try:
                    self._power.power_off(
                        host,
                        services,
                        allowed,
                        "it has been disabled for [power] off_delay_minutes",
                    )
                except PowerFault:
                    if records.state(host) == HostState.DISABLED:
                        records.set(host, HostState.DISABLED)  # it waits another delay

    @_locked
    def power_off_now(self, host: str, allowed: Callable[[Host], bool], why: str) -> bool:
        """For an operator, whatever the time of day. False if the call must be repeated."""
        if (state := self._records.state(host)) != HostState.DISABLED or self.is_retired:
            return state.may_be_off  # a check can get there first
        self._power.unanswered.clear()
        with suppress(PowerFault):
            services = self._context.reader.services()
            self._power.power_off(host, services, allowed, why, is_requested=True)
        return not self._power.unanswered

    @_locked
    def power_on_drained(self, host: str, why: str) -> bool:
        """The host stays disabled. False if the call must be repeated. May raise PowerFault."""
        on = self._switches.is_on(host)
        return bool(on) or (on is False and self._switches.turn_on(host, why))

    @_locked
    def expect_reboot(self, host: str) -> None:
        """Masakari would take the host for failed. The maintenance ends when it is enabled."""
        self._maintenance.begin(host, is_requested=True)

    @_locked
    def ask_the_off(self, services: dict[str, Service]) -> None:
        self._power.ask_the_off(services)

    def _still_off(self, services: dict[str, Service]) -> set[str]:
        """The hosts that are still powered off. Most hosts are, and they need no work."""
        return {
            host
            for host, record in (self._records.all.items() if self._writer.has_power else ())
            if record.state == HostState.OFF
            and (service := services.get(host))
            and not service.up
            and service.heartbeat == record.heartbeat
            and service.disabled_by_us
        }

    def _follow(self, host: str, service: Service | None) -> None:
        records, state = self._records, self._records.state(host)
        if not service:
            return  # its cell may be down
        if service.enabled:
            self._follow_enabled(host, service, state)
        elif not service.disabled_by_us:
            self._let_go(host, service)
        elif state.may_be_off:
            if self._power.follow(host, service):
                self._note_boot_time(host)
                self._enable(host, self._power.why_on(host), needs_proof=False)
        elif is_being_drained(service.disabled_reason):
            if state != HostState.DRAINING:
                records.set(host, HostState.IN_USE)
                records.set(host, HostState.DRAINING)
        elif state != HostState.DISABLED:
            records.set(host, HostState.DISABLED)
            if self._offs.is_unfinished(host):  # someone took it over, and gave it back
                records.set(host, HostState.POWERING_OFF)
                self._power.follow(host, service)

    def _follow_enabled(self, host: str, service: Service, state: HostState) -> None:
        if state == HostState.CONFIRMING:
            self._confirm(host)
            return
        if state != HostState.DRAINING:
            self._rest_after_wake(host, BY_HAND, is_routine=False)
        if not state.may_be_off or self._power.follow_enabled(host, service):
            self._let_go(host, service)

    def _let_go(self, host: str, service: Service) -> None:
        """Someone else has enabled or disabled it. moacs must still finish what it began."""
        state = self._records.state(host)
        if state.may_be_off:
            self._maintenance.remember(host)  # earlier releases did not record this
            seconds = self._context.config.power.timeout_minutes * 60
            wrong_machine.expect_silence(self._records, host, seconds)
        if state == HostState.POWERING_OFF:
            self._offs.undo_if_enabled(host)
        self._records.set(host, HostState.IN_USE)
        if not service.is_drained:  # which `note_drained` has announced
            self._records.announce(host, state_in_nova(service))

    def _enable(self, host: str, why: str, *, needs_proof: bool) -> None:
        """nova-compute needs libvirt to start, but it keeps running if libvirt stops."""
        self._rest_after_wake(host, why, is_routine=True)
        self._end_maintenance(host)
        may_ask = needs_proof and self._context.config.reserve.confirm_seconds > 0
        asked = may_ask and self._writer.ask_for_report(host)
        self._writer.enable(host, why)
        log.info("Enabled", host=host)
        if asked:
            self._records.set(host, HostState.CONFIRMING)
        else:
            self._count_as_woken(host)

    def _confirm(self, host: str) -> None:
        allowed = self._context.config.reserve.confirm_seconds
        if self._context.reader.has_reported(host):
            self._count_as_woken(host)
        elif self._records.seconds_in_state(host) > allowed and self.is_on_its_way(host):
            why = f"{host} was enabled, but its hypervisor did not report within {allowed:g} s"
            log.error("A host that was just enabled cannot run servers", host=host, why=why)
            self._records.hold(Kind.HYPERVISOR_FAULT, host, f"{why}. Check its libvirtd", None)

    def _count_as_woken(self, host: str) -> None:
        self._records.set(host, HostState.IN_USE)
        self._records.announce(host, HostState.IN_USE)
        self._context.events.emit(Event(EventKind.HOST_BACK, host))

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
        return bool(service and service.enabled and service.up and host not in self._records.all)

    def _end_maintenance(self, host: str) -> None:
        if self._writer.has_power or self._records.state(host).may_be_off:
            self._maintenance.end(host)

    def _rest_after_wake(self, host: str, why: str, *, is_routine: bool) -> None:
        """A hold that lasts longer already stays as it is."""
        records = self._records
        # A replacement shows no rise in demand, and is only useful if other hosts are disabled.
        is_replacement = records.holds.get(Kind.REPLACEMENT, host)
        follows_demand = is_routine and not is_replacement
        delays = self._context.delays_of(host) if follows_demand else self._context.config.delays()
        for kind, reason, seconds in (
            (Kind.WOKEN, why, 0 if is_replacement else delays.sleep),
            (Kind.HOST_COOLDOWN, "it was enabled recently", delays.host_cooldown),
        ):
            held = records.holds.get(kind, host)
            if seconds and not (held and (held.until or 0) > records.now() + seconds):
                records.hold(kind, host, reason, seconds)

    def _note_boot_time(self, host: str) -> None:
        if (seconds := self._power.take_boot_seconds(host)) is not None:
            self._context.backlog.write(
                partial(self._context.demand.set_boot_seconds, host, seconds)
            )

    @contextmanager
    def _noting_failure(self, host: str) -> Iterator[None]:
        """A failure on one host must not keep the other hosts disabled."""
        self._context.control.note_progress()
        try:
            yield
        except PowerFault:
            pass
        except CloudError as error:
            log.error("A host could not be enabled or powered off", host=host, error=str(error))
            self.error = self.error if isinstance(error, Refused) else error
