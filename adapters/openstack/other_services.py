"""What compute hosts run for the rest of the cloud, as Nova, Neutron, Cinder and Manila list it."""

from collections import defaultdict
from collections.abc import Callable, Collection

from adapters.errors import CloudError, Unavailable
from adapters.openstack.agents import list_agents, serves_other_hosts
from adapters.openstack.client.api import Json, ReadApi
from adapters.openstack.host_names import HostNames

Listing = list[tuple[str, str]]  # hosts, and the service that each runs

_WITH_CLUSTERS, _WITH_SERVICES = (3, 7), (2, 7)  # of Cinder and of Manila


class OtherServices:
    """A service that is down or disabled counts too: someone may be about to start it."""

    def __init__(self, api: ReadApi) -> None:
        self._api = api
        self._last: dict[str, Listing] = {}
        self._listers: dict[str, Callable[[], Listing]] = {
            "Nova": self._of_nova,
            "Neutron": self._of_neutron,
            "Cinder": self._of_cinder,
            "Manila": self._of_manila,
        }

    def read(self) -> dict[str, CloudError]:
        """Returns the error of each project that fails. That project's last list stays in use."""
        errors = {}
        for project, lister in self._listers.items():
            try:
                self._last = self._last | {project: lister()}
            except CloudError as error:
                errors[project] = error
            except (KeyError, TypeError):
                errors[project] = Unavailable(f"{project} did not send a list of services.")
        return errors

    def by_host(self, hosts: Collection[str]) -> dict[str, tuple[str, ...]]:
        """Uses the cached lists. `hosts` are all the hosts that run nova-compute."""
        names, found = HostNames(hosts), defaultdict(set)
        for listing in self._last.values():
            for name, service in listing:
                for host in names.meant_by(name):
                    found[host].add(service)
        return {host: tuple(sorted(services)) for host, services in found.items()}

    def _of_nova(self) -> Listing:
        services = self._api.get_once("compute", "/os-services")["services"]
        if any(service["status"] == "UNKNOWN" for service in services):
            raise Unavailable("A cell does not answer, so Nova does not list its conductors.")
        return [pair for pair in _listing(services) if pair[1] != "nova-compute"]

    def _of_neutron(self) -> Listing:
        agents = list_agents(self._api, fields=["host", "agent_type", "configurations"])
        return [
            (agent["host"], agent["agent_type"]) for agent in filter(serves_other_hosts, agents)
        ]

    def _of_cinder(self) -> Listing:
        return _listing(cinder_services(self._api))

    def _of_manila(self) -> Listing:
        if not self._api.offers("shared-file-system"):
            return []
        found = self._api.get_once("shared_file_system", "/services", _WITH_SERVICES)
        return _listing(found["services"])


def cinder_services(api: ReadApi) -> list[Json]:
    if not api.offers("block-storage"):
        return []
    return list(api.get_once("block_storage", "/os-services", _WITH_CLUSTERS)["services"])


def dead_backends(api: ReadApi) -> set[str]:
    """Each `host@backend` whose cinder-volume is down, with no other in its cluster that is up."""
    services = [each for each in cinder_services(api) if each["binary"] == "cinder-volume"]
    alive = {each.get("cluster") or each["host"] for each in services if each["state"] == "up"}
    return {each["host"] for each in services if (each.get("cluster") or each["host"]) not in alive}


def _listing(services: list[Json]) -> Listing:
    return [(service["host"], service["binary"]) for service in services]
