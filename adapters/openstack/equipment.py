"""What Nova does not tell of a server: its image's properties, and its ports."""

from collections import ChainMap
from collections.abc import Collection, Sequence
from contextlib import suppress

from adapters.errors import Forbidden
from adapters.openstack.api import FEW, Api, Json, NoEndpoint, NotFound, segment
from adapters.openstack.servers import HOST

# Nova unplugs these from the guest for the whole copy, or refuses the move.
_PASSED_THROUGH = ("direct", "macvtap", "virtio-forwarder", "vdpa", "remote-managed", "accelerator")
_ABSENT = (NotFound, Forbidden, NoEndpoint)


class Equipment:
    """Keeps each image's and volume's properties, since a server has those of its boot."""

    def __init__(self, api: Api) -> None:
        self._api = api
        self._properties: dict[str, Json] = {}

    def image_properties(self, servers: Sequence[Json], *, whole_cloud: bool) -> dict[str, Json]:
        """By server. Costs one call for each new image, and a list for new boot volumes."""
        known = dict(self._properties)  # a copy, since two threads may be reading the cloud
        images = {raw["image"]["id"] for raw in servers if raw.get("image")}
        volumes = {volume for raw in servers for volume in _boot_volumes(raw)}
        for image in images - known.keys():
            known[image] = self._get("image", f"/images/{segment(image)}")
        known |= self._of_volumes(volumes - known.keys())
        self._properties = {id_: known[id_] for id_ in images | volumes} if whole_cloud else known
        found = {}
        for raw in servers:
            image = raw.get("image") or {}
            parts = [known[id_] for id_ in ([image["id"]] if image else _boot_volumes(raw))]
            # Nova has them too from 2.98, even once the image is deleted, but without the traits.
            found[raw["id"]] = dict(ChainMap(image.get("properties", {}), *parts))
        return found

    def passed_through(self, servers: Sequence[Json]) -> Collection[str]:
        """The servers that have an SR-IOV port, or the like."""
        hosts = sorted({raw[HOST] for raw in servers})
        query: Json = {"fields": ["id", "device_id", "binding:vnic_type"]}
        query |= {"binding:host_id": hosts} if len(hosts) <= FEW else {}
        ports = self._list("network", "/ports", "ports", **query) if hosts else []
        return {
            port["device_id"]
            for port in ports
            if port.get("binding:vnic_type", "").startswith(_PASSED_THROUGH)
        }

    def ports(self, server: str) -> dict[str, bool]:
        fields = ["id", "status", "admin_state_up"]
        ports = self._list("network", "/ports", "ports", device_id=server, fields=fields)
        return {port["id"]: port["status"] == "ACTIVE" for port in ports if port["admin_state_up"]}

    def _of_volumes(self, ids: set[str]) -> dict[str, Json]:
        if len(ids) > FEW:
            listed = self._list("block_storage", "/volumes/detail", "volumes", all_tenants=1)
        else:
            paths = (f"/volumes/{segment(id_)}" for id_ in ids)
            listed = [self._get("block_storage", path).get("volume", {}) for path in paths]
        found = {volume.get("id"): volume.get("volume_image_metadata") for volume in listed}
        return {id_: found.get(id_) or {} for id_ in ids}

    def _get(self, service: str, path: str) -> Json:
        with suppress(*_ABSENT):
            return self._api.get(service, path)
        return {}

    def _list(self, service: str, path: str, key: str, **query: object) -> list[Json]:
        with suppress(*_ABSENT):
            return list(self._api.pages(service, path, key, None, **query))
        return []


def _boot_volumes(raw: Json) -> list[str]:
    """Nova does not say which volume it boots from, so all of them count."""
    attached = () if raw.get("image") else raw.get("os-extended-volumes:volumes_attached", ())
    return [volume["id"] for volume in attached]
