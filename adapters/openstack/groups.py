"""Nova's server groups: all groups, or the groups of a few servers."""

from collections import defaultdict
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor

from adapters.openstack.client.api import FEW, Json, NotFound, ReadApi, segment
from adapters.snapshot import ServerGroup

_WITH_GROUPS = (2, 71)
_MOST_ASKED = 100  # one by one


class Groups:
    """A server joins a group only at its creation, so only a server's group ids are cached."""

    def __init__(self, api: ReadApi, concurrency: int) -> None:
        self._api, self._concurrency = api, concurrency
        self._of: dict[str, Collection[str]] = {}
        self._count = 0

    def read(self, servers: Collection[str], *, whole_cloud: bool) -> tuple[ServerGroup, ...]:
        """At least the groups of these servers, with the members that they have now."""
        new = [server for server in servers if server not in self._of]
        if whole_cloud or len(new) > FEW or self._count <= FEW:
            return _parsed(self._listed(servers, whole_cloud=whole_cloud))
        known = self._of  # another thread may replace it
        for server in (server for server in servers if server not in known):
            raw = self._get(f"/servers/{segment(server)}", "server")
            if "server_groups" in raw:  # not once it is gone, or while its cell is down
                known[server] = raw["server_groups"]
            elif raw:
                return _parsed(self._listed(servers, whole_cloud=False))
        ids = sorted({id_ for server in servers for id_ in known.get(server, ())})
        if len(ids) > _MOST_ASKED:
            return _parsed(self._listed(servers, whole_cloud=False))
        paths = [f"/os-server-groups/{segment(id_)}" for id_ in ids]
        with ThreadPoolExecutor(self._concurrency, "groups") as pool:
            return _parsed(list(pool.map(lambda path: self._get(path, "server_group"), paths)))

    def _listed(self, servers: Collection[str], *, whole_cloud: bool) -> list[Json]:
        """This list gives no link to its next page, so ask until one comes back empty."""
        groups: list[Json] = []
        while page := self._api.get(
            "compute", "/os-server-groups", all_projects="True", offset=len(groups)
        )["server_groups"]:
            groups += page
        of = defaultdict(list)
        for raw in groups:
            for member in raw["members"]:
                of[member].append(raw["id"])
        found: dict[str, Collection[str]] = {server: of.get(server, ()) for server in servers}
        self._of, self._count = found if whole_cloud else self._of | found, len(groups)
        return groups

    def _get(self, path: str, key: str) -> Json:
        try:
            found: Json = self._api.get("compute", path, up_to=_WITH_GROUPS)[key]
        except NotFound:
            return {}
        return found


def _parsed(groups: list[Json]) -> tuple[ServerGroup, ...]:
    return tuple(
        ServerGroup(
            name=raw["name"],
            policy=raw["policy"],
            members=tuple(raw["members"]),
            max_server_per_host=int((raw.get("rules") or {}).get("max_server_per_host", 1)),
        )
        for raw in groups
        if raw.get("members")
    )
