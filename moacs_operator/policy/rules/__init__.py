"""Which servers may move, which hosts may be touched, and what fits where; each with its reason.

Every method takes the server or host to judge, so that the executor can ask about a
fresher reading than the one that the plan was made from.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

from adapters.snapshot import DISK_GB, MEMORY_MB, VCPU, Host, Server, Snapshot
from moacs_operator.config.options import Config
from moacs_operator.policy.holds import Holds, Kind
from moacs_operator.policy.neighborhoods import Neighborhoods

CPU_LOAD, MEMORY_LOAD = "measured CPU", "measured memory"  # in thousandths of a core, and MiB
UNLIMITED = 2**62


@dataclass(frozen=True, slots=True)
class Reason:
    rule: str  # the same few words for every case of it, so that cases can be counted
    text: str


def amount(resource: str, value: float) -> str:
    if resource == CPU_LOAD:
        return f"{value / 1000:.1f} cores of {CPU_LOAD}"
    if resource in (MEMORY_MB, MEMORY_LOAD):
        return f"{value / 1024:.1f} GiB of {'memory' if resource == MEMORY_MB else resource}"
    return f"{value:.0f} " + {VCPU: "vCPUs", DISK_GB: "GB of disk"}.get(resource, resource)


def matches(name: str | None, patterns: Iterable[str]) -> bool:
    return any(name == pattern or fnmatchcase(name or "", pattern) for pattern in patterns)


class Rules:
    def __init__(self, snapshot: Snapshot, config: Config, holds: Holds | None = None) -> None:
        self.snapshot, self.config, self.holds = snapshot, config, holds or Holds()
        self.hosts = {host.name: host for host in snapshot.hosts}
        self.servers = {server.id: server for server in snapshot.servers}
        self.residents: dict[str, list[Server]] = defaultdict(list)
        for server in snapshot.servers:
            self.residents[server.host].append(server)
        self.neighborhoods = Neighborhoods(snapshot, config.neighborhoods)
        self._demands = {server.id: _demand(server, server) for server in snapshot.servers}
        self._own_loads = {host.name: self._own_load(host) for host in snapshot.hosts}

    def demand(self, server: Server) -> dict[str, int]:
        """Its allocation and its measured load. What is not measured counts in full."""
        known = self.servers.get(server.id, server)
        if known is server and server.id in self._demands:
            return self._demands[server.id]
        same_size = (known.vcpus, known.memory_mb) == (server.vcpus, server.memory_mb)
        return _demand(server, known if same_size else server)

    def capacity(self, host: Host) -> dict[str, int]:
        """What the host has for the servers that we can see."""
        load = self.config.load
        own_cpu, own_memory = self._own_loads.get(host.name, (0, 0))
        room = {DISK_GB: UNLIMITED} | host.capacity()
        room[CPU_LOAD] = int(host.vcpus * 10 * load.cpu_target_percent) - own_cpu
        room[MEMORY_LOAD] = int(host.memory_mb * load.memory_target_percent / 100) - own_memory
        for held in host.leaked.values():
            for resource, taken in held.items():
                room[resource] = room.get(resource, 0) - taken
            # It may be a running server that Nova did not list.
            room[CPU_LOAD] -= held.get(VCPU, 0) * 1000
            room[MEMORY_LOAD] -= held.get(MEMORY_MB, 0)
        return room

    def in_scope(self, host: Host) -> bool:
        scope = self.config.scope
        return (
            host.hypervisor_type != "ironic"
            and (not scope.hosts or matches(host.name, scope.hosts))
            and (not scope.zones or matches(host.zone, scope.zones))
            and (not scope.aggregates or any(matches(a, scope.aggregates) for a in host.aggregates))
            and not matches(host.name, scope.exclude_hosts)
        )

    def off_limits(self, host: Host) -> Reason | None:
        """Why no server may leave or join this host."""
        if not self.in_scope(host):
            return Reason("out of scope", f"{host.name} is bare metal or outside [scope]")
        if hold := self.holds.get(Kind.HOST_QUARANTINE, host.name):
            return Reason("quarantine", f"{host.name} is in quarantine: {hold.reason}")
        if not host.enabled and not host.disabled_by_us:
            why = host.disabled_reason or "no reason given"
            return Reason("disabled by others", f"{host.name} was disabled by someone else: {why}")
        if not host.enabled:
            return Reason("asleep", f"{host.name} is already disabled by moacs")
        if host.forced_down or not host.up:
            state = "forced down" if host.forced_down else "down"
            return Reason("host down", f"the compute service of {host.name} is {state}")
        return None

    def closed(self, host: Host) -> Reason | None:
        """Why no server may join this host, so that it is no part of the reserve either."""
        for kind in (Kind.NETWORK_FAULT, Kind.HYPERVISOR_FAULT) if self.holds.all else ():
            if hold := self.holds.get(kind, host.name):
                return Reason(kind.replace("-", " "), f"{host.name} takes no server: {hold.reason}")
        return self.off_limits(host)

    def pin(self, server: Server) -> Reason | None:
        """Why this server must stay where it is. Its groups are the state's business."""
        found = self._state_pin(server) or self._operator_pin(server)
        return Reason(found[0], f"{server.label} {found[1]}") if found else None

    def mismatch(self, server: Server, source: Host, target: Host) -> Reason | None:
        """Why the server cannot go from one to the other, however empty the target."""
        found = (
            self._wrong_place(server, source, target)
            or self._wrong_platform(source, target)
            or _wrong_equipment(server, target)
        )
        return Reason(found[0], f"{target.name} {found[1]}") if found else None

    def platform(self, host: Host) -> tuple[object, ...]:
        """Hosts that agree in this can exchange servers in both directions."""
        features = () if self.config.scope.uniform_cpu_model else host.cpu_features
        return host.hypervisor_type, host.hypervisor_version, features, host.shared_storage

    def _own_load(self, host: Host) -> tuple[int, int]:
        """What the host's reading shows beyond its servers' sum."""
        if host.cpu_used is None and host.memory_used_mb is None:
            return 0, 0
        demands = [self._demands[server.id] for server in self.residents[host.name]]
        cpu = (host.cpu_used or 0) * 1000 - sum(demand[CPU_LOAD] for demand in demands)
        memory = (host.memory_used_mb or 0) - sum(demand[MEMORY_LOAD] for demand in demands)
        return max(0, math.ceil(cpu)), max(0, math.ceil(memory))

    def _state_pin(self, server: Server) -> tuple[str, str] | None:
        if self.holds.all:
            if hold := self.holds.get(Kind.SERVER_QUARANTINE, server.id):
                return "quarantine", f"is in quarantine: {hold.reason}"
            if hold := self.holds.get(Kind.STALLED, server.id):
                return "stalled migration", f"has a stalled migration: {hold.reason}"
            if hold := self.holds.get(Kind.FAILING_SERVER, server.id):
                return "failing server", f"failed to migrate lately: {hold.reason}"
        if server.task:
            return "busy server", f"is busy ({server.task})"
        if server.status not in ("ACTIVE", "PAUSED"):
            return "server not running", f"is {server.status}, so it cannot be live-migrated"
        if server.locked:
            return "locked server", "is locked"
        if server.unmodelled:
            return "unmodelled server", f"has {' and '.join(server.unmodelled)}, so it stays"
        return None if server.movable else ("pinned server", "is marked as not movable")

    def _operator_pin(self, server: Server) -> tuple[str, str] | None:
        scope = self.config.scope
        if server.opted_out:
            return "opt-out", "opts out in its metadata"
        if scope.exclude_projects and matches(server.project, scope.exclude_projects):
            return "opt-out", f"is in project {server.project}, which [scope] excludes"
        if scope.exclude_flavors and matches(server.flavor, scope.exclude_flavors):
            return "opt-out", f"has flavor {server.flavor}, which [scope] excludes"
        if 0 < scope.largest_server_mb < server.memory_mb:
            return "server too large", "has more memory than [scope] largest_server_mb"
        return None

    def _wrong_place(self, server: Server, source: Host, target: Host) -> tuple[str, str] | None:
        if self.holds.all and self.holds.get(Kind.REFUSED_PAIR, server.id, target.name):
            return "refused by Nova", "was refused for it by Nova lately"
        # Going home is always within bounds, also for the server of a lone host.
        home = self.servers[server.id].host if server.id in self.servers else None
        if home != target.name and not self.neighborhoods.may_move(source.name, target.name):
            return "neighborhood", "is in another neighborhood or zone"
        return None

    def _wrong_platform(self, source: Host, target: Host) -> tuple[str, str] | None:
        if target.hypervisor_type != source.hypervisor_type:
            return "hypervisor", "runs another type of hypervisor"
        if target.hypervisor_version < source.hypervisor_version:
            return "hypervisor", "runs an older hypervisor"
        if target.shared_storage != source.shared_storage:
            return "storage", "uses other storage"
        if source.cpu_features != target.cpu_features and not self.config.scope.uniform_cpu_model:
            lacking = sorted(set(source.cpu_features) - set(target.cpu_features))
            if lacking:
                return "CPU features", f"has a CPU without {', '.join(lacking[:4])}"
        return None


def _wrong_equipment(server: Server, target: Host) -> tuple[str, str] | None:
    for trait in server.required_traits:
        if trait not in target.traits:
            return "traits", f"lacks the trait {trait}"
    for trait in server.forbidden_traits:
        if trait in target.traits:
            return "traits", f"has the forbidden trait {trait}"
    for resource, most in target.max_unit.items():
        if server.allocation().get(resource, 0) > most:
            return "max_unit", f"gives one server at most {amount(resource, most)}"
    return None


def _demand(server: Server, measured: Server) -> dict[str, int]:
    cpu, memory = measured.cpu_used, measured.memory_used_mb
    demand = server.allocation()
    demand[CPU_LOAD] = server.vcpus * 1000 if cpu is None else math.ceil(round(cpu * 1000, 3))
    demand[MEMORY_LOAD] = server.memory_mb if memory is None else math.ceil(memory)
    return demand
