"""The hosts that the operator lets us touch."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from adapters.snapshot import Host
from moacs_operator.config import options
from moacs_operator.policy.rules.rule import Reason, Rule


def matches(name: str | None, patterns: Iterable[str]) -> bool:
    return any(name == pattern or fnmatchcase(name or "", pattern) for pattern in patterns)


def in_scope(host: Host, scope: options.Scope) -> bool:
    return (
        host.hypervisor_type != "ironic"
        and (not scope.hosts or matches(host.name, scope.hosts))
        and (not scope.zones or matches(host.zone, scope.zones))
        and (not scope.aggregates or any(matches(a, scope.aggregates) for a in host.aggregates))
        and not (scope.exclude_hosts and matches(host.name, scope.exclude_hosts))
    )


class Scope(Rule):
    def excludes(self, host: Host) -> Reason | None:
        if in_scope(host, self.cloud.config.scope):
            return None
        return Reason("out of scope", f"{host.name} is bare metal or outside [scope]")
