"""Servers that their owner or the operator wants left in place."""

from adapters.snapshot import Server
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Layout, Rule


class OptOut(Rule):
    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        scope, excluded = self.cloud.config.scope, self.cloud.exclusions.covers
        if server.opted_out:
            return Reason(Code.OPT_OUT, "has an opt-out in its metadata")
        if scope.exclude_projects and excluded("exclude_projects", server.project):
            text = f"is in project {server.project}, which [scope] excludes"
            return Reason(Code.OPT_OUT, text)
        if scope.exclude_flavors and excluded("exclude_flavors", server.flavor):
            text = f"has flavor {server.flavor}, which [scope] excludes"
            return Reason(Code.OPT_OUT, text)
        if 0 < scope.largest_server_mb < server.memory_mb:
            text = "has more memory than [scope] largest_server_mb"
            return Reason(Code.SERVER_TOO_LARGE, text)
        return None
