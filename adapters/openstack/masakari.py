"""Masakari's hosts. Each is in at most one failover segment, under its service's name."""

from collections.abc import Collection, Iterator, Mapping

from adapters.openstack.client.api import Json, ReadApi, segment
from adapters.snapshot import RESERVED

IN_MAINTENANCE = "in maintenance in Masakari"


class Masakari:
    def __init__(self, api: ReadApi) -> None:
        self._api = api

    def entries(self, hosts: Collection[str] | None) -> dict[str, Json]:
        """The entries of these hosts, or of all hosts, by path. Empty without Masakari."""
        if not self._api.offers("instance-ha"):
            return {}
        queries: list[Json] = [{}] if hosts is None else [{"name": name} for name in hosts]
        paths = [
            f"/segments/{segment(s['uuid'])}/hosts" for s in self._all("/segments", "segments")
        ]
        return {
            f"{path}/{segment(entry['uuid'])}": entry
            for path in paths
            for query in queries
            for entry in self._all(path, "hosts", **query)
            if hosts is None or entry["name"] in hosts
        }

    def _all(self, path: str, key: str, **query: object) -> Iterator[Json]:
        """Masakari's lists have no link to the next page. The marker is an item's number."""
        while page := self._api.get("instance_ha", path, up_to=None, **query)[key]:
            yield from page
            if "name" in query:
                return
            query["marker"] = page[-1]["id"]


def claim_on(host: str, entries: Mapping[str, Json] | None, *, enabled: bool) -> str | None:
    """Ignores maintenance on a disabled host: either moacs set it, or it does not matter."""
    if entries is None:
        return "perhaps reserved by Masakari, which does not answer"
    if (entry := entries.get(host)) and entry["reserved"]:
        return RESERVED
    return IN_MAINTENANCE if entry and entry["on_maintenance"] and enabled else None
