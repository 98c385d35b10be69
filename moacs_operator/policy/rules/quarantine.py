"""After a migration that may have damaged a server, an operator must check it first."""

from collections.abc import Iterable

from adapters.snapshot import Host, Server
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.rules.reason import Code, Reason, clear_hold
from moacs_operator.policy.rules.rule import Layout, Rule


class Quarantine(Rule):
    def applies(self) -> bool:
        return bool(self.cloud.holds.all)

    def excludes(self, host: Host) -> Reason | None:
        if hold := self.cloud.holds.get(Kind.HOST_QUARANTINE, host.name):
            return Reason(
                Code.QUARANTINE,
                f"{host.name} is in quarantine: {hold.reason}",
                clear_hold(host.name),
            )
        return None

    def singles_out(self) -> Iterable[str]:
        holds = map(self.cloud.holds.of_kind, (Kind.SERVER_QUARANTINE, Kind.STALLED))
        return [hold.subject for of_kind in holds for hold in of_kind]

    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        if hold := self.cloud.holds.get(Kind.SERVER_QUARANTINE, server.id):
            return Reason(
                Code.QUARANTINE, f"is in quarantine: {hold.reason}", clear_hold(server.id)
            )
        if hold := self.cloud.holds.get(Kind.STALLED, server.id):
            return Reason(Code.STALLED_MIGRATION, f"is in a migration: {hold.reason}")
        return None
