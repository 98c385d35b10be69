"""Nova's hypervisors, by the host of their service. Each has its provider's uuid as its id."""

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress

from adapters import text
from adapters.errors import Refused, Unavailable
from adapters.openstack import placement
from adapters.openstack.client.api import Json, NotFound, ReadApi, segment
from adapters.openstack.host_names import short_name

UNREAD = "unread"  # the type of a hypervisor that is known only by its name in Placement

_WITH_CPU_INFO = (2, 87)
_MOST_FAILURES = 3  # each may cost a timeout


class Nodes:
    def __init__(self, api: ReadApi) -> None:
        self._api = api
        # A cache of names only, which cannot become stale unnoticed.
        self.provider_of: dict[str, str] = {}

    def read(
        self, hosts: Collection[str] | None, services: Mapping[str, Json], notes: list[str]
    ) -> dict[str, Json]:
        """Omits bare-metal nodes, and services that manage several nodes."""
        if hosts is not None and all(name in self.provider_of for name in hosts):
            with suppress(NotFound):
                paths = {name: f"/os-hypervisors/{self.provider_of[name]}" for name in hosts}
                return {
                    name: self._api.get("compute", path, up_to=_WITH_CPU_INFO)["hypervisor"]
                    for name, path in paths.items()
                }
        try:
            every = self._listed()
        except Unavailable:
            if all(service["status"] != "UNKNOWN" for service in services.values()):
                raise
            every = self._one_by_one(services)
        count = Counter(node["service"]["host"] for node in every)
        nodes = {
            node["service"]["host"]: node
            for node in every
            if node["hypervisor_type"] != "ironic" and count[node["service"]["host"]] == 1
        }
        if len(nodes) < len(every):
            ignored = text.count(len(every) - len(nodes), "bare-metal or clustered node")
            notes.append(f"moacs ignores {ignored}.")
        self.provider_of = {name: node["id"] for name, node in nodes.items()}
        return {name: node for name, node in nodes.items() if hosts is None or name in hosts}

    def _listed(self) -> list[Json]:
        """A page with an orphaned node comes back short and with no link, so always ask again."""
        path = "/os-hypervisors/detail"
        nodes: list[Json] = []
        marker: Json = {}
        while True:
            try:
                page = list(
                    self._api.pages("compute", path, "hypervisors", _WITH_CPU_INFO, **marker)
                )
            except Refused:
                if not marker:
                    raise
                page = []
            if not page:
                return nodes
            nodes += page
            marker = {"marker": page[-1]["id"]}

    def _one_by_one(self, services: Mapping[str, Json]) -> list[Json]:
        """While a cell is down, Nova fails the list, and each hypervisor of any later cell.

        Placement still lists all of them, and a name is enough to power on and enable a host.
        """
        short = Counter(short_name(name) for name in services)
        host_of = {short_name(name): name for name in services if short[short_name(name)] == 1}
        named = [
            (
                provider,
                provider["name"]
                if provider["name"] in services
                else host_of.get(short_name(provider["name"])),
            )
            for provider in placement.providers(self._api)
            if not provider["parent_provider_uuid"]
        ]
        nodes, failures = [], 0
        for provider, host in sorted(named, key=lambda pair: pair[1] is None):
            if host and services[host]["status"] == "UNKNOWN":
                continue
            if failures < _MOST_FAILURES:
                try:
                    path = f"/os-hypervisors/{segment(provider['uuid'])}"
                    nodes.append(self._api.get_once("compute", path, _WITH_CPU_INFO)["hypervisor"])
                    continue
                except NotFound:
                    continue
                except Unavailable:
                    failures += 1
            if host:
                nodes.append(
                    {
                        "id": provider["uuid"],
                        "service": {"host": host},
                        "hypervisor_hostname": provider["name"],
                        "hypervisor_type": UNREAD,
                        "hypervisor_version": 0,
                        "disk_available_least": 0,
                    }
                )
        return nodes
