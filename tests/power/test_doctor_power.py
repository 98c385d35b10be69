"""What `doctor` says about power control."""

import pytest

from adapters.errors import Unavailable
from moacs_operator.runtime.power import ask_all
from tests.support.bmc import HEADER, ROOT
from tests.support.certificates import Certificate
from tests.support.clouds import cloud, host
from tests.support.processes import inline, inline_json, quick_conf


def with_hosts(bmc, serve, names):
    """Each is a system of the one BMC. Returns the flags for the configuration."""
    serve(cloud(*map(host, names)))
    bmc.pages |= {f"{ROOT}/Systems/{name}": bmc.system for name in names}
    rows = (f"{name},{bmc.address}{ROOT}/Systems/{name},operator,sesame\n" for name in names)
    bmc.file.write_text(HEADER + "".join(rows))
    (ca_file := bmc.folder / "ca.pem").touch()
    power = f"[power]\ndriver = redfish\nbmc_file = {bmc.file}\nca_file = {ca_file}\n"
    return quick_conf(bmc.folder, power)


def check(name, conf):
    checks = inline_json("doctor", *conf, status=None)["checks"]
    return next((each["result"], each["detail"]) for each in checks if each["name"] == name)


def test_every_host_is_checked_for_both_directions(bmc, serve):
    conf = with_hosts(bmc, serve, [f"cmp{n:02}" for n in range(25)])
    for name, kind in (("cmp23", "On"), ("cmp24", "GracefulShutdown")):
        action = bmc.action | {"ResetType@Redfish.AllowableValues": [kind]}
        actions = {"Actions": {"#ComputerSystem.Reset": action}}
        bmc.pages[f"{ROOT}/Systems/{name}"] = bmc.system | actions
    bmc.file.write_text(bmc.file.read_text().replace("cmp00,", "gone,"))
    result, text = check("Power", conf)
    assert (result, bmc.resets) == ("FAIL", [])
    unsupported = ("not support GracefulShutdown", "not support On")
    for words in ("no entry for cmp00", "cmp23", "cmp24", *unsupported, "ipmi"):
        assert words in text


def test_the_certificate_that_doctor_gives_is_the_one_to_trust(bmc, serve):
    bmc.use_tls(own := Certificate("IPMI", days=(-9, -1)))
    conf = with_hosts(bmc, serve, "ab")
    (shown,) = inline_json("doctor", *conf, status=1)["certificates"]
    assert shown == {"hosts": ["a", "b"], "sha256": own.fingerprint, "pem": own.pem}
    assert bmc.logins == 0
    printed = inline("doctor", *conf, status=1).stdout
    assert f"{own.fingerprint}\n{own.pem}" in printed
    (bmc.folder / "ca.pem").write_text(printed[printed.index("# a, b") :])
    result, text = check("Power", conf)
    assert (result, "answers for 2 hosts" in text, "expired on" in text) == ("warn", True, True)


@pytest.mark.parametrize(
    ("driver", "has_ironic", "expected"),
    [
        ("command", True, "warn"),
        ("command", False, "ok"),
        ("ironic", True, "ok"),
        ("none", True, "ok"),
    ],
)
def test_another_driver_beside_ironic_is_a_warning(serve, tmp_path, driver, has_ironic, expected):
    served = serve(cloud(host("a")))
    if not has_ironic:
        del served.catalog["baremetal"]
    conf = quick_conf(tmp_path, f"[power]\ndriver = {driver}\ncommand = false")
    result, text = check("Power owner", conf)
    assert (result, "driver = ironic" in text) == (expected, expected == "warn")


def test_the_asking_ends_once_very_many_hosts_have_not_answered():
    def silent(_):
        raise Unavailable("No answer.")

    hosts = list(map(str, range(1000)))
    assert 100 <= len(ask_all(silent, hosts)) < 120
    assert list(ask_all(str, hosts)) == hosts
