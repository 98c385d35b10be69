"""The shipped units under a real systemd, installed by the steps of docs/install.md."""

import json
import re
import time

import pytest
import requests

from adapters.clock import SystemClock
from adapters.fake.cloud import FakeCloud
from adapters.fake.server import FakeServer, Outage
from moacs_operator.policy.reserve.disabled import is_idle
from tests.lab.common import eventually
from tests.support.clouds import cloud, server, spread
from tests.support.inbox import webhook
from tests.support.machine import FIRST_RELEASE, MOACS, real_systemd
from tests.support.web import token_of

pytestmark = pytest.mark.systemd

ACTING = {"run": {"dry_run": False}}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    with real_systemd(tmp_path_factory.mktemp("systemd")) as machine:
        machine.install()
        yield machine


@pytest.fixture
def prod(installed):
    """A new cloud, on the machine's own loopback."""
    with installed.network():
        served = FakeServer(FakeCloud(cloud(*spread(1, 2, 0, 0, 0)), SystemClock(), 0.2))
    with served:
        yield served


@pytest.fixture
def machine(installed, prod):
    """As if just installed."""
    as_installed = installed.conf.read_text()
    installed.use_cloud(prod)
    installed.forget_logs()
    yield installed
    print(installed.logged()[-20_000:])  # pytest shows it if the test has failed
    installed.sh(
        "systemctl stop moacs-once.timer moacs-once moacs; systemctl reset-failed;"
        "umount -q /var/lib/moacs || true; rm -rf /var/lib/moacs /etc/systemd/system/moacs*.d;"
        "systemctl daemon-reload"
    )
    installed.conf.write_text(as_installed)


def asleep(prod):
    return {name for name, host in prod.cloud.hosts.items() if is_idle(host.disabled_reason)}


def fill(prod):
    with prod.lock:
        for name in prod.cloud.hosts.keys() - asleep(prod):
            prod.cloud.add_server(server(f"new-{name}", name, prod.cloud.free[name]["VCPU"]))


def test_a_service_without_machine_code_compiles_once_and_a_stop_meanwhile_is_clean(machine, prod):
    with prod.lock:  # The solver is needed only if more hosts are in use than the reserve keeps.
        prod.cloud.add_server(server("c1", "c", 2))
    native = "/opt/moacs/lib/python3*/site-packages/solver/native"
    machine.sh(f"mkdir /root/aside; mv {native}/kernels-* /root/aside; systemctl start moacs")
    try:
        eventually(lambda: "Compiling" in machine.logged())
        machine.sh("systemctl stop moacs")
        assert (machine.show("Result"), "Planned" in machine.logged()) == ("success", False)
        assert machine.status(0)["headline"].startswith("No daemon is running")
        machine.sh("systemctl start moacs")
        eventually(lambda: "Planned" in machine.logged(), 120)
        machine.sh("ls /var/cache/moacs/moacs/kernels-*.zip")
    finally:
        machine.sh(f"mv /root/aside/* {native}; rmdir /root/aside")


def test_the_daemon_starts_dry_and_acts_after_a_reload_though_root_ran_commands(machine, prod):
    machine.sh(f"{MOACS} doctor; systemctl enable --now moacs")
    machine.await_cycle("dry-run")
    assert "Next cycle" in machine.status(0)["headline"]
    machine.sh(f"{MOACS} doctor; {MOACS} restore; sudo -u moacs {MOACS} doctor")
    assert (prod.cloud.writes, machine.sh("find /var/lib/moacs ! -user moacs")) == ([], "")
    machine.configure(**ACTING)
    machine.sh("systemctl reload moacs")
    eventually(lambda: len(asleep(prod)) == 3)
    assert (machine.health(), machine.show("WatchdogUSec")) == ("ok\n200", "2min")


def test_a_typo_is_an_error_in_the_journal_and_does_not_break_pause(machine):
    machine.sh("systemctl start moacs")
    machine.configure(budget={"max_migratons": 10})
    machine.sh("systemctl reload moacs")
    assert "Error: /etc/moacs/moacs.conf, line" in eventually(lambda: machine.logged("-p3..3"))
    machine.sh(f"sudo -u moacs {MOACS} pause")
    assert machine.status(0)["paused"]
    assert "max_migratons" in eventually(lambda: machine.status(0)["warnings"])[0]
    assert ("Started" in machine.logged("-p6..6"), machine.show("ActiveState")) == (True, "active")


def test_systemd_restarts_a_daemon_that_is_killed_or_hangs_and_no_other(machine, prod):
    machine.drop_in("moacs.service", "[Service]\nWatchdogSec=6\nRestartSec=1\nLimitCORE=0")
    machine.sh("systemctl start moacs")
    machine.await_cycle("dry-run")
    machine.configure(run={"hung_seconds": 8})  # a slow machine needs longer to load the solver
    machine.sh("systemctl reload moacs")
    eventually(lambda: "Reloaded" in machine.logged())
    time.sleep(8)
    assert machine.show("NRestarts") == "0"
    machine.sh(f"kill -9 {machine.show('MainPID')}")
    eventually(lambda: (machine.show("NRestarts"), machine.show("SubState")) == ("1", "running"))
    with prod.lock:
        eventually(lambda: machine.show("NRestarts") == "2")
    assert "Watchdog timeout" in machine.sh("journalctl -q -u moacs")


def test_the_timer_runs_cycles_that_act(machine, prod):
    assert "*:00/10:00" in machine.show("TimersCalendar", "moacs-once.timer")
    machine.drop_in("moacs-once.timer", "[Timer]\nOnCalendar=*:*:0/5\nAccuracySec=1")
    machine.configure(**ACTING)
    machine.sh("systemctl enable --now moacs-once.timer")
    eventually(lambda: len(machine.await_cycle("done")) > 1)
    assert len(asleep(prod)) == 3


def test_on_a_full_disk_hosts_wake_and_every_check_says_what_is_wrong(machine, prod):
    machine.sh("mkdir /var/lib/moacs; mount -t tmpfs -o size=4m,mode=700 full /var/lib/moacs")
    machine.configure(**ACTING)
    machine.sh("chown moacs: /var/lib/moacs; systemctl start moacs")
    eventually(lambda: len(asleep(prod)) == 3, 240)

    def says_that_it_is_full():
        """It fills the disk each time, since the journal frees its scratch file after a write."""
        machine.sh("cat /dev/zero >>/var/lib/moacs/filler", 1)
        return re.search(r"journal: .*full.*503", machine.health(), re.DOTALL)

    eventually(says_that_it_is_full)
    eventually(says_that_it_is_full)  # the first failed write may have freed space
    fill(prod)
    eventually(lambda: len(asleep(prod)) < 3)
    assert re.search(r"journal: .*full.*503", machine.health(), re.DOTALL)
    assert "disk is full" in machine.status(1)["headline"]
    assert "disk is full" in machine.sh(f"{MOACS} doctor -f json", 1)
    machine.sh(f"systemctl stop moacs; {MOACS} restore")
    assert asleep(prod) == set()


def test_a_rehearsal_leaves_the_installed_power_command_and_journal_alone(machine):
    machine.sh("systemctl start moacs-once")
    power = {"driver": "command", "command": "touch /root/switched", "off_delay_minutes": 0}
    machine.configure(power=power)
    sums = "find /var/lib/moacs -type f -exec sha256sum {} + | sort"
    before = machine.sh(sums)
    said = machine.sh(
        f"{MOACS} fake-cloud >fake.env & trap 'kill $!' EXIT;"
        "until grep -q ^export fake.env; do sleep 0.2; done; . ./fake.env;"
        f"{MOACS} run --once --no-dry-run --log-level error >/dev/null; {MOACS} status -f json"
    )
    assert set(json.loads(said)["sleeping"].values()) == {"off"}
    assert (machine.sh(sums), (machine.root / "root/switched").exists()) == (before, False)


def test_removal_gives_the_hosts_back_and_the_first_release_upgrades_whole(machine, prod):
    """The first release started only with a drop-in, and root could leave it a useless lock.

    Its first cycle fails here, so its journal also holds a failure and a recovery.
    """
    machine.configure(**ACTING)
    machine.sh("systemctl start moacs-once")
    machine.follow("Remove")
    assert (asleep(prod), machine.sh("find /etc /opt /var/lib -name 'moacs*' -prune")) == (
        set(),
        "",
    )

    machine.install(FIRST_RELEASE)
    machine.use_cloud(prod)
    machine.configure(**ACTING)
    machine.drop_in("moacs.service", "[Service]\nRestrictAddressFamilies=AF_NETLINK")
    prod.outages.append(outage := Outage("GET .*/os-aggregates", 400))
    machine.sh("systemctl start moacs")
    machine.await_cycle("failed")
    outage.times = 0
    (old_cycle, *_) = machine.await_cycle("done")
    machine.sh("chown -R root: /var/lib/moacs/lock; rm -r /etc/systemd/system/moacs.service.d")
    assert len(sleeping := asleep(prod)) == 3

    machine.follow("Upgrade")
    status = machine.status(0)
    assert (old_cycle in status["cycles"], status["sleeping"].keys()) == (True, sleeping)
    fill(prod)
    eventually(lambda: len(asleep(prod)) < 3)
    assert machine.health() == "ok\n200"


def test_the_service_serves_the_page_with_a_key_from_a_credential_and_notifies(machine, prod):
    machine.sh(
        '/opt/moacs/bin/pip install -q "$(ls /mnt/HEAD/*.whl)[api,notify]"; cd /etc/moacs;'
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout api.key -out api.crt -subj /CN=a 2>&1"
    )
    machine.drop_in("moacs.service", "[Service]\nLoadCredential=api.key:/etc/moacs/api.key")
    with machine.network(), webhook() as chat:
        machine.configure(
            run={"dry_run": False, "approval": True},
            api={
                "listen": "127.0.0.1:9184",
                "cert_file": "/etc/moacs/api.crt",
                "key_file": "api.key",
            },
            notify={"urls": f"json://{chat.address}/"},
        )
        machine.sh(f"systemctl start moacs; sudo -u moacs {MOACS} status")
        assert "waits for" in eventually(lambda: chat.got)[0]["message"]
        session = requests.Session()
        session.trust_env, session.headers["X-Auth-Token"] = False, token_of(prod)
        page = session.get("https://127.0.0.1:9184/plan", verify=False)
        assert "It waits for your approval" in page.text
    machine.sh("systemctl reload moacs; systemctl stop moacs")
    assert (machine.show("Result"), machine.logged("-p0..3")) == ("success", "")
