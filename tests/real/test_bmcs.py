"""Power on real Nova, through sushy-tools' Redfish emulator and pyghmi's IPMI BMC."""

import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.lab.common import eventually, free_port
from tests.support.clouds import ROOT
from tests.support.processes import (
    MOACS,
    inline,
    inline_json,
    make_certificate,
    running,
)
from tests.support.stages import NovaStage, real_nova

pytestmark = pytest.mark.real

PASSWORD = "ses;ame#7"
A, B, C = HOSTS = "cmp001", "cmp002", "cmp003"
SETTINGS = """
[usage]
source = none
[run]
listen =
log_level = debug
[reserve]
check_seconds = 1
spare_hosts = 0
sleep_delay_minutes = 0
[migration]
poll_seconds = 0.5
[power]
off_delay_minutes = 0
"""


@dataclass
class Site:
    nova: NovaStage
    machines: Path
    addresses: dict
    folder: Path = None
    driver: str = ""

    def conf(self, text="", password=PASSWORD, wiring=HOSTS, *, trusted=True):
        rows = (
            f"{host},{self.addresses[self.driver][machine]},admin,{password}\n"
            for host, machine in zip(HOSTS, wiring, strict=True)
        )
        (self.folder / "bmcs.csv").write_text("host,address,username,password\n" + "".join(rows))
        power = f"driver = {self.driver}\nbmc_file = {self.folder / 'bmcs.csv'}\n"
        power += f"ca_file = {self.machines / 'cert'}\n" * trusted
        (self.folder / "moacs.conf").write_text(SETTINGS + power + text)
        return "--config-file", self.folder / "moacs.conf"

    @contextmanager
    def daemon(self, conf):
        with running([MOACS, "run", "--no-dry-run", *conf], log := self.folder / "log"):
            yield
        assert PASSWORD not in log.read_text()
        assert "Traceback" not in log.read_text()

    def make(self, host, fact):
        (self.machines / f"{host}.{fact}").touch()

    def calls(self):
        return (self.machines / "calls").read_text().splitlines()

    def off(self):
        return {path.stem for path in self.machines.glob("*.off")}

    def up(self):
        return {name for name, service in self.nova.reader.services().items() if service.up}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder, port, udp = tmp_path_factory.mktemp("lab"), free_port(), {h: free_port() for h in HOSTS}
    (folder / "quick.conf").write_text("[DEFAULT]\nreport_interval = 1\nservice_down_time = 6\n")
    addresses = {
        "redfish": {host: f"https://127.0.0.1:{port}/redfish/v1/Systems/{host}" for host in HOSTS},
        "ipmi": {host: f"127.0.0.1:{udp[host]}" for host in HOSTS},
    }
    with real_nova(folder, len(HOSTS), "--nova-conf", folder / "quick.conf") as nova:
        make_certificate(machines := folder / "run")
        command = [ROOT / ".lab/extras/bin/python", ROOT / "tests/lab/bmcd.py", machines, PASSWORD]
        with running(
            [*command, port, *(f"{h}:{udp[h]}" for h in HOSTS)], folder / "bmcs.log", port
        ):
            yield Site(nova, machines, addresses)


@pytest.fixture(params=["redfish", "ipmi"])
def site(lab, request, monkeypatch, tmp_path):
    """A server on the first host. The others are idle."""
    monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(lab.nova.clouds_yaml))
    monkeypatch.setenv("OS_CLOUD", "lab-admin")
    lab.folder, lab.driver = tmp_path, request.param
    (lab.machines / "calls").write_text("")
    eventually(lambda: lab.up() == set(HOSTS))
    lab.nova.boot(A)
    yield lab
    for path in lab.machines.glob("cmp00?.*"):
        path.unlink()
    lab.nova.clear()


def alarms(kind):
    holds = inline_json("status", status=None)["holds"]
    return {hold["subject"]: hold["reason"] for hold in holds if hold["kind"] == kind}


def power_check(conf):
    checks = inline_json("doctor", *conf, status=None)["checks"]
    (check,) = (check for check in checks if check["name"] == "Power")
    return check["result"], check["detail"]


def test_idle_hosts_go_off_and_demand_brings_back_the_one_that_draws_least(site):
    with site.daemon(conf := site.conf()):
        eventually(lambda: site.up() == {A})
        site.nova.boot(A, 2, 56 * 1024)
        eventually(lambda: site.nova.reader.service(B).enabled)
        assert site.nova.reader.whereabouts(site.nova.boot(None, 2, 32 * 1024)).host == B
    assert sorted(site.calls()) == [f"GracefulShutdown {B}", f"GracefulShutdown {C}", f"On {B}"]
    history = inline_json("history", "--host", B, *conf)["hosts"]
    assert [(row["action"], row["result"]) for row in history] == [
        (action, "completed") for action in ("disable", "power off", "power on", "wake")
    ]
    assert history[0]["request_id"].startswith("req-")
    saved = inline_json("savings", *conf)
    assert {host["host"]: host["idle_watts"] for host in saved["hosts"]} == {B: 120, C: 140}
    assert saved["kwh"] == saved["kwh_measured"] > 0


@pytest.mark.parametrize("site", ["redfish"], indirect=True)
def test_a_host_is_proven_until_its_address_changes(site):
    inline("prove-power", B, *(conf := site.conf()))
    assert site.calls() == [f"GracefulShutdown {B}", f"On {B}"]
    assert power_check(conf)[1].endswith(f"{A}, {C}.")
    assert B in power_check(site.conf(wiring=(A, C, B)))[1]


def test_a_wrong_password_is_named_and_never_shown(site):
    status, text = power_check(conf := site.conf(password="not-this-one"))
    assert (status, "refused the user or password" in text) == ("FAIL", True)
    said = inline("prove-power", B, *conf, status=1).output
    assert "refused the user or password" in said
    assert "not-this-one" not in text + said + inline("status", *conf, status=None).output
    assert (site.calls(), site.nova.reader.service(B).enabled) == ([], True)


@pytest.mark.parametrize("site", ["redfish"], indirect=True)
def test_a_certificate_that_is_not_trusted_gets_no_password(site):
    status, text = power_check(site.conf(trusted=False))
    assert (status, "unknown issuer" in text, "[power] ca_file" in text) == ("FAIL", True, True)


def test_a_bmc_that_hangs_delays_no_other_host_and_raises_an_alarm(site):
    site.make(B, "hangs")
    with site.daemon(site.conf()):
        eventually(lambda: site.off() == {C})
        if site.driver == "redfish":  # pyghmi gives up after 5 s, too soon to tell the order
            assert not alarms("power-fault")  # so it went off before the other call had timed out
        assert "Check that it is up" in eventually(lambda: alarms("power-fault"))[B]
        inline("wake", B, *site.conf())
    assert site.calls() == [f"GracefulShutdown {C}"]


@pytest.mark.parametrize("site", ["ipmi"], indirect=True)
def test_a_host_that_ignores_the_shutdown_is_left_on(site):
    site.make(B, "ignores")
    with site.daemon(site.conf("timeout_minutes = 0.2")):
        assert "asked to shut down" in eventually(lambda: alarms("power-fault"))[B]
        time.sleep(3)
    assert (site.off(), sorted(site.calls())) == ({C}, [f"GracefulShutdown {h}" for h in (B, C)])


def test_two_swapped_addresses_raise_the_alarm_and_the_other_machine_comes_back(site):
    conf = site.conf(wiring=(B, A, C))
    alarm = f"nova-compute on {A} went down while moacs was powering off {B}"
    assert alarm in inline("prove-power", B, *conf, status=1).output
    assert site.calls() == [f"GracefulShutdown {A}", f"On {A}"]
    eventually(lambda: site.up() == set(HOSTS))
    with site.daemon(conf):
        eventually(lambda: not site.nova.reader.service(C).enabled)
        time.sleep(4)
    assert (site.off(), list(alarms("wrong-machine"))) == (set(), [""])
