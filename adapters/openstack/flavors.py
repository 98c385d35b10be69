"""Nova's flavors, each as the server that it would boot."""

from msgspec.structs import replace

from adapters.cloud import NO_HOST, Flavor
from adapters.openstack.client.api import Json, ReadApi
from adapters.openstack.servers import parse_server

_AGGREGATE_SPEC = "aggregate_instance_extra_specs:"
_WITH_EXTRA_SPECS = (2, 61)


def read_flavors(api: ReadApi) -> list[Flavor]:
    listed = api.pages("compute", "/flavors/detail", "flavors", _WITH_EXTRA_SPECS, is_public="None")
    return [_flavor(raw) for raw in listed if not raw.get("OS-FLV-DISABLED:disabled")]


def aggregate_specs(flavor: Json) -> dict[str, str]:
    return {
        key.removeprefix(_AGGREGATE_SPEC): value
        for key, value in flavor.get("extra_specs", {}).items()
        if key.startswith(_AGGREGATE_SPEC)
    }


def _flavor(raw: Json) -> Flavor:
    embedded = {"original_name": raw["name"], "ephemeral": raw.get("OS-FLV-EXT-DATA:ephemeral", 0)}
    new = {"id": raw["id"], "status": "ACTIVE", "image": {"id": "any"}, "flavor": raw | embedded}
    server = parse_server(new, None, also=(), image={}, opt_out_keys=())
    return Flavor(replace(server, host=NO_HOST), aggregate_specs(raw))
