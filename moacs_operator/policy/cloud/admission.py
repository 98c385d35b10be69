"""Whether the zone and the aggregates of a host admit a new server."""

from collections.abc import Mapping

from msgspec import Struct

from adapters.cloud import Flavor
from adapters.snapshot import Host
from moacs_operator.policy.cloud.view import CloudView


class Wish(Struct, frozen=True):
    """The new servers that an operator asks about."""

    flavor: Flavor
    zone: str | None = None


def admits(cloud: CloudView, host: Host, zone: str | None, specs: Mapping[str, str]) -> bool:
    """`specs` are a flavor's `aggregate_instance_extra_specs`."""
    metadata = [cloud.snapshot.aggregate_metadata.get(name, {}) for name in host.aggregates]

    def has(key: str, wanted: str) -> bool:
        values = {v.strip() for data in metadata if key in data for v in data[key].split(",")}
        return wanted in values or (bool(values) and " " in wanted)  # such as `>= 2`: it may

    in_zone = not (zone and host.zone) or zone == host.zone
    return in_zone and all(has(key, wanted) for key, wanted in specs.items())
