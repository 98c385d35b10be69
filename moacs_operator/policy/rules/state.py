"""The cloud with planned migrations applied. It decides whether a server may go to a host."""

import copy
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

from adapters.snapshot import Server, ServerGroup, Snapshot
from moacs_operator.policy.cloud.host_servers import without_host_servers
from moacs_operator.policy.cloud.resources import amount, measured_in
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.reason import SOFT_GROUPS, Code, Reason
from moacs_operator.policy.rules.rulebook import Rules


class CloudState:
    """Where servers are and what capacity is free, while migrations are simulated."""

    def __init__(self, rules: Rules, snapshot: Snapshot | None = None) -> None:
        cloud = rules.cloud
        snapshot = (
            without_host_servers(snapshot, cloud.config.scope) if snapshot else cloud.snapshot
        )
        self.rules = rules
        self.hosts = {host.name: host for host in snapshot.hosts}
        self.servers: Mapping[str, Server] = (
            cloud.servers if snapshot is cloud.snapshot else {s.id: s for s in snapshot.servers}
        )
        self.where = {server.id: server.host for server in snapshot.servers}
        self.residents: dict[str, dict[str, Server]] = {name: {} for name in self.hosts}
        for server in snapshot.servers:
            self.residents[server.host][server.id] = server
        if snapshot is cloud.snapshot:
            self.free = {name: dict(left) for name, left in rules.free_in_snapshot.items()}
        else:
            self.free = {
                n: rules.free(h, self.residents[n].values()) for n, h in self.hosts.items()
            }
        self.groups: dict[str, list[ServerGroup]] = defaultdict(list)
        for group in snapshot.server_groups:
            for member in set(group.members):
                self.groups[member].append(group)

    @property
    def cloud(self) -> CloudView:
        return self.rules.cloud

    def copy(self) -> "CloudState":
        """A move changes only one of the two states."""
        state = copy.copy(self)
        state.hosts, state.where = dict(self.hosts), dict(self.where)
        state.residents = {name: dict(servers) for name, servers in self.residents.items()}
        state.free = {name: dict(left) for name, left in self.free.items()}
        return state

    def pressed(self) -> "CloudState":
        """The same state, for a server that must leave its host. A move changes both states."""
        state = copy.copy(self)
        state.rules = self.rules.with_options(is_pressing=True)
        return state

    def measured(self, pool: str | None) -> frozenset[str]:
        return self._measured.get(pool, frozenset())

    @cached_property
    def _measured(self) -> dict[str | None, frozenset[str]]:
        cloud = self.cloud
        return {
            pool: measured_in([*hosts, *(s for h in hosts for s in cloud.residents[h.name])])
            for pool, hosts in cloud.neighborhoods.pools.items()
        }

    def charge(self, server: Server, host: str, sign: int = 1) -> None:
        free = self.free[host]
        for resource, needed in self.rules.demand(server).items():
            free[resource] = free.get(resource, 0) - sign * needed
        if sign > 0:
            self.residents[host][server.id] = server
        else:
            del self.residents[host][server.id]

    def move(self, server: str, destination: str) -> None:
        moved, source = self.servers[server], self.where[server]
        del self.residents[source][server]
        self.residents[destination][server], self.where[server] = moved, destination
        there, here = self.free[destination], self.free[source]
        for resource, needed in self.rules.demand(moved).items():
            here[resource] = here.get(resource, 0) + needed
            there[resource] = there.get(resource, 0) - needed

    def why_not(self, server_id: str, destination: str) -> Reason | None:
        server, source = self.servers[server_id], self.hosts[self.where[server_id]]
        return (
            self.why_not_movable(server)
            or self.rules.off_limits(source)
            or self.no_entry(server, source.name, destination)
        )

    def why_not_movable(self, server: Server) -> Reason | None:
        return self.rules.why_not_movable(server, self)

    def no_entry(self, server: Server, source: str, destination: str) -> Reason | None:
        target = self.hosts[destination]
        reason = self.rules.closed(target) or self.rules.mismatch(
            server, self.hosts[source], target
        )
        if reason:
            return reason
        groups = self.groups.get(server.id)
        for group in self.rules.groups_apart(groups) if groups else ():
            if self.mates(group, server, destination) >= group.max_server_per_host:
                text = (
                    f"{destination} already has the maximum number of members "
                    f"of {group.policy} group {group.name}"
                )
                return Reason(Code.ANTI_AFFINITY, text, SOFT_GROUPS if group.is_soft else "")
        free, headroom = self.free[destination], self.rules.headroom(server, target)
        for resource, needed in self.rules.demand(server).items():
            if (short := needed + headroom.get(resource, 0) - free.get(resource, 0)) > 0:
                measured = self.measured(self.cloud.neighborhoods.pool_of.get(destination))
                text = f"{destination} lacks {amount(resource, short, measured)}"
                return Reason(Code.NO_CAPACITY, text)
        return None

    def drawbacks(self, server: Server, source: str, destination: str) -> tuple[bool, bool]:
        """Why another destination is better: for the server's group, and for its way back."""
        collapses = any(
            division[source] != division[destination]
            and {division.get(self.where.get(m, "")) for m in group.members if m != server.id}
            - {None}
            == {division[destination]}
            for division in self.cloud.failure_domains
            for group in self.groups.get(server.id, ())
            if group.policy.endswith("anti-affinity")
        )
        platform, hosts = self.rules.platform, self.hosts
        return collapses, platform.is_poor_fit(server, hosts[source], hosts[destination])

    def broken_wishes(self, server: Server, host: str) -> int:
        """How badly the host suits the soft groups of the server. Zero is best."""
        if self.cloud.config.scope.honor_soft_groups is False:
            return 0
        broken, draining = 0, self.rules.options.draining
        for group in self.groups.get(server.id, ()):
            if group.policy == "soft-anti-affinity":
                broken += self.mates(group, server, host)
            elif group.policy == "soft-affinity":
                homes = {self.where.get(m) for m in group.members if m != server.id} - draining
                broken += host not in homes and any(homes)
        return broken

    def is_in_use(self, host: str) -> bool:
        """Whether the host stays on anyway, so that another server there needs no extra host."""
        return bool(self.residents[host] or self.rules.stays_on(self.hosts[host]))

    def is_empty(self, host: str) -> bool:
        return not self.residents[host] and not self.hosts[host].leaked

    def mates(self, group: ServerGroup, server: Server, host: str) -> int:
        """Count the other members on the host. An incoming member shows as an allocation."""
        present = self.residents[host].keys() | self.hosts[host].leaked.keys()
        present.update(own.id for own in self.cloud.host_servers.get(host, ()))
        return len(present.intersection(group.members) - {server.id})
