"""What we remember of the hosts that we disabled: in the journal, and in memory if that fails."""

from collections.abc import Collection, Set
from functools import partial

from msgspec.structs import replace

from adapters.clock import steady
from adapters.cloud import Service
from moacs_operator.execution.states import HOST, HostState, changed
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.journal.store import HostRecord
from moacs_operator.policy.cloud.holds import Hold, Holds, Kind

FAULTS = (Kind.POWER_FAULT, Kind.HYPERVISOR_FAULT, Kind.AGENT_DOWN)
OF_HOSTS = (
    *FAULTS,
    Kind.HOST_QUARANTINE,
    Kind.NETWORK_FAULT,
    Kind.WOKEN,
    Kind.HOST_COOLDOWN,
    Kind.SHUTTING_DOWN,
    Kind.UNDO_POWER_OFF,
    Kind.MAY_BE_SILENT,
    Kind.MAINTENANCE,
    Kind.DRAINED,
    Kind.WRONG_MACHINE,
    Kind.POWER_CYCLE,
)
_BETWEEN_CONFIRMATIONS_SECONDS = 300
_SKEW_SECONDS = 60  # between the machines of two daemons
_STATES = {state.value: state for state in HostState}


class HostRecords:
    def __init__(self, writer: GuardedWriter) -> None:
        self._writer, self._journal, self._clock = (
            writer,
            writer.context.journal,
            writer.context.clock,
        )
        self.now = steady(self._clock)  # on the scale of the records, as they were last read
        self.all: dict[str, HostRecord] = {}
        self.holds = Holds()
        self._at_first: Set[Hold] | None = None
        self._confirmed: tuple[dict[str, str] | None, float] = None, 0

    def state(self, host: str) -> HostState:
        return _STATES[self.all[host].state] if host in self.all else HostState.IN_USE

    def states(self) -> dict[str, str]:
        return {host: record.state for host, record in self.all.items()}

    def that_may_be_off(self) -> set[str]:
        return {host for host in self.all if self.state(host).may_be_off}

    def seconds_in_state(self, host: str) -> float:
        return self.now() - self.all[host].since

    @property
    def faults(self) -> list[Hold]:
        return [hold for hold in self.holds.all if hold.kind in FAULTS]

    @property
    def new_faults(self) -> list[Hold]:
        """Those that have come, or come again, since this process began."""
        alarms = (*self.faults, *self.holds.of_kind(Kind.WRONG_MACHINE))
        return [hold for hold in alarms if hold not in (self._at_first or ())]

    def recall(self) -> bool:
        """False if the journal does not work. Then we go by what we remember."""
        self._journal.follow_clock()

        def read() -> None:
            self.all, self.holds = self._journal.hosts(), self._journal.holds(*OF_HOSTS)
            self.now = steady(self._clock)
            self._at_first = set(self.holds.all) if self._at_first is None else self._at_first

        if self._journal.backlog.read(read):
            for record in [r for r in self.all.values() if r.since > self.now() + _SKEW_SECONDS]:
                self._store(replace(record, since=self.now()))  # the clock went back unseen
            return True
        now = self.now()
        self.holds = Holds(hold for hold in self.holds.all if (hold.until or now) >= now)
        return False

    def next(self, host: str, state: HostState, heartbeat: str | None = None) -> HostRecord:
        """Raises ValueError if the host cannot go there from where it is."""
        return HostRecord(host, changed(HOST, self.state(host), state), self.now(), heartbeat)

    def set(self, host: str, state: HostState, heartbeat: str | None = None) -> None:
        self._writer.require_lock()
        self.all[host] = self.next(host, state, heartbeat)
        if state == HostState.IN_USE:
            del self.all[host]
        self._journal.backlog.write(
            partial(self._journal.set_host, host, self.all.get(host), self.now())
        )

    def note_heartbeat(self, host: str, heartbeat: str | None) -> None:
        self._store(replace(self.all[host], heartbeat=heartbeat))

    def _store(self, record: HostRecord) -> None:
        self.all[host := record.host] = record
        self._journal.backlog.write(partial(self._journal.set_host, host, record, self.now()))

    def confirm(self, services: dict[str, Service]) -> None:
        """For the savings: which hosts Nova still shows as we left them. Call before any change."""
        states = {
            host: record.state
            for host, record in self.all.items()
            if (service := services.get(host))
            and service.disabled_by_us
            and not (record.state == HostState.OFF and self.has_reported(host, service))
        }
        (last, at), now = self._confirmed, self._clock.monotonic()
        if states != last or (self.all and now >= at + _BETWEEN_CONFIRMATIONS_SECONDS):
            self._confirmed = states, now
            self._journal.backlog.write(partial(self._journal.energy.confirm, states, self.now()))

    def prove_off(self, hosts: Collection[str]) -> None:
        self._journal.backlog.write(partial(self._journal.energy.prove_off, hosts, self.now()))

    def doubt_off(self, host: str, *, unless_new: bool = False) -> None:
        self._journal.backlog.write(
            partial(self._journal.energy.doubt, host, unless_new=unless_new)
        )

    def has_reported(self, host: str, service: Service) -> bool:
        """Nova calls a service "up" for a minute after it falls silent, so it must be a new one."""
        return service.up and service.heartbeat != self.all[host].heartbeat

    def note_drained(self, services: dict[str, Service]) -> list[str]:
        """For `moacs status`, which does not ask the cloud. Returns those enabled since."""
        known = {hold.subject: hold for hold in self.holds.of_kind(Kind.DRAINED)}
        for host, service in services.items():
            hold, reason = known.get(host), service.disabled_reason or ""
            if service.is_drained and not (hold and hold.reason == reason):
                self.hold(Kind.DRAINED, host, reason, None)
            elif hold and not service.is_drained:
                self.release(hold)
        return [host for host in known if host in services and services[host].enabled]

    def hold(self, kind: Kind, host: str, why: str, seconds: float | None, other: str = "") -> None:
        hold = Hold(kind, host, why, None if seconds is None else self.now() + seconds, other)
        self._journal.backlog.write(partial(self._journal.hold, hold))
        self.holds = Holds((*self.holds.all, hold))

    def release(self, hold: Hold) -> None:
        self._journal.backlog.write(partial(self._journal.release, [hold]))
        self.holds = Holds(other for other in self.holds.all if other != hold)
