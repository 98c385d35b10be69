"""Nova's lists of servers."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime

from adapters.cloud import IN_TRANSIT, Changes, RefusedBoot
from adapters.openstack.client.api import (
    FEW,
    InternalError,
    Json,
    NotFound,
    ReadApi,
    Version,
    segment,
)
from adapters.openstack.equipment import Equipment
from adapters.openstack.flavors import aggregate_specs
from adapters.openstack.groups import Groups
from adapters.openstack.servers import HOST, parse_server
from adapters.snapshot import ServerGroup

REQUEST = "OS-EXT-SRV-ATTR:reservation_id"
_WITH_IMAGE_PROPERTIES, _WITH_HINTS = (2, 98), (2, 100)
_NO_HOST, _SCHEDULING = "No valid host", "conductor_schedule_and_build_instances"
_NO_HINTS = (
    "Nova cannot list servers at its newest API version, so moacs does not know their scheduler "
    "hints. The likely cause is a server that has lost its request spec."
)


def list_servers(api: ReadApi, notes: list[str], **query: object) -> Iterator[Json]:
    """A server may come twice."""
    if api.newest("compute") >= _WITH_IMAGE_PROPERTIES:
        try:
            yield from _pages(api, _WITH_HINTS, **query)
            return
        except InternalError:
            if _NO_HINTS not in notes:
                notes.append(_NO_HINTS)
    yield from _pages(api, None, **query)


def read_changes(api: ReadApi, equipment: Equipment, groups: Groups, since: float) -> Changes:
    """The list includes deleted servers, because many tools delete a failed server at once."""
    start = _text(since)
    changed = [raw for raw in changed_since(api, since) if HOST in raw]
    refused = [raw for raw in changed if _has_fault(raw, start)]
    unplaced = [raw for raw in changed if raw["status"] == "DELETED" and not raw[HOST]]
    unplaced = [raw for raw in unplaced if raw.get("created", "") >= start]
    sizes = Counter(map(_request_of, unplaced))
    asked = list({_question(raw, sizes): raw for raw in unplaced}.values())[:FEW]
    failed = {_request_of(raw) for raw in asked if _had_no_host(api, raw["id"])}
    refused += [raw for raw in unplaced if _request_of(raw) in failed]
    group_of = _groups_of_requests(groups, refused)
    disks = equipment.read(refused, whole_cloud=False) if refused else {}
    return Changes(
        {raw["id"]: None if raw["status"] == "DELETED" else raw[HOST] for raw in changed},
        tuple(
            RefusedBoot(
                parse_server(
                    raw | {HOST: None}, None, also=(), image=disks[raw["id"]].image, opt_out_keys=()
                ),
                time_of((raw.get("fault") or raw)["created"]),
                raw.get("OS-EXT-AZ:availability_zone") or None,
                aggregate_specs(raw["flavor"]),
                raw.get(REQUEST) or "",
                group_of.get(_request_of(raw)),
            )
            for raw in refused
        ),
        frozenset(raw["id"] for raw in changed if raw["status"] in IN_TRANSIT),
    )


def _question(raw: Json, sizes: Counter[str]) -> str:
    """Each costs two calls. So moacs asks for each large request, but only once for each flavor."""
    return _request_of(raw) if sizes[_request_of(raw)] > 1 else str(raw.get("flavor"))


def _request_of(raw: Json) -> str:
    return str(raw.get(REQUEST) or raw["id"])


def _groups_of_requests(groups: Groups, refused: list[Json]) -> dict[str, ServerGroup]:
    """The servers of one request are all in the same group, so ask for only one of them."""
    sizes = Counter(map(_request_of, refused))
    one_of = {_request_of(raw): raw["id"] for raw in refused if sizes[_request_of(raw)] > 1}
    found = groups.read(list(one_of.values()), whole_cloud=False) if one_of else ()
    return {request: g for request, id_ in one_of.items() for g in found if id_ in g.members}


def changed_since(api: ReadApi, since: float) -> Iterator[Json]:
    """With deleted servers. The servers that were created last come first."""
    return _pages(api, None, **{"changes-since": _text(since)})


def _text(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def time_of(text: str) -> float:
    """Nova's times are in UTC, although some do not say so."""
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def _has_fault(raw: Json, start: str) -> bool:
    fault = raw.get("fault") or {}
    return str(fault.get("message")).startswith(_NO_HOST) and fault["created"] >= start


def _had_no_host(api: ReadApi, server: str) -> bool:
    """A server's fault is deleted with it, but its actions stay."""
    path = f"/servers/{segment(server)}/os-instance-actions"
    with suppress(NotFound):
        for action in api.get("compute", path)["instanceActions"]:
            if action["action"] == "create":
                reply = api.get("compute", f"{path}/{segment(action['request_id'])}", up_to=(2, 84))
                return any(
                    (event["event"], event["result"]) == (_SCHEDULING, "Error")
                    and (event.get("details") or _NO_HOST).startswith(_NO_HOST)
                    for event in reply["instanceAction"]["events"]
                )
    return False


def _pages(api: ReadApi, up_to: Version | None, **query: object) -> Iterator[Json]:
    return api.pages("compute", "/servers/detail", "servers", up_to, all_tenants=1, **query)
