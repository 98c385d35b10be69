"""Whether the zone and the aggregates of a host admit a new server."""

from collections.abc import Mapping
from functools import lru_cache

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
        return any(_matches(value, wanted) for value in values)

    in_zone = not (zone and host.zone) or zone == host.zone
    return in_zone and all(has(key, wanted) for key, wanted in specs.items())


@lru_cache(maxsize=4096)
def _matches(value: str, spec: str) -> bool:
    """A spec may have an operator, as in `>= 2` or `<or> ssd <or> nvme`."""
    if " " not in spec:
        return value == spec
    from oslo_utils import specs_matcher  # it takes a tenth of a second

    try:
        return bool(specs_matcher.match(value, spec))
    except (ValueError, TypeError, SyntaxError):
        return False
