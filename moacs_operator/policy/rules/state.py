"""The cloud with some moves applied, and the one answer to "may this server go there?"."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

from adapters.snapshot import Host, Server, ServerGroup, Snapshot
from moacs_operator.policy.cloud.host_servers import without_host_servers
from moacs_operator.policy.cloud.resources import amount, measured_in
from moacs_operator.policy.rules import Rules
from moacs_operator.policy.rules.reason import Code, Reason


class CloudState:
    """Where servers are and what room is left, as moves are made on paper."""

    def __init__(self, rules: Rules, snapshot: Snapshot | None = None) -> None:
        snapshot = (
            without_host_servers(snapshot, rules.config.scope) if snapshot else rules.snapshot
        )
        self.rules = rules
        self.hosts = {host.name: host for host in snapshot.hosts}
        self.servers: Mapping[str, Server] = (
            rules.servers if snapshot is rules.snapshot else {s.id: s for s in snapshot.servers}
        )
        self.where = {server.id: server.host for server in snapshot.servers}
        self.residents: dict[str, dict[str, Server]] = {name: {} for name in self.hosts}
        for server in snapshot.servers:
            self.residents[server.host][server.id] = server
        free = rules.free_at_first if snapshot is rules.snapshot else {}
        if not free:
            free |= {host.name: self._free_on(host) for host in snapshot.hosts}
        self.free = {name: dict(left) for name, left in free.items()}
        self.groups: dict[str, list[ServerGroup]] = defaultdict(list)
        for group in snapshot.server_groups:
            for member in set(group.members):
                self.groups[member].append(group)

    def measured(self, pool: str | None) -> frozenset[str]:
        return self._measured.get(pool, frozenset())

    @cached_property
    def _measured(self) -> dict[str | None, frozenset[str]]:
        rules = self.rules
        return {
            pool: measured_in([*hosts, *(s for h in hosts for s in rules.residents[h.name])])
            for pool, hosts in rules.neighborhoods.pools.items()
        }

    def _free_on(self, host: Host) -> dict[str, int]:
        free = self.rules.capacity(host)
        for demand in map(self.rules.demand, self.residents[host.name].values()):
            for resource, needed in demand.items():
                free[resource] = free.get(resource, 0) - needed
        return free

    def charge(self, server: Server, host: str, sign: int = 1) -> None:
        free = self.free[host]
        for resource, needed in self.rules.demand(server).items():
            free[resource] = free.get(resource, 0) - sign * needed
        if sign > 0:
            self.residents[host][server.id] = server
        else:
            del self.residents[host][server.id]

    def move(self, server: str, destination: str) -> None:
        self.charge(self.servers[server], self.where[server], -1)
        self.charge(self.servers[server], destination)
        self.where[server] = destination

    def why_not(self, server_id: str, destination: str) -> Reason | None:
        server, source = self.servers[server_id], self.hosts[self.where[server_id]]
        return (
            self.pin(server)
            or self.rules.off_limits(source)
            or self.no_entry(server, source.name, destination)
        )

    def pin(self, server: Server) -> Reason | None:
        return self.rules.pin(server, self)

    def no_entry(self, server: Server, source: str, destination: str) -> Reason | None:
        target = self.hosts[destination]
        reason = self.rules.closed(target) or self.rules.mismatch(
            server, self.hosts[source], target
        )
        if reason:
            return reason
        for group in self.rules.groups_apart(self.groups.get(server.id, ())):
            if self.mates(group, server, destination) >= group.max_server_per_host:
                text = f"{destination} has its fill of {group.policy} group {group.name}"
                return Reason(Code.ANTI_AFFINITY, text)
        free, headroom = self.free[destination], self.rules.headroom(server, target)
        for resource, needed in self.rules.demand(server).items():
            if (short := needed + headroom.get(resource, 0) - free.get(resource, 0)) > 0:
                measured = self.measured(self.rules.neighborhoods.pool_of.get(destination))
                text = f"{destination} is short of {amount(resource, short, measured)}"
                return Reason(Code.NO_CAPACITY, text)
        return None

    def is_in_use(self, host: str) -> bool:
        """Whether it stays on, so that one more server there costs no host."""
        return bool(self.residents[host] or self.rules.stays_on(self.hosts[host]))

    def is_empty(self, host: str) -> bool:
        return not self.residents[host] and not self.hosts[host].leaked

    def mates(self, group: ServerGroup, server: Server, host: str) -> int:
        """Other members on the host. One that is on its way there shows as an allocation."""
        present = self.residents[host].keys() | self.hosts[host].leaked.keys()
        present.update(own.id for own in self.rules.host_servers.get(host, ()))
        return len(present.intersection(group.members) - {server.id})
