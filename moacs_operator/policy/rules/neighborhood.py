"""A server stays in its neighborhood and zone."""

from collections.abc import Iterable

from adapters.snapshot import Host, Server
from moacs_operator.policy.cloud.neighborhoods import Place
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


class SameNeighborhood(Rule):
    def singles_out(self) -> Iterable[str]:
        return self.servers_on(self.cloud.neighborhoods.lone)

    def of_server(self, server: Server) -> Place | None:
        """A host that is alone in its neighborhood takes only its own servers, in a rollback."""
        known = self.cloud.servers.get(server.id)
        home = known and self.cloud.neighborhoods.place[known.host]
        return home if home and home.is_lone else None

    def of_source(self, host: Host) -> Place:
        return self.cloud.neighborhoods.place[host.name]

    def of_destination(self, host: Host) -> Place:
        return self.of_source(host)

    def refuses(self, server: Place | None, source: Place, destination: Place) -> Reason | None:
        if source.may_move_to(destination) or destination == server:
            return None
        return Reason(Code.NEIGHBORHOOD, "is in another neighborhood or zone")
