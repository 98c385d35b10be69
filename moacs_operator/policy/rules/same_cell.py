"""Keep servers in the cells that Nova's refusals suggest, even in a plan that is older."""

from collections.abc import Sequence
from functools import cached_property

from adapters.snapshot import Host, Server
from adapters.text import some
from moacs_operator.policy.cloud.cells import HOW_TO_DECLARE, Cells
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule

# More refusals mean that the cells are too large to learn, and each refusal can cost a rollback.
_MOST_REFUSALS = 10


class SameCell(Rule):
    def applies(self) -> bool:
        return bool(self.cloud.holds.of_kind(Kind.OTHER_CELL))

    def leaves_out(self, host: Host) -> Reason | None:
        if self.cloud.declared.pool_of[host.name] not in self._too_mixed:
            return None
        text = f"the neighborhood of {host.name} has hosts of several cells. {HOW_TO_DECLARE}"
        return Reason(Code.OTHER_CELL, text)

    def of_server(self, server: Server) -> int | None:
        """A wrong guess must not prevent the server from migrating back to its original host."""
        known = self.cloud.servers.get(server.id)
        return self._cells.guessed.get(known.host, 0) if known else None

    def of_source(self, host: Host) -> int:
        return self._cells.guessed.get(host.name, 0)

    def of_destination(self, host: Host) -> int:
        return self.of_source(host)

    def refuses(self, server: int | None, source: int, destination: int) -> Reason | None:
        if destination in (server, source):
            return None
        return Reason(Code.OTHER_CELL, f"seems to be in another cell. {HOW_TO_DECLARE}")

    def notes(self, hosts: Sequence[Host]) -> list[str]:
        if not (pairs := [f"{hold.subject} to {hold.other}" for hold in self._cells.refusals]):
            return []
        return [
            f"Nova refused migrations between cells, from {some(pairs, 3)}. moacs can only guess "
            f"the cells of the other hosts. {HOW_TO_DECLARE}."
        ]

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.cloud.holds, self.cloud.declared)

    @cached_property
    def _too_mixed(self) -> set[str]:
        refusals, pool_of = self._cells.refusals, self.cloud.declared.pool_of
        return {pool_of[h.subject] for h in refusals} if len(refusals) >= _MOST_REFUSALS else set()
