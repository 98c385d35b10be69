import subprocess

import pytest
import requests

from adapters.errors import CloudError
from adapters.openstack.client.api import Api
from adapters.openstack.client.credentials import connect
from adapters.power.ironic import IronicPower
from tests.lab.common import eventually, free_port
from tests.support.clouds import ROOT
from tests.support.processes import running

pytestmark = pytest.mark.real

CONFIGURATION = """
[DEFAULT]
host = 127.0.0.1
auth_strategy = noauth
rpc_transport = none
state_path = {folder}
enabled_hardware_types = fake-hardware
{interfaces}
enabled_network_interfaces = noop
[api]
host_ip = 127.0.0.1
port = {port}
[json_rpc]
host_ip = 127.0.0.1
[local_rpc]
host_ip = 127.0.0.1
temporary_path = {folder}
[database]
connection = sqlite:///{folder}/ironic.db
[dhcp]
dhcp_provider = none
[fake]
power_delay = 1
"""


@pytest.fixture
def ironic(tmp_path):
    port, conf = free_port(), tmp_path / "ironic.conf"
    kinds = (
        "bios",
        "boot",
        "deploy",
        "firmware",
        "inspect",
        "management",
        "power",
        "raid",
        "vendor",
    )
    interfaces = "\n".join(f"enabled_{kind}_interfaces = fake" for kind in kinds)
    conf.write_text(CONFIGURATION.format(folder=tmp_path, port=port, interfaces=interfaces))
    command = [
        ROOT / ".lab/ironic/bin/python",
        ROOT / "tests/lab/ironicd.py",
        "--config-file",
        conf,
    ]
    subprocess.run([*command, "create_schema"], check=True)
    with running(command, tmp_path / "log", port):
        yield f"http://127.0.0.1:{port}"


def test_the_driver_switches_a_node_and_polls_its_state_unless_it_is_in_maintenance(ironic):
    node = {"name": "bm-cmp1", "driver": "fake-hardware"}
    version = {"X-OpenStack-Ironic-API-Version": "1.27"}
    eventually(lambda: requests.post(f"{ironic}/v1/nodes", json=node, headers=version).ok)
    only = {"auth_type": "none", "baremetal_endpoint_override": ironic}
    api = Api(connect(None, 30, only=only))
    power, host = IronicPower(api, "bm-{short}"), "cmp1.example.org"
    for switch, state in ((power.turn_on, True), (power.turn_off, False), (power.turn_on, True)):
        switch(host)
        assert power.is_on(host) is None
        eventually(lambda state=state: power.is_on(host) is state)
    with pytest.raises(CloudError, match="Node bm-other could not be found"):
        power.is_on("other")

    url, reason = f"{ironic}/v1/nodes/bm-cmp1", {"reason": "The case is open"}
    eventually(lambda: requests.put(f"{url}/maintenance", json=reason, headers=version).ok)
    for call in (power.is_on, power.turn_off, power.turn_on):
        with pytest.raises(CloudError, match=r"in maintenance.*The case is open"):
            call(host)
    states = requests.get(f"{url}/states", headers=version).json()
    assert (states["power_state"], states["target_power_state"]) == ("power on", None)
