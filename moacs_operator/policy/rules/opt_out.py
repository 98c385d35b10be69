"""Servers that their owner or the operator wants left in place."""

from typing import TYPE_CHECKING

from adapters.snapshot import Server
from moacs_operator.policy.rules.rule import Reason, Rule

if TYPE_CHECKING:
    from moacs_operator.policy.rules.state import CloudState


class OptOut(Rule):
    def pins(self, server: Server, state: "CloudState") -> Reason | None:
        scope, excluded = self.cloud.config.scope, self.cloud.exclusions.covers
        if server.opted_out:
            return Reason("opt-out", f"{server.label} opts out in its metadata")
        if scope.exclude_projects and excluded("exclude_projects", server.project):
            text = f"{server.label} is in project {server.project}, which [scope] excludes"
            return Reason("opt-out", text)
        if scope.exclude_flavors and excluded("exclude_flavors", server.flavor):
            text = f"{server.label} has flavor {server.flavor}, which [scope] excludes"
            return Reason("opt-out", text)
        if 0 < scope.largest_server_mb < server.memory_mb:
            text = f"{server.label} has more memory than [scope] largest_server_mb"
            return Reason("server too large", text)
        return None
