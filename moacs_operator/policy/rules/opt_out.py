"""Servers that their owner or the operator wants left in place."""

from collections.abc import Iterable

from adapters.snapshot import Server
from moacs_operator.policy.rules.reason import SERVER, Code, Reason
from moacs_operator.policy.rules.rule import Layout, Rule

_OR_URGENT = ". If the host is failing, drain it with `--urgent`"


class OptOut(Rule):
    def singles_out(self) -> Iterable[str]:
        return self.servers_on(self.options.draining)

    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        scope, excluded = self.cloud.config.scope, self.cloud.exclusions.covers
        if self.options.is_urgent and server.host in self.options.draining:
            return None
        if server.opted_out:
            keys = " ".join(f"--property {key}" for key in scope.opt_out_metadata)
            remedy = f"Ask its owner to run `openstack server unset {keys} {SERVER}`{_OR_URGENT}"
            return Reason(Code.OPT_OUT, "has an opt-out in its metadata", remedy)
        if scope.exclude_projects and excluded("exclude_projects", server.project):
            text = f"is in project {server.project}, which [scope] excludes"
            return Reason(Code.OPT_OUT, text, f"Change [scope] exclude_projects{_OR_URGENT}")
        if scope.exclude_flavors and excluded("exclude_flavors", server.flavor):
            text = f"has flavor {server.flavor}, which [scope] excludes"
            return Reason(Code.OPT_OUT, text, f"Change [scope] exclude_flavors{_OR_URGENT}")
        if 0 < scope.largest_server_mb < server.memory_mb:
            text = "has more memory than [scope] largest_server_mb"
            return Reason(Code.SERVER_TOO_LARGE, text, f"Raise that limit{_OR_URGENT}")
        return None
