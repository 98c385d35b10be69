"""The fake cloud's model. It is a Reader, a Writer and a Power switch.

It implements Nova's rules separately from the product, so that the two do not share a mistake.
tests/contract compares it with real Nova.
"""

import heapq
import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from typing import Literal

from msgspec.structs import replace

from adapters.clock import Clock
from adapters.cloud import (
    COLD,
    ENDED,
    IN_TRANSIT,
    LIVE,
    REPORT_TRAIT,
    RESIZE,
    Changes,
    CopyProgress,
    Flavor,
    Lifetime,
    Migration,
    Past,
    RefusedBoot,
    Service,
    Whereabouts,
    flavors_in_use,
)
from adapters.errors import HostNotFound, Refused, Unavailable
from adapters.fake.dependencies import COMPUTE, LIBVIRT, NETWORK, Dependencies
from adapters.fake.disks import Disks
from adapters.fake.lifetimes import LONG_AGO, Lifetimes
from adapters.fake.migration import LiveMigrations, Record
from adapters.fake.numa import Nodes
from adapters.fake.resize import Resizes
from adapters.snapshot import DISK_GB, MEMORY_MB, VCPU, Host, Resources, Server, Snapshot, Use

SERVICE_DOWN_SECONDS = 60  # Nova reports a service as "up" for this long after its last report
_HEARTBEAT_SECONDS = 10
_MOST_CHANGES = 10_000
_NO_LIBVIRT = "AUTO: Connection to libvirt lost"
_UNMEASURED = dict.fromkeys(Use.__struct_fields__)


@dataclass
class Fault:
    """How a server's migrations go wrong.

    precheck  the destination refuses before anything starts
    rollback  the copy fails, and Nova rolls back
    error     the driver fails: ERROR on the source
    post      the clean-up fails: ERROR on the destination
    stuck     the copy is so slow that it never ends by itself
    busy      the guest changes its memory faster than it is copied

    A failed cold migration leaves ERROR on the source, except for `rollback`, which fails before
    the copy begins. A stuck cold migration ends after a long time.
    """

    kind: Literal["precheck", "rollback", "error", "post", "stuck", "busy"]
    destination: str | None = None
    times: float = float("inf")


class FakeCloud:
    def __init__(self, snapshot: Snapshot, clock: Clock, migrate_seconds: float = 1.0) -> None:
        self.clock = clock
        self.migrate_seconds: Callable[[Server], float] = lambda _: migrate_seconds
        self.boot_seconds, self.shutdown_seconds = 180.0, 0.0
        self.update_seconds = 60.0  # between nova-compute's resource updates
        self.hosts = {host.name: replace(host, leaked={}, **_UNMEASURED) for host in snapshot.hosts}
        self.groups = list(snapshot.server_groups)
        self.aggregate_metadata = dict(snapshot.aggregate_metadata)
        self.servers: dict[str, Server] = {}
        self.unused_flavors: list[Server] = []  # each as a server that has it
        self.residents: dict[str, dict[str, None]] = {name: {} for name in self.hosts}
        self.allocations: dict[str, dict[str, Resources]] = {name: {} for name in self.hosts}
        self.free = {name: host.capacity() for name, host in self.hosts.items()}
        self.cores_busy: dict[str, float] = {}
        self.faults: dict[str, Fault] = {}
        self.off_since: dict[str, float] = {}  # hosts whose nova-compute does not report
        self.powered_off: set[str] = set()
        self.wired_to: dict[str, str] = {}  # the machine that a host's BMC really switches
        self.cell_of: dict[str, str] = {}  # of the hosts outside the first cell
        self.never_boots: set[str] = set()
        self.killed: dict[tuple[str, str], float] = {}  # since when, by host and service
        self.ports_down: set[str] = set()  # these servers' ports
        # The real host of a server that Nova shows elsewhere.
        self.runs_elsewhere: dict[str, str] = {}
        self.tenant_faults: Counter[str] = Counter()  # which Nova has added to each server
        self.records: dict[str, list[Record]] = defaultdict(list)
        self.writes: list[tuple[str, ...]] = []
        self.in_maintenance: set[str] = set()  # in Masakari
        self._changed: deque[tuple[float, str, RefusedBoot | None]] = deque(maxlen=_MOST_CHANGES)
        self.lifetimes = Lifetimes()
        self._asked_to_report: set[str] = set()
        self.rebooted: set[str] = set()  # by a cold migration
        self.disks, self.dependencies = Disks(), Dependencies(self, snapshot)
        self._live, self._resizes, self._nodes = LiveMigrations(self), Resizes(self), Nodes()
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._numbers = itertools.count(1)
        self._started = self._time = clock.now()
        for host in snapshot.hosts:
            for consumer, amounts in host.leaked.items():
                self.allocate(host.name, consumer, amounts)
        for server in snapshot.servers:
            self.add_server(server)
            self.lifetimes.begin(server, LONG_AGO)
        for host in snapshot.hosts:
            self.disks.begin(host, self.allocations[host.name].values())
        self._changed.clear()

    # What tenants, operators and time do.

    def add_server(self, server: Server) -> None:
        self.cores_busy[server.id] = server.vcpus if server.cpu_used is None else server.cpu_used
        self.servers[server.id] = replace(server, volume_fault=None, **_UNMEASURED)
        self.residents[server.host][server.id] = None
        self.allocate(server.host, server.id, server.allocation())
        self._nodes.claim(server, self.hosts[server.host])
        self.lifetimes.begin(self.servers[server.id], self._time)
        self._changed.append((self._time, server.id, None))

    def refuse(self, boot: RefusedBoot) -> None:
        """The scheduler found no host for it."""
        self._changed.append((self._time, boot.server.id, boot))

    def delete_server(self, server: str) -> None:
        """During a migration, this orphans an allocation, as Nova does without a rollback."""
        self.lifetimes.end(self.servers[server], self._time)
        host = self.servers.pop(server).host
        del self.residents[host][server], self.cores_busy[server]
        for record in self.records.pop(server, ()):
            if record.status in ENDED:
                continue
            if record.kind == LIVE:
                self._live.end(record, "cancelled")
            else:  # Nova confirms or undoes it first
                record.status = "error"
                self.leave_source(record)
            self.release(record.target, server)
            self._nodes.release(server, record.target)
        self._nodes.release(server, host)
        self.release(host, server)
        self._changed.append((self._time, server, None))
        self.ports_down.discard(server)
        self.runs_elsewhere.pop(server, None)

    def resize(self, server: str, destination: str) -> None:
        """A tenant's resize, which keeps the size here. `confirm` or `revert` ends it."""
        self._begin(server, destination, RESIZE)

    def revert(self, server: str) -> None:
        self.advance()
        self._resizes.revert(server)

    def finish_copy(self, server: str) -> None:
        """At once, even if it was stuck."""
        self.advance()
        record = self.records[server][-1]
        record.fault = None
        self._live.finish(record)

    def kill(self, host: str, service: str) -> None:
        """Kill `nova-compute`, `libvirtd`, `neutron-agent` or `cinder-volume`. Servers run on."""
        self.advance()
        self.killed.setdefault((host, service), self._time)
        if service == COMPUTE:
            self.off_since.setdefault(host, self._time)
        elif service == LIBVIRT:
            # nova-compute does this once, and never on a later enabling.
            if self.hosts[host].enabled and host not in self.off_since:
                self.change_host(host, enabled=False, disabled_reason=_NO_LIBVIRT)
            self._live.lose_libvirt(host)

    def start(self, host: str, service: str) -> None:
        self.advance()
        if self.killed.pop((host, service), None) is None:
            return
        if service == COMPUTE and host not in self.powered_off:
            self.off_since.pop(host, None)
            self._live.restart_compute(host)
        elif service == LIBVIRT and self.hosts[host].disabled_reason == _NO_LIBVIRT:
            self.change_host(host, enabled=True, disabled_reason=None)
        elif service == NETWORK:
            self.ports_down -= self.residents[host].keys()

    def change_server(self, server: str, **fields: object) -> None:
        self.servers[server] = replace(self.servers[server], **fields)
        self._changed.append((self._time, server, None))

    def change_host(self, host: str, **fields: object) -> None:
        self.hosts[host] = replace(self.hosts[host], **fields)

    def remove_host(self, host: str) -> None:
        """Nova deletes the service only of a host that has no server."""
        for table in (self.hosts, self.residents, self.allocations, self.free):
            del table[host]

    def add_host(self, host: Host) -> None:
        self.hosts[host.name], self.free[host.name] = host, host.capacity()
        self.residents[host.name], self.allocations[host.name] = {}, {}
        self.disks.begin(host, ())

    def allocate(self, host: str, consumer: str, amounts: Resources) -> None:
        self.allocations[host][consumer] = amounts
        self._charge(host, amounts, -1)

    def release(self, host: str, consumer: str) -> None:
        self._charge(host, self.allocations[host].pop(consumer, {}), +1)

    def claim(self, record: Record) -> None:
        """The server gets the destination's allocation, and the migration gets the source's."""
        server, record.claimed = self.servers[record.server], True
        self.release(record.source, server.id)
        self.allocate(record.source, f"migration-{record.id}", server.allocation())
        self.allocate(record.target, server.id, server.allocation())
        self._nodes.claim(server, self.hosts[record.target])

    def undo_claim(self, record: Record) -> None:
        self.release(record.target, record.server)
        self.release(record.source, f"migration-{record.id}")
        self.allocate(record.source, record.server, self.servers[record.server].allocation())
        self._nodes.release(record.server, record.target)
        self.change_server(record.server, status=record.resume, task=None)

    def leave_source(self, record: Record) -> None:
        self.release(record.source, f"migration-{record.id}")
        self._nodes.release(record.server, record.source)

    def relocate(self, server: str, host: str) -> None:
        self.disks.move(self.servers[server], host)
        del self.residents[self.servers[server].host][server]
        self.residents[host][server] = None
        self.change_server(server, host=host)

    def after(self, seconds: float, event: Callable[[], object]) -> None:
        heapq.heappush(self._events, (self._time + seconds, next(self._numbers), event))

    def advance(self) -> None:
        """Let everything happen that is due. Each call does this first."""
        now = self.clock.now()
        while self._events and self._events[0][0] <= now:
            self._time, _, event = heapq.heappop(self._events)
            event()
        self._time = now

    def is_up(self, name: str) -> bool:
        host, silent = self.hosts[name], self._time - self.off_since.get(name, self._time)
        return host.up and not host.forced_down and silent < SERVICE_DOWN_SECONDS

    @property
    def now(self) -> float:
        """While an event happens, this is the event's time."""
        return self._time

    def runs_on(self, server: str) -> str:
        """Where the server really runs, which no API shows."""
        self.advance()
        return self.runs_elsewhere.get(server, self.servers[server].host)

    def host_as_shown(self, name: str) -> Host:
        host = self.hosts[name]
        return replace(
            host,
            up=self.is_up(name),
            leaked=self._leaked(name),
            dead_agent=self.dependencies.dead_agent(name),
            disk_available_gb=self.disks.available_gb(host, self.allocations[name].values()),
        )

    def accepts(self, server: Server, name: str) -> bool:
        """Would Nova's scheduler put this server there?"""
        host = self.hosts[name]
        if not host.enabled or not self.is_up(name):
            return False
        for resource, amount in server.allocation().items():
            free = self.free[name].get(resource, amount if resource == DISK_GB else 0)
            if amount and amount > min(free, host.max_unit.get(resource, amount)):
                return False
        if self._nodes.free_for(server, host) is None:
            return False
        traits = set(host.traits)
        if not traits >= set(server.required_traits) or traits & set(server.forbidden_traits):
            return False
        for group in (group for group in self.groups if server.id in group.members):
            others = Counter(
                self.servers[m].host for m in group.members if m != server.id and m in self.servers
            )
            if group.policy == "anti-affinity" and others[name] >= group.max_server_per_host:
                return False
            if group.policy == "affinity" and others and name not in others:
                return False
        return True

    # Reader.

    def snapshot(self, hosts: Collection[str] | None = None) -> Snapshot:
        self.advance()
        names = [name for name in (self.hosts if hosts is None else hosts) if name in self.hosts]
        names = sorted({name for name in names if self.hosts[name].hypervisor_type != "ironic"})
        return Snapshot(
            hosts=tuple(map(self.host_as_shown, names)),
            servers=self._as_shown(id_ for name in names for id_ in self.residents[name]),
            server_groups=tuple(
                replace(group, members=tuple(m for m in group.members if m in self.servers))
                for group in self.groups
            ),
            aggregate_metadata=self.aggregate_metadata,
        )

    def flavors(self) -> list[Flavor]:
        self.advance()
        return flavors_in_use([*self.servers.values(), *self.unused_flavors])

    def services(self) -> dict[str, Service]:
        self.advance()
        return {name: self._service(name) for name in self.hosts}

    def service(self, host: str) -> Service | None:
        self.advance()
        return self._service(host) if host in self.hosts else None

    def removed_hosts(self, hosts: Collection[str]) -> set[str]:
        self.advance()
        return set(hosts) - self.hosts.keys()

    def other_services(self, host: str) -> tuple[str, ...]:
        return self.hosts[host].services

    def dead_agents(self, hosts: Collection[str]) -> dict[str, str]:
        self.advance()
        return {host: agent for host in hosts if (agent := self.dependencies.dead_agent(host))}

    def has_reported(self, host: str) -> bool:
        self.advance()
        return REPORT_TRAIT in self.hosts[host].traits

    def free_capacity(self, hosts: Collection[str] | None = None) -> dict[str, Resources]:
        self.advance()
        names = self.free if hosts is None else self.free.keys() & hosts
        other = MEMORY_MB if hosts is None else VCPU
        left = ((name, self.free[name]) for name in names)
        return {name: dict(free) for name, free in left if free[MEMORY_MB] > 0 or free[other] > 0}

    def changes(self, since: float) -> Changes:
        self.advance()
        recent = list(itertools.takewhile(lambda each: each[0] >= since, reversed(self._changed)))
        hosts = {id_: s.host if (s := self.servers.get(id_)) else None for _, id_, _ in recent}
        moving = (
            id_ for id_, host in hosts.items() if host and self.servers[id_].status in IN_TRANSIT
        )
        return Changes(hosts, tuple(boot for _, _, boot in recent if boot), frozenset(moving))

    def past(self, since: float) -> Past:
        self.advance()
        lives = self.lifetimes.since(since)
        return Past(
            tuple(x if x.ended else Lifetime(self.servers[x.server.id], x.started) for x in lives),
            since,
        )

    def whereabouts(self, server: str) -> Whereabouts | None:
        self.advance()
        found = self.servers.get(server)
        return Whereabouts(found.host, found.status, found.task) if found else None

    def migrations(self, server: str) -> list[Migration]:
        self.advance()
        return [
            Migration(
                record.id, record.status, record.target if record.claimed else None, record.kind
            )
            for record in self.records.get(server, ())
        ]

    def copy_progress(self, server: str, migration: int) -> CopyProgress | None:
        self.advance()
        running = (r for r in self.records.get(server, ()) if r.status == "running")
        return next((self._live.progress(r) for r in running if r.id == migration), None)

    def allocated_on(self, server: str) -> set[str]:
        self.advance()
        return {name for name, held in self.allocations.items() if server in held}

    def ports(self, server: str) -> dict[str, bool]:
        self.advance()
        if not (found := self.servers.get(server)):
            return {}
        return {f"port-{server}": server not in self.ports_down and found.status != "SHUTOFF"}

    def failure_reason(self, server: str, request: str) -> str | None:
        records = self.records.get(server, ())
        return next((r.reason for r in records if f"req-{r.id}" == request), None)

    def cpu_seconds(self, server: str) -> float | None:
        found = self.whereabouts(server)
        if not found or found.status not in ("ACTIVE", "MIGRATING"):
            return None
        if (found.host, LIBVIRT) in self.killed:
            self.tenant_faults[server] += 1
            raise Unavailable("Unexpected API Error: HypervisorUnavailable")
        return self.cores_busy[server] * (self.clock.now() - self._started)

    # Writer.

    def migrate(self, server: str, destination: str) -> str:
        self._write("migrate", server, destination)
        return self._begin(server, destination, LIVE)

    def migrate_cold(self, server: str, destination: str) -> str:
        self._write("migrate_cold", server, destination)
        return self._begin(server, destination, COLD)

    def confirm(self, server: str) -> None:
        self._write("confirm", server)
        self._resizes.confirm(server)

    def abort(self, server: str, migration: int) -> None:
        self._write("abort", server)
        self._live.abort(self._in_state(server, migration, "queued", "running"))

    def force_complete(self, server: str, migration: int) -> None:
        self._write("force_complete", server)
        record = self._in_state(server, migration, "running")
        if record.resume == "PAUSED":
            raise Refused(f"Cannot 'force_complete' instance {server} while it is paused")
        self.finish_copy(server)

    def disable(self, host: str, reason: str) -> None:
        self._write("disable", host)
        self.change_host(host, enabled=False, disabled_reason=reason)

    def enable(self, host: str) -> None:
        self._write("enable", host)
        self.change_host(host, enabled=True, disabled_reason=None)

    def ask_for_report(self, host: str) -> bool:
        if not self.has_reported(host):
            return host in self._asked_to_report
        self._asked_to_report.add(host)
        self._write("ask_for_report", host)
        traits = self.hosts[host].traits
        self.change_host(host, traits=tuple(t for t in traits if t != REPORT_TRAIT))

        def update() -> None:
            if (host, LIBVIRT) in self.killed or host in self.off_since:
                self.after(self.update_seconds, update)
            else:
                self.change_host(host, traits=traits)

        self.after(self.update_seconds, update)
        return True

    def set_maintenance(self, host: str, *, on: bool) -> None:
        (self.in_maintenance.add if on else self.in_maintenance.discard)(host)

    def mark(self, host: str, mark: str) -> None:
        self._write("mark", host, mark)
        self.change_host(host, marks=tuple(sorted({*self.hosts[host].marks, mark})))

    def unmark(self, host: str, mark: str) -> None:
        self._write("unmark", host, mark)
        self.change_host(host, marks=tuple(m for m in self.hosts[host].marks if m != mark))

    # Power.

    def is_on(self, host: str) -> bool | None:
        self.advance()
        return self.wired_to.get(host, host) not in self.powered_off

    def turn_on(self, host: str) -> None:
        self._write("turn_on", host)
        host = self.wired_to.get(host, host)
        self.powered_off.discard(host)

        def booted() -> None:
            # nova-compute does not start without libvirt.
            broken = {(host, COMPUTE), (host, LIBVIRT)} & self.killed.keys()
            if not broken and host not in self.powered_off | self.never_boots:
                self.off_since.pop(host, None)
                self.dependencies.note_boot(host)

        self.after(self.boot_seconds, booted)

    def turn_off(self, host: str) -> None:
        self._write("turn_off", host)
        host = self.wired_to.get(host, host)
        self.off_since.setdefault(host, self._time)
        if self.shutdown_seconds:
            self.after(self.shutdown_seconds, lambda: self.powered_off.add(host))
        else:
            self.powered_off.add(host)

    def _begin(self, server: str, destination: str, kind: str) -> str:
        found, is_live = self.servers.get(server), kind == LIVE
        if not found:
            raise Refused(f"Instance {server} could not be found.")
        if found.status not in ("ACTIVE", "PAUSED" if is_live else "SHUTOFF") or found.task:
            raise Refused(f"Cannot start a {kind} of instance {server} while it is {found.status}")
        is_near = self.cell_of.get(destination) == self.cell_of.get(found.host)
        if destination not in self.hosts or not is_near:
            raise HostNotFound(f"Compute host {destination} could not be found.")
        if not is_live and (destination == found.host or not self.is_up(found.host)):
            raise Refused(f"Cannot migrate from {found.host} to {destination}.")
        record = Record(
            next(self._numbers), server, found.host, destination, resume=found.status, kind=kind
        )
        fault = self.faults.get(server)
        if fault and fault.times > 0 and fault.destination in (None, destination):
            record.fault, fault.times = fault.kind, fault.times - 1
        if (kind, found.status) == (COLD, "ACTIVE"):
            self.rebooted.add(server)
        status, task = ("MIGRATING", "migrating") if is_live else ("RESIZE", "resize_prep")
        self.change_server(server, status=status, task=task)
        # The record and the claim come a moment after the answer.
        schedule = (self._live if is_live else self._resizes).schedule
        self.after(min(0.1, self.migrate_seconds(found)), lambda: schedule(record))
        return f"req-{record.id}"

    def _as_shown(self, servers: Iterable[str]) -> tuple[Server, ...]:
        found = map(self.servers.__getitem__, servers)
        if self.dependencies.is_volume_service_shown_up():
            return tuple(found)
        return tuple(replace(s, volume_fault=self.dependencies.volume_fault(s.id)) for s in found)

    def _service(self, name: str) -> Service:
        host, up = self.hosts[name], self.is_up(name)
        heartbeat = _time_of_report(self.off_since.get(name, self._time) // _HEARTBEAT_SECONDS)
        return Service(host.enabled, host.disabled_reason, up, host.forced_down, heartbeat)

    def _in_state(self, server: str, migration: int, *states: str) -> Record:
        for record in self.records.get(server, ()):
            if record.id == migration and record.status in states:
                return record
        raise Refused(f"Migration {migration} of instance {server} is not in progress.")

    def _write(self, *call: str) -> None:
        self.advance()
        self.writes.append(call)

    def _leaked(self, host: str) -> dict[str, Resources]:
        held = self.allocations[host]
        return {consumer: held[consumer] for consumer in sorted(held.keys() - self.residents[host])}

    def _charge(self, host: str, amounts: Resources, sign: int) -> None:
        free = self.free[host]
        for resource, amount in amounts.items():
            if resource in free:
                free[resource] += sign * amount


@lru_cache(maxsize=4096)
def _time_of_report(number: float) -> str:
    return f"{datetime.fromtimestamp(number * _HEARTBEAT_SECONDS, UTC):%Y-%m-%dT%H:%M:%S.%f}"
