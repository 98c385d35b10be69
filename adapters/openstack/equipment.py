"""What Nova does not show about a server: its image's properties, its volumes and its ports."""

from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from adapters.errors import Forbidden, Refused, Unavailable
from adapters.openstack.client.api import FEW, Json, NoEndpoint, NotFound, ReadApi, segment
from adapters.openstack.other_services import dead_backends
from adapters.openstack.servers import HOST

# Nova unplugs these from the server for the whole copy, or refuses the migration.
_PASSED_THROUGH = ("direct", "macvtap", "virtio-forwarder", "vdpa", "remote-managed", "accelerator")
_ABSENT = (NotFound, Forbidden, NoEndpoint)


@dataclass(frozen=True, slots=True)
class Disks:
    image: Mapping[str, object] = field(default_factory=dict)  # its properties
    encrypted: bool = False
    unread: bool = False  # Cinder does not show one of its volumes
    fault: str | None = None  # why Cinder cannot attach them to another host now


class Equipment:
    """Caches each image and volume, because a server keeps the properties that it booted with."""

    def __init__(self, api: ReadApi) -> None:
        self._api = api
        self._known: dict[str, Json] = {}

    def read(self, servers: Sequence[Json], *, whole_cloud: bool) -> dict[str, Disks]:
        """By server. Costs one call for each new image, and a list for new volumes."""
        known = dict(self._known)  # a copy, since two threads may be reading the cloud
        images = {raw["image"]["id"] for raw in servers if raw.get("image")}
        volumes = {volume for raw in servers for volume in _volumes(raw)}
        # What is not found is asked for again next time: a 404 may come from a proxy.
        for image in images - known.keys():
            if found := self._get("image", f"/images/{segment(image)}"):
                known[image] = found
        dead, silence = self._dead_backends() if volumes else (set(), None)
        # A volume can move to another backend, which matters only while one of them is down.
        known |= self._of_volumes(volumes if dead and whole_cloud else volumes - known.keys())
        wanted = (images | volumes) & known.keys()
        self._known = {id_: known[id_] for id_ in wanted} if whole_cloud else known
        return {raw["id"]: _disks(raw, known, dead, silence) for raw in servers}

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

    def _dead_backends(self) -> tuple[set[str], str | None]:
        """Also returns the error if Cinder does not answer. Nova needs it to attach volumes."""
        try:
            return dead_backends(self._api), None
        except (Refused, Forbidden, NoEndpoint):
            return set(), None
        except Unavailable as error:
            return set(), str(error).rstrip(".")

    def _of_volumes(self, ids: set[str]) -> dict[str, Json]:
        if len(ids) > FEW:
            listed = self._list("block_storage", "/volumes/detail", "volumes", all_tenants=1)
        else:
            paths = (f"/volumes/{segment(id_)}" for id_ in ids)
            listed = [self._get("block_storage", path).get("volume", {}) for path in paths]
        return {volume["id"]: _essence(volume) for volume in listed if volume.get("id") in ids}

    def _get(self, service: str, path: str) -> Json:
        with suppress(*_ABSENT):
            return self._api.get(service, path)
        return {}

    def _list(self, service: str, path: str, key: str, **query: object) -> list[Json]:
        with suppress(*_ABSENT):
            return list(self._api.pages(service, path, key, None, **query))
        return []


def _volumes(raw: Json) -> list[str]:
    return [volume["id"] for volume in raw.get("os-extended-volumes:volumes_attached", ())]


def _essence(volume: Json) -> Json:
    return {
        "image": volume.get("volume_image_metadata") or {},
        "encrypted": volume.get("encrypted"),
        "backend": (volume.get("os-vol-host-attr:host") or "").partition("#")[0],
        "devices": {(a.get("server_id"), a.get("device")) for a in volume.get("attachments", ())},
    }


def _disks(raw: Json, known: Mapping[str, Json], dead: set[str], silence: str | None) -> Disks:
    image, ids = raw.get("image") or {}, _volumes(raw)
    volumes = [known[id_] for id_ in ids if id_ in known]
    root = raw["id"], raw.get("OS-EXT-SRV-ATTR:root_device_name")
    may_be_root = [volume for volume in volumes if root in volume["devices"]] or volumes
    parts = [known.get(image["id"], {})] if image else [volume["image"] for volume in may_be_root]
    fault = silence if ids else None
    if down := dead.intersection(volume["backend"] for volume in volumes):
        fault = f"cinder-volume on {min(down)} is down"
    return Disks(
        # From 2.98, Nova also has the properties, even of a deleted image, but not the traits.
        image=dict(ChainMap(image.get("properties", {}), *parts)),
        encrypted=any(volume["encrypted"] for volume in volumes),
        unread=len(volumes) < len(ids),
        fault=fault,
    )
