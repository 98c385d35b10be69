"""The huge pages that the operator declares in `[nova] huge_pages`."""

from collections.abc import Iterable

from adapters.snapshot import Host
from moacs_operator.policy.cloud.names import matches


def declared_page_sizes(host: Host, entries: Iterable[str]) -> frozenset[str]:
    """As the operator wrote them, such as `1GB`."""
    return frozenset(
        size.strip()
        for pattern, _, size in (entry.rpartition(":") for entry in entries)
        if any(matches(name, [pattern.strip()]) for name in host.names)
    )
