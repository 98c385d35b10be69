"""The traits that a flavor or an image requires or forbids."""

from collections.abc import Iterable

from adapters.snapshot import Host, Server
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule

Names = tuple[str, ...]


class Traits(Rule):
    def singles_out(self) -> Iterable[str]:
        return ()

    def of_server(self, server: Server) -> tuple[Names, Names]:
        return server.required_traits, server.forbidden_traits

    def of_destination(self, host: Host) -> Names:
        return host.traits

    def refuses(
        self, server: tuple[Names, Names], source: None, destination: Names
    ) -> Reason | None:
        required, forbidden = server
        for trait in required:
            if trait not in destination:
                return Reason(Code.TRAITS, f"lacks the trait {trait}")
        for trait in forbidden:
            if trait in destination:
                return Reason(Code.TRAITS, f"has the forbidden trait {trait}")
        return None
