"""The hosts that the operator lets moacs change, and that no other software has claimed."""

from collections.abc import Iterable
from functools import cached_property

from adapters.snapshot import BLAZAR_KEY, RESERVED, Host, Server
from moacs_operator.policy.cloud.names import matches
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Layout, Rule

_BLAZAR_ZONES = ("blazar_", "blazar:")  # older Blazar releases put a lease in such a zone
_MISTYPED = "may be the intended target of an exclusion in [scope] that matches nothing"


class Scope(Rule):
    def excludes(self, host: Host) -> Reason | None:
        if host.hypervisor_type == "ironic":
            return Reason(Code.OUT_OF_SCOPE, f"{host.name} is bare metal")
        if option := self._option_against(host):
            return Reason(Code.OUT_OF_SCOPE, f"{host.name} is excluded by [scope] {option}")
        if host.name in self.options.untouched:
            return Reason(Code.OUT_OF_SCOPE, f"{host.name} is excluded from this drain")
        if host.claimed == RESERVED:
            return Reason(Code.MASAKARI, f"{host.name} is {host.claimed}")
        if self._is_for_lease(host):
            return Reason(Code.BLAZAR, f"{host.name} is leased, or kept for leases, by Blazar")
        return None

    # The methods below are about hosts that moacs leaves alone, but on which Nova still boots
    # servers. These hosts count for the reserve, and moacs can enable them. Otherwise, a wrong
    # guess could leave the cloud without free capacity.

    def leaves_out(self, host: Host) -> Reason | None:
        if host.claimed:
            return Reason(Code.MASAKARI, f"{host.name} is {host.claimed}")
        return self.keeps(host)

    def keeps(self, host: Host) -> Reason | None:
        is_meant = host.name in self._guessed
        return Reason(Code.MISTYPED_EXCLUSION, f"{host.name} {_MISTYPED}") if is_meant else None

    def singles_out(self) -> Iterable[str]:
        return self.servers_on(self._guessed)

    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        if server.host not in self._guessed:
            return None
        return Reason(Code.MISTYPED_EXCLUSION, f"is on {server.host}, which {_MISTYPED}")

    def of_destination(self, host: Host) -> bool:
        return host.name in self._guessed

    def refuses(self, server: None, source: None, destination: bool) -> Reason | None:
        return Reason(Code.MISTYPED_EXCLUSION, _MISTYPED) if destination else None

    @cached_property
    def _guessed(self) -> set[str]:
        exclusions = self.cloud.exclusions
        return {host.name for host in self.cloud.snapshot.hosts if exclusions.may_mean_host(host)}

    def _option_against(self, host: Host) -> str | None:
        scope = self.cloud.config.scope
        if any(matches(name, scope.exclude_hosts) for name in (host.name, host.node) if name):
            return "exclude_hosts"
        if any(matches(name, scope.exclude_aggregates) for name in host.aggregates):
            return "exclude_aggregates"
        if scope.hosts and not matches(host.name, scope.hosts):
            return "hosts"
        if scope.zones and not matches(host.zone, scope.zones):
            return "zones"
        if scope.aggregates and not any(matches(a, scope.aggregates) for a in host.aggregates):
            return "aggregates"
        return None

    def _is_for_lease(self, host: Host) -> bool:
        pool, metadata = self.cloud.config.scope.blazar_pool, self.cloud.snapshot.aggregate_metadata
        return bool(pool) and (
            (host.zone or "").startswith(_BLAZAR_ZONES)
            or any(name == pool or BLAZAR_KEY in metadata.get(name, ()) for name in host.aggregates)
        )
