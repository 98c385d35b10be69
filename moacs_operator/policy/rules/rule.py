"""The interface of a rule. The solver's input, verification and explanations all use it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol

from adapters.snapshot import Host, Server, ServerGroup
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.plan_options import PlanOptions
from moacs_operator.policy.rules.reason import Reason


class Layout(Protocol):
    """Where the servers are, after the migrations that have been planned so far."""

    @property
    def where(self) -> Mapping[str, str]: ...

    @property
    def groups(self) -> Mapping[str, Sequence[ServerGroup]]: ...

    def mates(self, group: ServerGroup, server: Server, host: str) -> int: ...


class Rule:
    """Override only the methods that the rule needs.

    Judge the server or host that is passed in: it may be from a later snapshot than `cloud`.
    """

    def __init__(self, cloud: CloudView, options: PlanOptions) -> None:
        self.cloud, self.options = cloud, options
        self.also_move = (*cloud.config.scope.also_move, *options.also_move)

    def applies(self) -> bool:
        """False if the rule has no effect with these settings and holds. This only saves time."""
        return True

    def notes(self, hosts: Sequence[Host]) -> list[str]:
        """What every plan should tell the operator about the cloud. `hosts` are in scope."""
        return []

    # Hosts, from the strongest to the weakest.

    def excludes(self, host: Host) -> Reason | None:
        """Why no server may migrate to or from the host, and moacs may not disable it."""
        return None

    def closes(self, host: Host) -> Reason | None:
        """Why the host takes no servers and does not count for the reserve. Servers may leave."""
        return None

    def keeps(self, host: Host) -> Reason | None:
        """Why the host is not emptied or disabled, even if its servers could migrate."""
        return None

    def leaves_out(self, host: Host) -> Reason | None:
        """Why consolidation neither empties nor fills the host. Overload rebalancing may use it."""
        return None

    # Servers.

    def singles_out(self) -> Iterable[str]:
        """The ids of the servers whose id, name, host or measured use matters to this rule.

        For the other servers of the snapshot, moacs asks once for each class (`classes.py`).
        This only saves time. The default, every server, is always right.
        """
        return self.cloud.servers

    def servers_on(self, hosts: Iterable[str]) -> list[str]:
        return [server.id for host in hosts for server in self.cloud.residents.get(host, ())]

    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        """Why the server is not movable. The text follows the server's name."""
        return None

    def rests(self, server: Server) -> Reason | None:
        """Why only overload rebalancing may migrate it. The text follows the server's name."""
        return None

    # One migration, regardless of free capacity. `refuses` sees only what the three `of_` methods
    # return, so moacs can ask once for each sort of server and host, and not for each pair.

    def of_server(self, server: Server) -> Hashable:
        return None

    def of_source(self, host: Host) -> Hashable:
        return None

    def of_destination(self, host: Host) -> Hashable:
        return None

    def refuses(self, server: Any, source: Any, destination: Any) -> Reason | None:
        """Why the destination does not suit the server. The text follows the destination's name."""
        return None

    # What depends on the other servers on the host.

    def capacity(self, host: Host) -> Mapping[str, int]:
        """The host's amounts of resources that only this rule counts. A missing amount is zero."""
        return {}

    def demand(self, server: Server) -> Mapping[str, int]:
        return {}

    def headroom(self, server: Server, host: Host) -> Mapping[str, int]:
        """What must still be free on the host after the server has arrived."""
        return {}

    def groups_apart(self, groups: Iterable[ServerGroup]) -> Iterable[ServerGroup]:
        """The groups that may have at most `max_server_per_host` members on a host."""
        return ()
