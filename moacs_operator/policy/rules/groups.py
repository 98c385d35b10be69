"""Nova's server groups."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from adapters.snapshot import Host, Server, ServerGroup
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.rules.reason import SOFT_GROUPS, Code, Reason
from moacs_operator.policy.rules.rule import Layout, Rule


class Groups(Rule):
    def singles_out(self) -> Iterable[str]:
        return [id_ for group in self.cloud.snapshot.server_groups for id_ in group.members]

    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        """Nova cannot migrate the members of an affinity group, either separately or together."""
        for group in layout.groups.get(server.id, ()):
            if mate := min(self._stalled.intersection(group.members), default=None):
                text = f"waits for the stalled migration of {mate}, which is in its server group"
                return Reason(Code.STALLED_MIGRATION, text)
            together = (
                len(set(group.members)) > 1
                if group.policy == "affinity"
                else group.policy == "soft-affinity"
                and layout.mates(group, server, server.host) > 0
            )
            if together and self._binds(group):
                text = f"must stay with the rest of {group.policy} group {group.name}"
                return Reason(Code.AFFINITY, text, SOFT_GROUPS if group.is_soft else "")
        return None

    def groups_apart(self, groups: Iterable[ServerGroup]) -> Iterable[ServerGroup]:
        return [g for g in groups if g.policy.endswith("anti-affinity") and self._binds(g)]

    # The solver does not see a member that belongs to its host, or that is only an allocation.
    # The next three methods keep the other members away from such a host.

    def of_server(self, server: Server) -> frozenset[str]:
        return self._barred.get(server.id, frozenset())

    def of_destination(self, host: Host) -> str | None:
        return host.name if host.leaked or self.cloud.host_servers.get(host.name) else None

    def refuses(
        self, server: frozenset[str], source: None, destination: str | None
    ) -> Reason | None:
        if destination in server:
            return Reason(
                Code.ANTI_AFFINITY, "has an allocation for another member of the server group"
            )
        return None

    def _binds(self, group: ServerGroup) -> bool:
        honors, options = self.cloud.config.scope.honor_soft_groups, self.options
        if honors is None:
            honors = not (options.draining or options.is_pressing)
        return honors or not group.is_soft

    @cached_property
    def _stalled(self) -> set[str]:
        return {hold.subject for hold in self.cloud.holds.of_kind(Kind.STALLED)}

    @cached_property
    def _barred(self) -> dict[str, frozenset[str]]:
        snapshot, barred = self.cloud.snapshot, defaultdict(set)
        leaks = [(who, host.name) for host in snapshot.hosts for who in host.leaked]
        leaks += [(s.id, s.host) for own in self.cloud.host_servers.values() for s in own]
        for group in self.groups_apart(snapshot.server_groups) if leaks else ():
            members = set(group.members)
            for who, host in leaks:
                for member in members - {who} if who in members else ():
                    barred[member].add(host)
        return {member: frozenset(hosts) for member, hosts in barred.items()}
