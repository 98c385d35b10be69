"""The fake cloud with tenants, a scheduler and meters."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from msgspec.structs import replace

from adapters.clock import SimulatedClock
from adapters.cloud import RefusedBoot
from adapters.errors import InputError
from adapters.fake.cloud import FakeCloud
from adapters.fake.lifetimes import LONG_AGO
from adapters.snapshot import DRAINING, HOT, MEMORY_MB, VCPU, Host, Resources, Server, Snapshot
from moacs_operator.config.options import Config
from moacs_operator.policy.cloud.energy import EnergyModel
from moacs_operator.simulation.usage import filled
from moacs_operator.simulation.workload import Floats, Workload
from solver.least_watts import cheapest_cover

TICK_SECONDS = 60
SET_UP_SECONDS = 10  # of a migration, besides the copy
FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 60, 3600  # after NoValidHost; the wait doubles


@dataclass(frozen=True, kw_only=True)
class Setup:
    hosts: int | None = None
    host_cores: int = 64
    host_memory_gb: int = 256
    cpu_ratio: float = 4
    boot_seconds: float = 480
    shutdown_seconds: float = 60
    copy_seconds: float = 1
    from_hour: float = 0
    to_hour: float | None = None
    plugin: bool = True
    snapshot: Snapshot | None = None  # replaces the identical hosts

    @property
    def capacity(self) -> Floats:
        return np.array(
            [max(1, int(self.host_cores * self.cpu_ratio)), self.host_memory_gb * 1024.0]
        )

    def cloud_for(self, workload: Workload) -> Snapshot:
        """Servers are named by their rows. Every host that moacs disabled is enabled again."""
        if not (cloud := self.snapshot):
            model = Host(
                name="",
                cpu_allocation_ratio=self.cpu_ratio,
                vcpus=self.host_cores,
                memory_mb=self.host_memory_gb * 1024,
            )
            hosts = (replace(model, name=f"host{n:05}") for n in range(self.hosts_for(workload)))
            return Snapshot(hosts=tuple(hosts), servers=())
        row = {server.id: str(number) for number, server in enumerate(cloud.servers)}
        row |= {server.id: str(number) for number, server in workload.originals.items()}
        return replace(
            cloud,
            hosts=tuple(host.woken() if host.disabled_by_us else host for host in cloud.hosts),
            servers=tuple(replace(server, id=row[server.id]) for server in cloud.servers),
            server_groups=tuple(
                replace(group, members=tuple(row[m] for m in group.members if m in row))
                for group in cloud.server_groups
            ),
        )

    def hosts_for(self, workload: Workload) -> int:
        """The given number of hosts, or else the number for the peak allocation plus 10%."""
        if self.hosts:
            return self.hosts
        times = np.concatenate([workload.leaves, workload.arrives])
        sizes = np.column_stack([workload.vcpus, workload.memory_mb])
        held = np.concatenate([-sizes, sizes])[np.argsort(times, kind="stable")].cumsum(axis=0)
        hosts: int = math.ceil(1.1 * (held.max(axis=0) / self.capacity).max())
        if hosts > 10_000:
            raise InputError(
                "The trace needs more than 10,000 hosts. Use larger hosts, or only part of the "
                "trace."
            )
        return hosts


@dataclass
class Meters:
    """One measurement for each tick."""

    powered: list[int] = field(default_factory=list)
    needed: list[int] = field(default_factory=list)
    watts: list[float] = field(default_factory=list)
    least_watts: list[float] = field(default_factory=list)  # with the most efficient hosts, full
    overloaded: list[int] = field(default_factory=list)
    over_limit: list[int] = field(default_factory=list)
    servers: list[int] = field(default_factory=list)
    migrations: list[float] = field(default_factory=list)  # these three hold times
    power_cycles: list[float] = field(default_factory=list)
    refused: dict[int, float] = field(default_factory=dict)  # by row: its first refusal


class World(FakeCloud):
    """Servers are named by their row in the workload."""

    def __init__(self, workload: Workload, setup: Setup, config: Config, *, packs: bool) -> None:
        cloud, load = setup.cloud_for(workload), config.load
        limits = np.array([load.cpu_limit_percent or 100, load.memory_limit_percent or 100]) / 100
        names = [host.name for host in cloud.hosts]
        self._number = {name: number for number, name in enumerate(names)}
        self._names, self._workload, self._setup = names, workload, setup
        self._packs, self._limits = packs, limits
        # The model's state again as arrays, because a trace can have a million boots.
        sizes = [[host.capacity()[r] for host in cloud.hosts] for r in (VCPU, MEMORY_MB)]
        self._free, self._capacity = np.array(sizes, np.float64), np.maximum(sizes, 1)
        self._physical = np.maximum([(host.vcpus, host.memory_mb) for host in cloud.hosts], 1).T
        self._standing = np.array(
            [0.0 if host.enabled and host.up else -np.inf for host in cloud.hosts]
        )
        self.energy = EnergyModel(cloud.hosts, config.power)
        figures = [self.energy.of[name] for name in names]
        self._idle, self._rise = np.array([(e.idle, e.per_core * e.cores) for e in figures]).T
        self._is_mixed = bool(np.ptp([self._idle, self._rise, *self._capacity], axis=1).any())
        self._cpu, self._memory = (
            s if s is None else filled(s) for s in (workload.cpu, workload.memory)
        )
        self._alike = np.array([workload.alike.get(name, "") for name in names])
        self.meters, self.change_count = Meters(), 0
        super().__init__(cloud, SimulatedClock(workload.start))
        self.boot_seconds, self.shutdown_seconds = setup.boot_seconds, setup.shutdown_seconds
        self.migrate_seconds = lambda s: SET_UP_SECONDS + setup.copy_seconds * s.memory_mb / 1024
        for row in np.argsort(-workload.memory_mb, kind="stable").tolist():
            if row < len(cloud.servers):
                continue
            if workload.arrives[row] >= 0:
                self.after(float(workload.arrives[row]), partial(self._boot, row, packed=packs))
            elif not self._boot(row, packed=False) and row not in workload.originals:
                raise InputError(
                    f"A server with {workload.vcpus[row]} vCPUs and {workload.memory_mb[row]} MB "
                    "does not fit on any host at the start. Use more hosts, or larger hosts."
                )
        self.after(TICK_SECONDS / 2, self._tick)

    @property
    def _seconds(self) -> float:
        return self._time - self._workload.start

    def migrate(self, server: str, destination: str) -> str:
        request = super().migrate(server, destination)
        self.meters.migrations.append(self._seconds)
        return request

    def turn_off(self, host: str) -> None:
        super().turn_off(host)
        self.meters.power_cycles.append(self._seconds)

    def change_host(self, host: str, **fields: object) -> None:
        super().change_host(host, **fields)
        self.change_count += 1
        now = self.hosts[host]
        penalty = (4 if DRAINING in now.marks else 0) + (2 if HOT in now.marks else 0)
        standing = -penalty if self._packs else 0
        self._standing[self._number[host]] = standing if now.enabled and now.up else -np.inf

    def _charge(self, host: str, amounts: Resources, sign: int) -> None:
        super()._charge(host, amounts, sign)
        self.change_count += 1
        self._free[:, self._number[host]] = self.free[host][VCPU], self.free[host][MEMORY_MB]

    def _boot(self, row: int, *, packed: bool, wait: float = FIRST_RETRY_SECONDS) -> bool:
        """A refused server tries again and then lives just as long, so a refusal saves nothing."""
        workload = self._workload
        vcpus, memory_mb = int(workload.vcpus[row]), int(workload.memory_mb[row])
        original = workload.originals.get(row)
        server = replace(
            original or Server(id="", host="", vcpus=vcpus, memory_mb=memory_mb), id=str(row)
        )
        is_home = workload.arrives[row] < 0 and server.host in self.hosts
        is_home = is_home and self.accepts(server, server.host)
        if not (host := server.host if is_home else self._schedule(server, packed=packed)):
            self.change_count += 1
            if workload.arrives[row] >= 0:  # a server from before the start is not a boot
                self.meters.refused.setdefault(row, self._seconds)
            flavor, attempt = server.flavor or f"{vcpus}x{memory_mb}", f"{row}@{self._seconds}"
            zone = self.hosts[server.host].zone if server.host in self.hosts else None
            failed = replace(server, id=attempt, name=str(row), host="", flavor=flavor)
            self.refuse(RefusedBoot(failed, self._time, zone, request=attempt))
            later = min(2 * wait, _LONGEST_RETRY_SECONDS)
            self.after(wait, partial(self._boot, row, packed=packed, wait=later))
            return False
        self.add_server(replace(server, host=host))
        if workload.arrives[row] < 0:
            self.lifetimes.begin(self.servers[server.id], LONG_AGO)
        if workload.leaves[row] < workload.seconds:
            life = workload.leaves[row] - max(workload.arrives[row], 0)
            self.after(float(life), partial(self._delete, server.id))
        return True

    def _schedule(self, server: Server, *, packed: bool) -> str | None:
        """Choose the fullest host, as the plugin does, or the emptiest host, as Nova does."""
        cores, memory = self._free
        emptiness = (self._free / self._capacity).sum(axis=0) / 2
        weight = self._standing + (-emptiness if packed else emptiness)
        weight[(cores < server.vcpus) | (memory < server.memory_mb)] = -np.inf
        if alike := self._workload.alike.get(server.host):
            weight[self._alike != alike] = -np.inf
        while weight[best := int(weight.argmax())] > -np.inf:
            # Only a real server, which has a host already, can have traits, groups or a disk.
            if not server.host or self.accepts(server, self._names[best]):
                return self._names[best]
            weight[best] = -np.inf
        return None

    def _delete(self, server: str) -> None:
        leaks = [(r.source, f"migration-{r.id}") for r in self.records.get(server, ())]
        self.delete_server(server)
        for leak in leaks:  # as an operator's periodic audit would
            self.release(*leak)

    def _tick(self) -> None:
        self.after(TICK_SECONDS, self._tick)
        meters, allocated = self.meters, 1 - self._free / self._capacity
        load = self._load() if self._cpu is not None else allocated
        meters.powered.append(len(self._names) - len(self.powered_off))
        meters.needed.append(self._fewest_hosts(allocated, load[0]))
        busy, off = load[0].clip(0, 1), [self._number[host] for host in self.powered_off]
        meters.watts.append(float(self._idle.sum() - self._idle[off].sum() + busy @ self._rise))
        meters.least_watts.append(self._least_watts(busy, meters.needed[-1]))
        meters.overloaded.append(int((load > 1).any(axis=0).sum()))
        meters.over_limit.append(int((load > self._limits[:, None]).any(axis=0).sum()))
        meters.servers.append(len(self.servers))

    def _fewest_hosts(self, allocated: Floats, busy: Floats) -> int:
        """The arguments are shares of each host. The largest hosts are filled first."""
        if not self._is_mixed:
            return math.ceil(float(max(allocated.sum(axis=1).max(), busy.sum())) - 1e-9)
        sizes = np.vstack([self._capacity, self._physical[0]])
        used = (np.vstack([allocated, busy]) * sizes).sum(axis=1, keepdims=True)
        largest_first = -np.sort(-sizes, axis=1)
        return int((largest_first.cumsum(axis=1) - largest_first < used - 1e-6).sum(axis=1).max())

    def _least_watts(self, busy: Floats, hosts: int) -> float:
        """Hosts that are all alike count whole. Of different hosts, a part of one may be on."""
        if not self._is_mixed:
            return float(hosts * self._idle[0] + busy @ self._rise)
        cores, used = self._physical[0], (self._capacity - self._free).sum(axis=1)
        idle = map(partial(cheapest_cover, self._idle), self._capacity, used)
        return float(min(max(idle), self._idle.sum()) + busy @ cores * (self._rise / cores).min())

    def _load(self) -> Floats:
        """Each host's real use of CPU and memory, as shares of what it physically has."""
        workload, load = self._workload, np.zeros(self._free.shape)
        rows = np.array(list(map(int, self.servers)), np.int64)
        where = np.array([self._number[server.host] for server in self.servers.values()], np.int64)
        for d, (series, sizes, physical) in enumerate(
            (
                (self._cpu, workload.vcpus, self._physical[0]),
                (self._memory, workload.memory_mb, self._physical[1]),
            )
        ):
            if series is not None:
                sample = min(int(self._seconds // workload.step), series.shape[1] - 1)
                used = series[workload.samples_of(rows), sample] * sizes[rows]
                load[d] = np.bincount(where, used, len(self._names)) / physical
        return load
