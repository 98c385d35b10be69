"""Power through Ironic."""

from functools import cached_property

import structlog

from adapters.errors import Refused, Unavailable, brief
from adapters.openstack.client.api import Api, Json, NotFound, segment
from adapters.power import Power
from adapters.power.examination import Examinable, Examination, examine

log = structlog.get_logger()

_FIELDS = "power_state,target_power_state,maintenance,maintenance_reason,last_error"
_STATES = {"power on": True, "power off": False}


class IronicPower(Examinable):
    def __init__(self, api: Api, node_name: str) -> None:
        self._api, self._node_name = api, node_name
        self._logged_errors: dict[str, str] = {}

    def is_on(self, host: str) -> bool | None:
        return self._state(host, self._node(host))

    def turn_on(self, host: str) -> None:
        self._switch(host, "power on")

    def turn_off(self, host: str) -> None:
        self._switch(host, "soft power off")

    def examine(self, host: str) -> Examination:
        node = self._node(host)
        is_on, error = self._state(host, node), _last_error(node)
        if is_on is None and not node["target_power_state"]:
            raise self._no_state(host, node)
        return Examination(is_on, error and f"{self._title(host)} has had a failure.{error}")

    def _state(self, host: str, node: Json) -> bool | None:
        if node["target_power_state"]:
            return None
        if node["power_state"] not in _STATES and node.get("last_error"):
            raise self._no_state(host, node)
        return _STATES.get(node["power_state"])

    def _switch(self, host: str, target: str) -> None:
        self._node(host)  # Ironic would switch a node in maintenance, whose case may be open
        path, body = f"{self._path(host)}/states/power", {"target": target}
        self._api.write("baremetal", "PUT", path, body, may_wait=target == "power on")

    def _node(self, host: str) -> Json:
        """Refuses a node in maintenance, because Ironic does not refresh its power state."""
        try:
            node = self._api.get("baremetal", self._path(host), fields=_FIELDS)
        except NotFound as absent:
            raise Refused(
                f"{str(absent).rstrip('.')}. Ironic also hides nodes that the user's project does "
                "not own. Check [power] ironic_node, or use a system-scoped user for [power] "
                "ironic_cloud."
            ) from None
        error = _last_error(node)
        if node["maintenance"]:
            reason = node.get("maintenance_reason")
            why = f" The reason is: {_sentence(reason)}" if reason else ""
            raise Refused(
                f"{self._title(host)} is in maintenance, so moacs does not change or trust its "
                f"power state.{why}{'' if reason == node.get('last_error') else error} Fix the "
                f"cause, and run `openstack baremetal node maintenance unset {self._name(host)}`."
            )
        # Ironic switches power in the background, so this is the only sign of a failure.
        if error and error != self._logged_errors.get(host):
            log.warning("Ironic reports an error", host=host, error=brief(node["last_error"]))
        self._logged_errors[host] = error
        return node

    def _no_state(self, host: str, node: Json) -> Unavailable:
        return Unavailable(
            f"{self._title(host)} has no power state.{_last_error(node)} Check that Ironic manages "
            "the node and can reach its BMC."
        )

    def _title(self, host: str) -> str:
        return f"The Ironic node of {host} ({self._name(host)})"

    def _name(self, host: str) -> str:
        return self._node_name.replace("{host}", host).replace("{short}", host.split(".")[0])

    def _path(self, host: str) -> str:
        return f"/nodes/{segment(self._name(host))}"


def _last_error(node: Json) -> str:
    error = node.get("last_error")
    return f" Its last error is: {_sentence(error)}" if error else ""


def _sentence(text: str) -> str:
    """Ironic puts the cause at the end of a long text."""
    return brief(text, 600).rstrip(".") + "."


class UnlessFake(Examinable):
    """A copy of a cloud has the real hosts' names, so it must never reach the real driver."""

    def __init__(self, api: Api, real: Power) -> None:
        self._api, self._real = api, real

    def is_on(self, host: str) -> bool | None:
        return self._driver.is_on(host)

    def turn_on(self, host: str) -> object:
        return self._driver.turn_on(host)

    def turn_off(self, host: str) -> object:
        return self._driver.turn_off(host)

    def examine(self, host: str) -> Examination:
        return examine(self._driver, host)

    @cached_property
    def _driver(self) -> Power:
        return IronicPower(self._api, "{host}") if self._api.is_fake() else self._real
