"""Records of the hosts that moacs disabled: in the journal, and in memory in case it fails."""

import threading
from collections.abc import Collection, Mapping, Set
from functools import partial

from msgspec.structs import replace

from adapters.clock import steady
from adapters.cloud import Service
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.states import HOST, HostState, changed, state_in_nova
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.store import HostRecord
from moacs_operator.policy.cloud.holds import Hold, Holds, Kind

FAULTS = (Kind.POWER_FAULT, Kind.HYPERVISOR_FAULT, Kind.AGENT_DOWN)
OF_HOSTS = (
    *FAULTS,
    Kind.HOST_QUARANTINE,
    Kind.NETWORK_FAULT,
    Kind.WOKEN,
    Kind.REPLACEMENT,
    Kind.HOST_COOLDOWN,
    Kind.SHUTTING_DOWN,
    Kind.UNDO_POWER_OFF,
    Kind.MAY_BE_SILENT,
    Kind.MAINTENANCE,
    Kind.DRAINED,
    Kind.WRONG_MACHINE,
    Kind.POWER_CYCLE,
    Kind.KEPT_ROOM,
)
_BETWEEN_CONFIRMATIONS_SECONDS = 300
_SKEW_SECONDS = 60  # between the machines of two daemons
_STATES = {state.value: state for state in HostState}


class HostRecords:
    """Thread-safe. `all` and `holds` are replaced on each change, so a reader has a stable copy."""

    def __init__(self, context: ReadContext, writer: GuardedWriter) -> None:
        self._writer, self._journal, self._clock = writer, context.journal, context.clock
        self._backlog, self._events, self._energy = context.backlog, context.events, context.energy
        self._lock = threading.RLock()  # so that a change is not lost while the journal is read
        self.now = steady(self._clock)  # on the scale of the records, as they were last read
        self.all: Mapping[str, HostRecord] = {}
        self.holds = Holds()
        self._at_first: Set[Hold] | None = None
        self._confirmed: tuple[dict[str, str] | None, float] = None, 0

    def __contains__(self, host: str) -> bool:
        return host in self.all

    def names(self) -> Set[str]:
        return self.all.keys()

    def take_over(self, earlier: "HostRecords") -> None:
        """After a reload, in case the journal does not work."""
        self.all, self.holds = earlier.all, earlier.holds

    def state(self, host: str) -> HostState:
        record = self.all.get(host)
        return _STATES[record.state] if record else HostState.IN_USE

    def states(self) -> dict[str, str]:
        return {host: record.state for host, record in self.all.items()}

    def that_may_be_off(self) -> set[str]:
        return {host for host in self.all if self.state(host).may_be_off}

    def being_emptied(self) -> set[str]:
        return {host for host in self.all if self.state(host) == HostState.DRAINING}

    def seconds_in_state(self, host: str) -> float:
        return self.now() - self.all[host].since

    @property
    def faults(self) -> list[Hold]:
        return [hold for hold in self.holds.all if hold.kind in FAULTS]

    @property
    def new_faults(self) -> list[Hold]:
        """The faults that were raised, or raised again, since this process started."""
        alarms = (*self.faults, *self.holds.of_kind(Kind.WRONG_MACHINE))
        return [hold for hold in alarms if hold not in (self._at_first or ())]

    def recall(self) -> bool:
        """False if the journal does not work. Then the records in memory are used."""
        self._journal.follow_clock()

        def read() -> None:
            self.all, self.holds = self._journal.hosts(), self._journal.holds(*OF_HOSTS)
            self.now = steady(self._clock)
            self._at_first = set(self.holds.all) if self._at_first is None else self._at_first

        with self._lock:
            is_read, now = self._backlog.read(read), self.now()
            if not is_read:
                self.holds = Holds(hold for hold in self.holds.all if (hold.until or now) >= now)
                return False
            for record in [r for r in self.all.values() if r.since > now + _SKEW_SECONDS]:
                self._store(replace(record, since=now))  # the clock was set back unnoticed
            return True

    def next(self, host: str, state: HostState, heartbeat: str | None = None) -> HostRecord:
        """Raises ValueError if the host cannot change from its current state to `state`."""
        return HostRecord(host, changed(HOST, self.state(host), state), self.now(), heartbeat)

    def set(self, host: str, state: HostState, heartbeat: str | None = None) -> None:
        self._writer.require_lock()
        with self._lock:
            record = self.next(host, state, heartbeat)
            if state == HostState.IN_USE:  # only the caller knows what the host has become
                rest = dict(self.all)
                rest.pop(host, None)
                self.all = rest
                self._backlog.write(partial(self._journal.set_host, host, None, self.now()))
            else:
                self._store(record)

    def adopt(self, record: HostRecord) -> None:
        """Remember a record that the journal has already."""
        with self._lock:
            before, self.all = self.all.get(record.host), {**self.all, record.host: record}
            if not before or before.state != record.state:
                self.announce(record.host, _STATES[record.state])

    def announce(self, host: str, state: HostState) -> None:
        self._events.emit(Event(EventKind.HOST_STATE, host, state.in_words, state.label))

    def note_heartbeat(self, host: str, heartbeat: str | None) -> None:
        with self._lock:
            self._store(replace(self.all[host], heartbeat=heartbeat))

    def _store(self, record: HostRecord) -> None:
        self._backlog.write(partial(self._journal.set_host, record.host, record, self.now()))
        self.adopt(record)

    def confirm(self, services: dict[str, Service]) -> None:
        """For the savings, record the hosts that are still as moacs left them. Call this first."""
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
            self._backlog.write(partial(self._energy.confirm, states, self.now()))

    def prove_off(self, hosts: Collection[str]) -> None:
        self._backlog.write(partial(self._energy.prove_off, hosts, self.now()))

    def doubt_off(self, host: str, *, unless_new: bool = False) -> None:
        self._backlog.write(partial(self._energy.doubt, host, unless_new=unless_new))

    def has_reported(self, host: str, service: Service) -> bool:
        """Needs a new heartbeat, because Nova shows a service as up for a minute after it stops."""
        return service.up and service.heartbeat != self.all[host].heartbeat

    def note_drained(self, services: dict[str, Service]) -> list[str]:
        """Record drained hosts for `moacs status`. Returns the drained hosts now enabled again."""
        known = {hold.subject: hold for hold in self.holds.of_kind(Kind.DRAINED)}
        for host, service in services.items():
            hold, reason = known.get(host), service.disabled_reason or ""
            if service.is_drained and not (hold and hold.reason == reason):
                self.hold(Kind.DRAINED, host, reason, None)
                if not hold:
                    self.announce(host, HostState.DRAINED)
            elif hold and not service.is_drained:
                self.release(hold)
                if not service.disabled_by_us:
                    self.announce(host, state_in_nova(service))
        return [host for host in known if host in services and services[host].enabled]

    def hold(self, kind: Kind, host: str, why: str, seconds: float | None, other: str = "") -> None:
        hold = Hold(kind, host, why, None if seconds is None else self.now() + seconds, other)
        with self._lock:
            self._backlog.write(partial(self._journal.hold, hold))
            self.holds = Holds((*self.holds.all, hold))

    def release(self, hold: Hold) -> None:
        with self._lock:
            self._backlog.write(partial(self._journal.release, [hold]))
            self.holds = Holds(other for other in self.holds.all if other != hold)
