"""The fake cloud's power switches, as Ironic's API shows them. A node has its host's name."""

from adapters.fake.cloud import FakeCloud
from adapters.fake.http import Accepted, Handler, HttpError, Json, Request


class Ironic:
    def __init__(self, cloud: FakeCloud) -> None:
        self.cloud = cloud

    def table(self) -> dict[str, Handler]:
        return {
            "GET /nodes/{}": self.node,
            "GET /nodes/{}/states": self.states,
            "PUT /nodes/{}/states/power": self.set_power,
        }

    def node(self, request: Request, node: str) -> Json:
        return self.states(request, node) | {"maintenance": False, "maintenance_reason": None}

    def states(self, _: Request, node: str) -> Json:
        state = "power on" if self.cloud.is_on(self._host(node)) else "power off"
        return {"power_state": state, "target_power_state": None, "last_error": None}

    def set_power(self, request: Request, node: str) -> Accepted:
        on = request.body["target"] == "power on"
        (self.cloud.turn_on if on else self.cloud.turn_off)(self._host(node))
        return Accepted()

    def _host(self, node: str) -> str:
        if node not in self.cloud.hosts:
            raise HttpError(404, f"Node {node} could not be found.")
        return node
