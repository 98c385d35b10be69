"""What the driver makes of pyghmi's errors. tests/real has the real exchange."""

import json
from types import SimpleNamespace

import pytest

from adapters.errors import CloudError, Refused
from adapters.power.bmc_file import BmcFile
from adapters.power.ipmi import IpmiPower

ON, OFF = {"data": [1]}, {"data": [0]}


@pytest.fixture
def bmc(tmp_path, monkeypatch):
    """Each login takes the next of its `replies`."""
    (file := tmp_path / "bmcs.csv").write_text(
        "host,address,username,password\nh,127.0.0.1,operator,password\n"
    )
    bmc = SimpleNamespace(file=file, replies=[], power=IpmiPower(BmcFile(file, "ipmi")))
    monkeypatch.setattr(
        "adapters.power.ipmi.subprocess.run",
        lambda *_, **__: SimpleNamespace(stdout=json.dumps(bmc.replies.pop(0))),
    )
    return bmc


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        ("Incorrect password provided", "user or password"),
        ("Unauthorized name in RAKP2", "user or password"),
        ("Invalid integrity check value reported in RAKP4", "user or password"),
        ("Unauthorized role or privilege level requested in RAKP2", "role.*Operator"),
    ],
)
def test_a_refused_login_is_not_repeated_until_the_file_changes(bmc, error, cause):
    power, bmc.replies = bmc.power, [{"error": error}, ON]
    for call in (power.is_on, power.is_on, power.turn_on, power.turn_off, power.watts):
        with pytest.raises(Refused, match=cause):
            call("h")
    bmc.file.write_text(bmc.file.read_text().replace("operator,password", "operator,sesame"))
    assert power.is_on("h") is True


def test_a_missing_privilege_is_not_called_a_wrong_password_and_stops_no_reading(bmc):
    refusal = {"error": "Insufficient privilege level or firmware firewall", "code": 0xD4}
    bmc.replies = [ON, refusal, ON, ON]
    with pytest.raises(Refused, match=r"does not allow.*Operator"):
        bmc.power.turn_off("h")
    assert bmc.power.is_on("h") is True


def test_a_refusal_is_no_failure_if_the_host_is_in_the_state_that_was_asked_for(bmc):
    refusal = {"error": "Command not supported in present state", "code": 0xD5}
    bmc.replies = [refusal, ON, refusal, OFF]
    bmc.power.turn_on("h")
    with pytest.raises(CloudError, match=r"present state.*redfish"):
        bmc.power.turn_on("h")
