"""What a rule can say. The solver's input, verification and explanations all come from this."""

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
    """Override only what the rule has to say.

    Judge the server or host that is passed in: it may be from a later reading than `cloud`.
    """

    def __init__(self, cloud: CloudView, options: PlanOptions) -> None:
        self.cloud, self.options = cloud, options
        self.also_move = (*cloud.config.scope.also_move, *options.also_move)

    def applies(self) -> bool:
        """False if the settings or the holds leave it nothing to say. That only saves time."""
        return True

    def notes(self, hosts: Sequence[Host]) -> list[str]:
        """What every plan should tell the operator about the cloud. `hosts` are in scope."""
        return []

    # Hosts, from the strongest to the weakest.

    def excludes(self, host: Host) -> Reason | None:
        """No server may leave or join it, and it is not disabled."""
        return None

    def closes(self, host: Host) -> Reason | None:
        """It cannot take any server, so it is no part of the reserve. Servers may leave."""
        return None

    def keeps(self, host: Host) -> Reason | None:
        """It is not released or disabled, whatever its servers could do."""
        return None

    def leaves_out(self, host: Host) -> Reason | None:
        """Consolidation neither empties nor fills it. Relief may."""
        return None

    # Servers.

    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        """It stays where it is. The text follows the server's name."""
        return None

    def rests(self, server: Server) -> Reason | None:
        """Consolidation does not move it. Relief may. The text follows the server's name."""
        return None

    # One move, however empty the destination. `refuses` sees only what the three methods before it
    # return, so the solver can ask once for each sort of server and host, and not for each pair.

    def of_server(self, server: Server) -> Hashable:
        return None

    def of_source(self, host: Host) -> Hashable:
        return None

    def of_destination(self, host: Host) -> Hashable:
        return None

    def refuses(self, server: Any, source: Any, destination: Any) -> Reason | None:
        """The text follows the destination's name."""
        return None

    # What depends on the other servers there.

    def capacity(self, host: Host) -> Mapping[str, int]:
        """Of resources that no other rule counts. A host that names none has none."""
        return {}

    def demand(self, server: Server) -> Mapping[str, int]:
        return {}

    def headroom(self, server: Server, host: Host) -> Mapping[str, int]:
        """What must still be free there once the server has arrived."""
        return {}

    def groups_apart(self, groups: Iterable[ServerGroup]) -> Iterable[ServerGroup]:
        """Those with at most `max_server_per_host` members on a host."""
        return ()
