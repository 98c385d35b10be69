"""A running server needs a compatible hypervisor, and every feature of its current CPU.

A stopped server boots afresh, so a drain may send it to an older host. Consolidation does not,
because that would take CPU features from a tenant only to save power.
"""

from collections.abc import Iterable
from typing import NamedTuple

from adapters.snapshot import Host, Server
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


class _Platform(NamedTuple):
    hypervisor: str | None
    version: int
    cpu_features: tuple[str, ...]
    cpu_model: str | None


class Platform(Rule):
    def singles_out(self) -> Iterable[str]:
        return self.servers_on(self.options.draining)

    def of_server(self, server: Server) -> bool:
        """Whether it may boot afresh on another platform."""
        return server.host in self.options.draining and server.move_kind == "cold"

    def of_source(self, host: Host) -> _Platform:
        config = self.cloud.config
        exact = config.nova.host_passthrough
        return _Platform(
            host.hypervisor_type,
            host.hypervisor_version,
            () if config.scope.uniform_cpu_model and not exact else host.cpu_features,
            host.cpu_model if exact else None,
        )

    def of_destination(self, host: Host) -> _Platform:
        return self.of_source(host)

    def is_one_way(self, source: Host, destination: Host) -> bool:
        """Whether a server that migrates this way could not migrate back."""
        return bool(self.refuses(False, self.of_source(destination), self.of_destination(source)))

    def is_poor_fit(self, server: Server, source: Host, destination: Host) -> bool:
        """Whether the server could not migrate back, or would boot on a lesser CPU."""
        old, new = self.of_source(source), self.of_destination(destination)
        if old == new:
            return False
        if self.options.draining:  # the hosts that are patched already have the newer hypervisor
            new = new._replace(version=old.version)
        is_lesser = self.of_server(server) and self.refuses(False, old, new)
        return bool(is_lesser or self.refuses(False, new, old))

    def refuses(self, server: bool, source: _Platform, destination: _Platform) -> Reason | None:
        if source == destination:
            return None
        if destination.hypervisor != source.hypervisor:
            return Reason(Code.HYPERVISOR, "runs another type of hypervisor")
        if server:
            ours, theirs = set(source.cpu_features), set(destination.cpu_features)
            is_alien = ours and theirs and ours.isdisjoint(theirs)
            return Reason(Code.HYPERVISOR, "has another CPU architecture") if is_alien else None
        if destination.version < source.version:
            return Reason(Code.HYPERVISOR, "runs an older hypervisor")
        if lacking := sorted(set(source.cpu_features) - set(destination.cpu_features)):
            return Reason(Code.CPU_FEATURES, f"has a CPU without {', '.join(lacking[:4])}")
        alike = destination.cpu_model == source.cpu_model and set(destination.cpu_features) == set(
            source.cpu_features
        )
        if self.cloud.config.nova.host_passthrough and not alike:
            return Reason(Code.CPU_MODEL, "has a different CPU, and [nova] host_passthrough is set")
        return None
