"""A snapshot with every name replaced, which still gives the same plan."""

from collections import defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from adapters.snapshot import (
    BLAZAR_KEY,
    CAP_KEY,
    DRAINED_REASON,
    OUR_REASON,
    SEGMENT,
    ZONE_KEY,
    Host,
    Server,
    Snapshot,
)


class Aliases:
    """Numbers names in their sorted order, which breaks ties in a plan.

    A hash would not keep that order, and could be reversed by guessing.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.known: dict[str, dict[str, str]] = defaultdict(dict)
        """For each kind of name, such as `host`, the alias of each."""
        _renamed(snapshot, self)  # to collect every name
        for kind, known in self.known.items():
            digits = max(5, len(str(len(known))))
            known.update({name: f"{kind}{n:0{digits}}" for n, name in enumerate(sorted(known), 1)})

    def __call__(self, kind: str, name: str) -> str:
        return name and self.known[kind].setdefault(name, "")

    def aggregate(self, name: str) -> str:
        return (
            SEGMENT + self("segment", name) if name.startswith(SEGMENT) else self("aggregate", name)
        )

    def custom(self, name: str) -> str:
        """Standard traits and resource classes are public; custom ones are the site's own."""
        return self("CUSTOM_", name) if name.startswith("CUSTOM_") else name

    def customs(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(map(self.custom, names))

    def amounts(self, amounts: dict[str, int]) -> dict[str, int]:
        return {self.custom(name): amount for name, amount in amounts.items()}


def anonymize(snapshot: Snapshot, aliases: Aliases | None = None) -> Snapshot:
    return _renamed(snapshot, aliases or Aliases(snapshot))


def _renamed(snapshot: Snapshot, alias: Aliases) -> Snapshot:
    return Snapshot(
        servers=tuple(_server(server, alias) for server in snapshot.servers),
        hosts=tuple(_host(host, alias) for host in snapshot.hosts),
        server_groups=tuple(
            replace(
                group, name=f"group{n}", members=tuple(alias("server", m) for m in group.members)
            )
            for n, group in enumerate(snapshot.server_groups, 1)
        ),
        aggregate_metadata={
            alias.aggregate(name): dict(_pair(key, value, alias) for key, value in data.items())
            for name, data in snapshot.aggregate_metadata.items()
        },
    )


def _pair(key: str, value: str, alias: Aliases) -> tuple[str, str]:
    if key == ZONE_KEY:
        return key, alias("zone", value)
    if key == CAP_KEY:
        return key, value
    return key if key == BLAZAR_KEY else alias("key", key), alias("value", value)


def _host(host: Host, alias: Aliases) -> Host:
    reason = f"{OUR_REASON} hidden" if host.disabled_by_us else host.disabled_reason and "hidden"
    reason = f"{DRAINED_REASON} hidden" if host.is_drained else reason
    return replace(
        host,
        name=alias("host", host.name),
        node=None,
        zone=host.zone and alias("zone", host.zone),
        aggregates=tuple(alias.aggregate(name) for name in host.aggregates),
        traits=alias.customs(host.traits),
        disabled_reason=reason,
        shared_storage=host.shared_storage and alias("pool", host.shared_storage),
        reserved=alias.amounts(host.reserved),
        max_unit=alias.amounts(host.max_unit),
        resources=alias.amounts(host.resources),
        leaked={alias("server", who): alias.amounts(held) for who, held in host.leaked.items()},
    )


def _server(server: Server, alias: Aliases) -> Server:
    return replace(
        server,
        id=alias("server", server.id),
        host=alias("host", server.host),
        name="",
        project=alias("project", server.project),
        flavor=alias("flavor", server.flavor),
        volume_fault=server.volume_fault and "cinder-volume is down",
        resources=alias.amounts(server.resources),
        required_traits=alias.customs(server.required_traits),
        forbidden_traits=alias.customs(server.forbidden_traits),
    )
