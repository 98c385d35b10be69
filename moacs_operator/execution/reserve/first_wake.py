"""A new process must read the whole cloud to know the reserve. That can take minutes, or fail.

Until then, the lists of services and of free capacity show whether the whole cloud is clearly full.
"""

from collections.abc import Collection

from adapters.cloud import Service
from adapters.snapshot import MEMORY_MB, VCPU
from moacs_operator.execution.context import ReadContext
from moacs_operator.policy.cloud.names import matches


def candidates(
    context: ReadContext, services: dict[str, Service], recorded: Collection[str]
) -> list[str]:
    """The hosts that moacs disabled, if their names or the journal show that they are in scope."""
    scope = context.config.scope
    names_tell = not (scope.aggregates or scope.zones or scope.exclude_aggregates)
    return [
        name
        for name, service in services.items()
        if service.disabled_by_us
        and not service.forced_down
        and (names_tell or name in recorded)
        and (not scope.hosts or matches(name, scope.hosts))
        and not matches(name, scope.exclude_hosts)
    ]


def largest_if_full(
    context: ReadContext, services: dict[str, Service], hosts: Collection[str]
) -> str | None:
    """The largest host, if the enabled hosts have under half of the smallest possible spare."""
    free = context.reader.free_capacity()
    if not (hosts := [host for host in hosts if host in free]):
        return None
    share = min(context.config.reserve.spare_hosts, 1) / 2
    enabled = [free[h] for h, s in services.items() if s.enabled and s.up and h in free]
    is_full = any(
        sum(max(0, room.get(resource, 0)) for room in enabled)
        < share * min(free[host].get(resource, 0) for host in hosts)
        for resource in (VCPU, MEMORY_MB)
    )
    return max(hosts, key=lambda h: (services[h].up, free[h][MEMORY_MB])) if is_full else None
