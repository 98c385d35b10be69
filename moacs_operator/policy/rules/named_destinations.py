"""The hosts that an operator has named with `moacs drain --to`."""

from collections.abc import Iterable

from adapters.snapshot import Host
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


class NamedDestinations(Rule):
    def applies(self) -> bool:
        return bool(self.options.destinations)

    def singles_out(self) -> Iterable[str]:
        return ()

    def of_destination(self, host: Host) -> bool:
        return host.name in self.options.destinations

    def refuses(self, server: None, source: None, destination: bool) -> Reason | None:
        return None if destination else Reason(Code.NOT_NAMED, "is not named by `--to`")
