"""Servers that belong to their host, such as a canary. To the policy they are part of the host."""

from msgspec.structs import replace

from adapters.snapshot import Server, Snapshot
from moacs_operator.config import options
from moacs_operator.policy.cloud.names import matches


def belongs_to_host(server: Server, scope: options.Scope) -> bool:
    return matches(server.project, scope.host_projects) or matches(
        server.flavor, scope.host_flavors
    )


def without_host_servers(snapshot: Snapshot, scope: options.Scope) -> Snapshot:
    if not (scope.host_projects or scope.host_flavors):
        return snapshot
    return replace(
        snapshot, servers=tuple(s for s in snapshot.servers if not belongs_to_host(s, scope))
    )


def keeps_host_on(server: Server, scope: options.Scope) -> bool:
    """A host is powered off only if all its servers belong to it, and are stopped."""
    return server.status != "SHUTOFF" or not belongs_to_host(server, scope)
