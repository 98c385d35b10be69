"""Servers that Nova cannot move live, or that we cannot plan for."""

from typing import TYPE_CHECKING

from adapters.snapshot import Server
from moacs_operator.policy.rules.rule import Reason, Rule

if TYPE_CHECKING:
    from moacs_operator.policy.state import CloudState


class ServerState(Rule):
    def pins(self, server: Server, state: "CloudState") -> Reason | None:
        if server.task:
            return Reason("busy server", f"{server.label} is busy ({server.task})")
        if server.status not in ("ACTIVE", "PAUSED"):
            text = f"{server.label} is {server.status}, so it cannot be live-migrated"
            return Reason("server not running", text)
        if server.locked:
            return Reason("locked server", f"{server.label} is locked")
        if server.unmodelled:
            text = f"{server.label} has {' and '.join(server.unmodelled)}, so it stays"
            return Reason("unmodelled server", text)
        if not server.movable:
            return Reason("pinned server", f"{server.label} is marked as not movable")
        return None
