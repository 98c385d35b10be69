"""Nodes that Ironic cannot or must not switch."""

import pytest

from adapters.errors import Refused, Unavailable
from adapters.fake.ironic import Ironic
from adapters.power.ironic import IronicPower
from tests.support.clouds import cloud, host
from tests.support.logs import logged


@pytest.fixture
def node():
    """The fields in which the node differs from a healthy one."""
    return {}


@pytest.fixture
def served(serve, node, monkeypatch):
    healthy = Ironic.node
    monkeypatch.setattr(Ironic, "node", lambda *args: healthy(*args) | node)
    return serve(cloud(host("a")))


@pytest.fixture
def power(served):
    return IronicPower(served.api(), "{host}")


@pytest.mark.parametrize("state", [None, "power off"])
def test_a_node_in_maintenance_is_a_failure_and_is_never_switched(served, power, node, state):
    node |= {"power_state": state, "maintenance": True}
    node |= {"maintenance_reason": "New disks", "last_error": "No route\nto the BMC"}
    for call in (power.is_on, power.turn_on, power.turn_off, power.examine):
        with pytest.raises(Refused, match=r"in maintenance.*New disks.*No route to the BMC.*unset"):
            call("a")
    assert served.cloud.writes == []
    node.clear()
    assert power.is_on("a") is True


def test_no_power_state_is_unknown_and_with_an_error_it_is_a_failure(power, node):
    node["power_state"] = None
    assert power.is_on("a") is None
    with pytest.raises(Unavailable, match="no power state"):
        power.examine("a")
    node["last_error"] = "Wrong login"
    with pytest.raises(Unavailable, match=r"no power state.*Wrong login"):
        power.is_on("a")


def test_the_error_of_a_failed_switch_is_shown_once_and_prevents_no_wake(served, power, node):
    node |= {"power_state": "power off", "last_error": "Failed to change power state"}
    with logged() as lines:
        assert power.is_on("a") is False
        power.turn_on("a")
    assert [line["error"] for line in lines if "error" in line] == [node["last_error"]]
    assert node["last_error"] in power.examine("a").warning
    assert len(served.cloud.writes) == 1
