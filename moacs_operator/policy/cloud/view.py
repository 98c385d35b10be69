"""One snapshot, indexed, with the settings and the holds that apply to it."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import NDArray

from adapters.snapshot import Server, Snapshot
from moacs_operator.config.options import Config
from moacs_operator.policy.cloud.cells import Cells
from moacs_operator.policy.cloud.energy import EnergyModel, busy_cores
from moacs_operator.policy.cloud.exclusions import Exclusions
from moacs_operator.policy.cloud.failure_domains import Division, divisions_of
from moacs_operator.policy.cloud.holds import Holds
from moacs_operator.policy.cloud.host_servers import keeps_host_on, without_host_servers
from moacs_operator.policy.cloud.load import Load
from moacs_operator.policy.cloud.neighborhoods import Neighborhoods
from moacs_operator.policy.cloud.outlook import Outlook
from moacs_operator.policy.cloud.shared_reserves import SharedReserves
from moacs_operator.policy.cloud.storage import Storage


class CloudView:
    """It does not change after it is made, so threads and plans may share it.

    `snapshot` is `full_snapshot` without the servers that belong to their hosts.
    """

    def __init__(self, full_snapshot: Snapshot, config: Config, holds: Holds | None = None) -> None:
        self.full_snapshot, self.config, self.holds = full_snapshot, config, holds or Holds()
        self.snapshot = snapshot = without_host_servers(full_snapshot, config.scope)
        self.hosts = {host.name: host for host in snapshot.hosts}
        self.servers = {server.id: server for server in snapshot.servers}
        self.residents: dict[str, list[Server]] = {name: [] for name in self.hosts}
        for server in snapshot.servers:
            self.residents[server.host].append(server)
        self.host_servers: dict[str, list[Server]] = {name: [] for name in self.hosts}
        for server in () if snapshot is full_snapshot else full_snapshot.servers:
            if server.id not in self.servers:
                self.host_servers[server.host].append(server)
        self.neighborhoods = self.declared = Neighborhoods(snapshot, config.neighborhoods)
        self.cells = Cells(self.holds, self.declared)
        if self.cells.guessed:  # each cell needs its own reserve, as evacuations stay in a cell
            self.neighborhoods = Neighborhoods(snapshot, config.neighborhoods, self.cells.guessed)
        self.storage = Storage(full_snapshot, config.nova)
        self.exclusions = Exclusions(full_snapshot, config.scope)
        self.load = Load(self.hosts, self.servers, self.residents, self.holds, config)
        self.outlook = Outlook()
        self.sizes = cache(partial(_sizes, snapshot))  # copies of the view share this cache

    @cached_property
    def position(self) -> dict[str, int]:
        """Of each host, in the snapshot."""
        return {name: index for index, name in enumerate(self.hosts)}

    @cached_property
    def homes(self) -> NDArray[np.int64]:
        """The position of each server's host."""
        position = self.position
        return np.array([position[server.host] for server in self.snapshot.servers], np.int64)

    @cached_property
    def busy_cores(self) -> NDArray[np.float64]:
        """Of each server."""
        return np.fromiter(map(busy_cores, self.snapshot.servers), np.float64)

    @cached_property
    def reserves(self) -> SharedReserves:
        return SharedReserves(
            self.snapshot, self.config, self.neighborhoods, self.cells.guessed, self.exclusions
        )

    @cached_property
    def energy(self) -> EnergyModel:
        return EnergyModel(self.snapshot.hosts, self.config.power)

    @cached_property
    def failure_domains(self) -> list[Division]:
        return divisions_of(self.snapshot, self.config, self.neighborhoods)

    def hosts_on(self) -> set[str]:
        """The hosts that consume power. A disabled host counts as off, unless it runs a server."""
        return {
            name
            for name, host in self.hosts.items()
            if (host.enabled and host.up) or self.residents[name] or self.runs_own_servers(name)
        }

    def runs_own_servers(self, host: str) -> bool:
        return any(keeps_host_on(server, self.config.scope) for server in self.host_servers[host])

    def with_holds(self, holds: Holds) -> "CloudView":
        """The neighborhoods and the load stay as they were, so that a running plan still fits."""
        view = copy.copy(self)
        view.holds = holds
        return view

    def with_outlook(self, outlook: Outlook) -> "CloudView":
        view = copy.copy(self)
        view.outlook = outlook
        return view

    def with_storage(self, storage: Storage) -> "CloudView":
        view = copy.copy(self)
        view.storage = storage
        return view

    def disk_gb_to_copy(self, server: Server, source: str) -> int:
        return 0 if self.storage.of(source).is_shared else server.disk_gb

    def mb_to_copy(self, servers: Sequence[Server]) -> NDArray[np.int64]:
        """Each server's memory unless it is stopped, plus its whole disk unless that is shared."""
        disk = [s.disk_gb and self.disk_gb_to_copy(s, s.host) for s in servers]
        memory = [0 if s.move_kind == "cold" else s.memory_mb for s in servers]
        return np.array(disk, np.int64) * 1024 + np.array(memory, np.int64)


def _sizes(snapshot: Snapshot) -> dict[str, list[int]]:
    """For each resource, the amounts that servers have."""
    sizes = defaultdict(set)
    for server in snapshot.servers:
        for resource, size in server.allocation().items():
            sizes[resource].add(size)
    return {resource: sorted(each) for resource, each in sizes.items()}
