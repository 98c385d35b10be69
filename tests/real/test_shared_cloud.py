"""The reserve's promise, hints, short tokens and Masakari, on real Nova and a real Masakari API."""

import sys
import time

import pytest

from tests.lab.common import eventually
from tests.support.processes import MOACS, moacs, moacs_json, quick_conf, running
from tests.support.stages import IMAGE, real_nova

pytestmark = pytest.mark.real

ACT = ("run", "--once", "--no-dry-run")
SIZES = ["--size=16:65536:1000"] * 5 + ["--size=32:32768:1000"]
POWER = """
import pathlib, sys, openstack
action, host = sys.argv[1:]
here = pathlib.Path(__file__).parent
if action == "status":
    sys.exit(print("off" if (here / host).exists() else "on"))
masakari = openstack.connect(force_ipv4=True).instance_ha
(entry,) = [h for s in masakari.segments() for h in masakari.hosts(s.uuid) if h.name == host]
with (here / "calls").open("a") as calls:
    print(action, host, entry.on_maintenance, file=calls)
(here / host).touch() if action == "off" else (here / host).unlink()
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with real_nova(tmp_path_factory.mktemp("lab"), 6, "--masakari", *SIZES) as stage:
        yield stage


def disabled(nova):
    return {name for name, service in nova.reader.services().items() if not service.enabled}


def checks_begun(nova):
    """Each reserve check asks Nova once what has changed."""
    return nova.clouds_yaml.with_name("nova.log").read_text().count("changes-since")


def settings(tmp_path, text=""):
    (tmp_path / "moacs.conf").write_text(f"[usage]\nsource = none\n[run]\nlisten =\n{text}")
    return "--config-file", tmp_path / "moacs.conf"


def test_a_refused_boot_wakes_a_host_that_fits_within_two_checks(nova, tmp_path):
    """Only the last host has the cores for one server of this size.

    The objective `power` would keep that host as the reserve, in place of two small hosts.
    """
    nova.boot(nova.hosts[0])
    text = "[reserve]\ncheck_seconds = 5\n[solver]\nobjective = hosts"
    conf, log = settings(tmp_path, text), tmp_path / "log"
    with running([MOACS, "run", "--no-dry-run", *conf], log):
        eventually(lambda: "Cycle ended" in log.read_text())
        before = disabled(nova)
        assert nova.hosts[-1] in before
        refused = nova.try_boot(None, 24)
        third_check = checks_begun(nova) + 3
        flavor = nova.call("GET", f"/servers/{refused}")["server"]["flavor"]["original_name"]
        eventually(lambda: checks_begun(nova) >= third_check or disabled(nova) != before)
        assert before - disabled(nova) == {nova.hosts[-1]}
        nova.boot(None, 24)
        (alarm,) = moacs_json("status", status=1)["holds"]
    assert (alarm["kind"], alarm["subject"]) == ("refused-boot", flavor)
    nova.delete(refused)  # as Heat and Terraform do at once, and then its fault is gone
    (boot,) = nova.reader.changes(time.time() - 300).refused
    assert (boot.server.flavor, boot.server.vcpus) == (flavor, 24)


@pytest.mark.parametrize(
    ("count", "memory_mb", "policy"), [(24, 10_240, None), (5, 512, "anti-affinity")]
)
def test_a_large_request_succeeds_at_the_second_try(nova, tmp_path, count, memory_mb, policy):
    """A host has the memory for six of the 24 servers."""
    size = {"name": f"class-{count}", "vcpus": 1, "ram": memory_mb, "disk": 1}
    flavor = nova.call("POST", "/flavors", {"flavor": size})["flavor"]["id"]
    wanted = {"name": "class", "flavorRef": flavor, "imageRef": IMAGE, "networks": "none"}
    body = {"server": wanted | {"min_count": count, "return_reservation_id": True}}

    def attempt():
        # A new group each time. nova-scheduler counts refused members on the hosts that it had
        # chosen for them, until those hosts next send their list of servers.
        body["os:scheduler_hints"] = {"group": nova.group(policy)} if policy else {}
        request = nova.call("POST", "/servers", body)["reservation_id"]

        def statuses():
            found = nova.call("GET", f"/servers/detail?reservation_id={request}")["servers"]
            return [server["status"] for server in found]

        eventually(lambda: len(now := statuses()) == count and "BUILD" not in now)
        return set(statuses())

    nova.boot(nova.hosts[0])
    conf, log = settings(tmp_path, "[reserve]\ncheck_seconds = 2"), tmp_path / "log"
    with running([MOACS, "run", "--no-dry-run", *conf], log):
        eventually(lambda: "Cycle ended" in log.read_text())
        assert attempt() == {"ERROR"}
        third_check = checks_begun(nova) + 3
        eventually(lambda: checks_begun(nova) >= third_check)
        assert attempt() == {"ACTIVE"}


def test_scheduler_hints_are_read_and_kept(nova, tmp_path):
    first = nova.boot(nova.hosts[0])
    nova.boot(nova.hosts[1], hints={"different_host": first})
    nova.boot(nova.hosts[2], hints={"same_host": [nova.boot(nova.hosts[2])]})
    plan = moacs_json("plan", *quick_conf(tmp_path))
    assert (len(plan["released"]), plan["migrations"][0]["destination"]) == (1, nova.hosts[2])


def test_the_groups_of_a_few_hosts_are_read_one_by_one_in_a_cloud_with_many(nova):
    groups = [nova.group("anti-affinity") for _ in range(9)]
    old = nova.boot(nova.hosts[0], group=groups[0])
    nova.reader.snapshot()
    new = nova.boot(nova.hosts[0], group=groups[1])
    mates = [nova.boot(nova.hosts[1], group=group) for group in groups[:3]]
    found = nova.reader.snapshot([nova.hosts[0]]).server_groups
    assert {frozenset(group.members) for group in found} == {
        frozenset(pair) for pair in zip((old, new), mates, strict=False)
    }


def test_masakari_has_a_host_in_maintenance_while_it_is_off(nova, tmp_path):
    def masakari(method, path, body=None):
        return nova.call(method, path, body, "instance_ha")

    def in_maintenance():
        return {h["name"] for h in masakari("GET", hosts)["hosts"] if h["on_maintenance"]}

    segment = {"name": "all", "recovery_method": "reserved_host", "service_type": "compute"}
    path = "/segments/" + masakari("POST", "/segments", {"segment": segment})["segment"]["uuid"]
    hosts, (reserved, theirs, *ours) = f"{path}/hosts", nova.hosts
    for name in nova.hosts:
        entry = {"name": name, "type": "compute", "control_attributes": "ssh"}
        entry |= {"reserved": name == reserved, "on_maintenance": name == theirs}
        masakari("POST", hosts, {"host": entry})
    (tmp_path / "power.py").write_text(POWER)
    power = f"[power]\ndriver = command\ncommand = {sys.executable} {tmp_path / 'power.py'}"
    conf = quick_conf(tmp_path, f"[scope]\nexclude_hosts = cmp003, cmp004\n{power}")
    try:
        assert moacs_json("explain", reserved, *conf)["rule"] == "Masakari"
        moacs(*ACT, *conf)
        moacs(*ACT, *conf)
        assert (disabled(nova), in_maintenance()) == (set(ours[2:]), {theirs, *ours[2:]})
        moacs("restore", *conf)
        assert (disabled(nova), in_maintenance()) == (set(), {theirs})
    finally:
        masakari("DELETE", path)
    calls = (tmp_path / "calls").read_text().splitlines()
    assert calls == [f"{action} {host} True" for action in ("off", "on") for host in ours[2:]]


def test_a_flavor_that_needs_a_custom_trait_still_boots_after_consolidation(nova, tmp_path):
    special = nova.hosts[-2:]  # the last test, as they keep the trait
    for host in special:
        nova.give_trait(host, "CUSTOM_NVME")
    for host in nova.hosts[:4]:
        nova.boot(host, 2, 4096)
    moacs(*ACT, *settings(tmp_path))
    assert (len(disabled(nova)), len(disabled(nova) & set(special))) == (3, 1)
    nova.boot(None, 2, 4096, specs={"trait:CUSTOM_NVME": "required"})


def test_a_migration_outlives_a_short_token(tmp_path, monkeypatch):
    with real_nova(tmp_path, 2, "--token-seconds=10") as nova:
        monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(nova.clouds_yaml))
        monkeypatch.setenv("OS_CLOUD", "lab-admin")
        for host in nova.hosts:
            nova.boot(host, seconds=15)
        outcome = moacs_json(*ACT, *quick_conf(tmp_path))["outcome"]
        assert (len(outcome["moved"]), outcome["failed_attempts"]) == (1, [])
        assert "send_service_user_token" in moacs("doctor", "-f", "json").stdout
