"""The fake cloud as the APIs of Neutron, Cinder and Manila show it."""

from adapters.fake.cloud import FakeCloud
from adapters.fake.dependencies import AGENT_TYPE, VOLUME
from adapters.fake.http import Handler, Json, Request

_PROJECTS = ("nova-", "cinder-", "manila-")  # any other service is one of Neutron's agents
_ROOT_OF = "root-of-"


def services_of(cloud: FakeCloud, project: str) -> list[Json]:
    return [
        {"binary": service, "host": host.name, "status": "enabled", "state": "up"}
        for host in cloud.hosts.values()
        for service in host.services
        if service.startswith(f"{project}-")
    ]


def volumes_of(cloud: FakeCloud, server: str) -> list[Json]:
    has_one = server in cloud.servers and cloud.dependencies.has_volumes(server)
    return [{"id": _ROOT_OF + server}] if has_one else []


class Neutron:
    def __init__(self, cloud: FakeCloud) -> None:
        self.cloud = cloud
        self.ports: list[Json] = []
        self.extensions = ["agent"]
        self.agents: list[Json] | None = None  # replaces the cloud's agents

    def table(self) -> dict[str, Handler]:
        return {
            "GET /ports": self.list_ports,
            "GET /agents": self.list_agents,
            "GET /extensions": lambda _: {"extensions": [{"alias": a} for a in self.extensions]},
        }

    def list_ports(self, request: Request) -> Json:
        if "device_id" not in request.query:
            return {"ports": self.ports}
        return {
            "ports": [
                {"id": id_, "status": "ACTIVE" if up else "DOWN", "admin_state_up": True}
                for id_, up in self.cloud.ports(request.query["device_id"]).items()
            ]
        }

    def list_agents(self, request: Request) -> Json:
        hosts = request.repeated.get("host")
        agents = self._agents() if self.agents is None else self.agents
        return {"agents": [agent for agent in agents if not hosts or agent["host"] in hosts]}

    def _agents(self) -> list[Json]:
        found = []
        for name, host in self.cloud.hosts.items():
            dead = self.cloud.dependencies.dead_agent(name)
            kinds = [dead or AGENT_TYPE, *(s for s in host.services if not s.startswith(_PROJECTS))]
            found += [{"host": name, "agent_type": kind, "alive": not dead} for kind in kinds]
        return found


class Cinder:
    def __init__(self, cloud: FakeCloud) -> None:
        self.cloud = cloud
        self.volumes: dict[str, Json] = {}  # in addition to the cloud's volumes
        self.services: list[Json] = []  # in addition to the cloud's services

    def table(self) -> dict[str, Handler]:
        return {
            "GET /os-services": self.list_services,
            "GET /volumes/detail": lambda _: {"volumes": list(self._volumes().values())},
            "GET /volumes/{}": lambda _, id_: {"volume": self._volumes()[id_]},
        }

    def list_services(self, _: Request) -> Json:
        dependencies = self.cloud.dependencies
        state = "up" if dependencies.is_volume_service_shown_up() else "down"
        own = {"binary": VOLUME, "host": f"{dependencies.volume_host}@rbd", "state": state}
        return {"services": [own, *services_of(self.cloud, "cinder"), *self.services]}

    def _volumes(self) -> dict[str, Json]:
        backend = {"os-vol-host-attr:host": f"{self.cloud.dependencies.volume_host}@rbd#RBD"}
        own = (volume for server in self.cloud.servers for volume in volumes_of(self.cloud, server))
        return {volume["id"]: volume | backend for volume in own} | self.volumes


def manila_table(cloud: FakeCloud) -> dict[str, Handler]:
    return {"GET /services": lambda _: {"services": services_of(cloud, "manila")}}
