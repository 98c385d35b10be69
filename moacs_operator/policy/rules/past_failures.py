"""Avoid servers and hosts that failed recently. execution/migration/failures.py sets the holds."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from adapters.snapshot import Host, Server
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.rules.reason import SERVER, Code, Reason, clear_hold
from moacs_operator.policy.rules.rule import Layout, Rule


class PastFailures(Rule):
    def applies(self) -> bool:
        return bool(self.cloud.holds.all)

    def singles_out(self) -> Iterable[str]:
        sources, servers = map(self.cloud.holds.of_kind, (Kind.FAILING_SOURCE, Kind.FAILING_SERVER))
        stuck = self.servers_on(hold.subject for hold in sources)
        return [*stuck, *(hold.subject for hold in servers), *self._refused_by]

    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        holds = self.cloud.holds
        if hold := holds.get(Kind.FAILING_SOURCE, layout.where.get(server.id, server.host)):
            return Reason(
                Code.FAILING_SOURCE,
                f"stays on {hold.subject}: {hold.reason}",
                clear_hold(hold.subject),
            )
        if hold := holds.get(Kind.FAILING_SERVER, server.id):
            return Reason(
                Code.FAILING_SERVER, f"failed to migrate: {hold.reason}", clear_hold(server.id)
            )
        return None

    def of_server(self, server: Server) -> frozenset[str]:
        return self._refused_by.get(server.id, frozenset())

    def of_destination(self, host: Host) -> tuple[str | None, str | None]:
        failing = self.cloud.holds.get(Kind.FAILING_DESTINATION, host.name)
        return (
            host.name if host.name in self._refusing else None,
            failing.reason if failing else None,
        )

    def refuses(
        self, server: frozenset[str], source: None, destination: tuple[str | None, str | None]
    ) -> Reason | None:
        name, failing = destination
        if failing is not None:
            return Reason(Code.FAILING_DESTINATION, f"is not used as a destination: {failing}")
        return (
            Reason(
                Code.REFUSED_BY_NOVA,
                "was recently refused by Nova for this server",
                clear_hold(SERVER),
            )
            if name in server
            else None
        )

    @cached_property
    def _refused_by(self) -> dict[str, frozenset[str]]:
        hosts = defaultdict(set)
        for hold in self.cloud.holds.of_kind(Kind.REFUSED_PAIR):
            hosts[hold.subject].add(hold.other)
        return {server: frozenset(names) for server, names in hosts.items()}

    @cached_property
    def _refusing(self) -> set[str]:
        return {host for hosts in self._refused_by.values() for host in hosts}
