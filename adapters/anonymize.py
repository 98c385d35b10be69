"""A snapshot with every name replaced, which still gives the same plan."""

from collections import defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from adapters.snapshot import OUR_REASON, Host, Server, Snapshot


class _Aliases:
    """Numbers names in order of appearance. A hash could be reversed by guessing."""

    def __init__(self) -> None:
        self._known: dict[str, dict[str, str]] = defaultdict(dict)

    def __call__(self, kind: str, name: str) -> str:
        known = self._known[kind]
        return name and known.setdefault(name, f"{kind}{len(known) + 1:05}")

    def custom(self, name: str) -> str:
        """Standard traits and resource classes are public; custom ones are the site's own."""
        return self("CUSTOM_", name) if name.startswith("CUSTOM_") else name

    def customs(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(map(self.custom, names))

    def amounts(self, amounts: dict[str, int]) -> dict[str, int]:
        return {self.custom(name): amount for name, amount in amounts.items()}


def anonymize(snapshot: Snapshot) -> Snapshot:
    alias = _Aliases()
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
            alias("aggregate", name): dict(_pair(key, value, alias) for key, value in data.items())
            for name, data in snapshot.aggregate_metadata.items()
        },
    )


def _pair(key: str, value: str, alias: _Aliases) -> tuple[str, str]:
    if key == "availability_zone":
        return key, alias("zone", value)
    return alias("key", key), alias("value", value)


def _host(host: Host, alias: _Aliases) -> Host:
    reason = f"{OUR_REASON} hidden" if host.disabled_by_us else host.disabled_reason and "hidden"
    return replace(
        host,
        name=alias("host", host.name),
        node=None,
        zone=host.zone and alias("zone", host.zone),
        aggregates=tuple(alias("aggregate", name) for name in host.aggregates),
        traits=alias.customs(host.traits),
        disabled_reason=reason,
        shared_storage=host.shared_storage and alias("pool", host.shared_storage),
        reserved=alias.amounts(host.reserved),
        max_unit=alias.amounts(host.max_unit),
        resources=alias.amounts(host.resources),
        leaked={alias("server", who): alias.amounts(held) for who, held in host.leaked.items()},
    )


def _server(server: Server, alias: _Aliases) -> Server:
    return replace(
        server,
        id=alias("server", server.id),
        host=alias("host", server.host),
        name="",
        project=alias("project", server.project),
        flavor=alias("flavor", server.flavor),
        resources=alias.amounts(server.resources),
        required_traits=alias.customs(server.required_traits),
        forbidden_traits=alias.customs(server.forbidden_traits),
    )
