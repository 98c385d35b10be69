"""The commands on real libvirt, with guests that would show a reboot."""

import json
import sys

import pytest
import requests

from adapters.errors import Unavailable
from tests.lab.common import eventually, free_port
from tests.support.clouds import ROOT
from tests.support.processes import MOACS, inline, inline_json, moacs_json, quick_conf, running

pytestmark = pytest.mark.hypervisors

A, B, C, D = "cmp001", "cmp002", "cmp003", "cmp004"
AFTER_HARM = ("one-at-a-time", "")


def asleep(stage):
    return {name for name, service in stage.reader.services().items() if service.disabled_by_us}


def holds(status=1):
    return {
        (hold["kind"], hold["subject"]) for hold in inline_json("status", status=status)["holds"]
    }


def applying(tmp_path, *moves, settings=""):
    """`moacs apply` in the background, for moves of (server, source, destination)."""
    steps = [
        dict(zip(("server", "source", "destination"), m, strict=True), waits_for=[]) for m in moves
    ]
    plan = {"migrations": steps, "released": [source for _, source, _ in moves]}
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    conf = quick_conf(tmp_path, settings)
    return running([MOACS, "apply", tmp_path / "plan.json", *conf], tmp_path / "log")


def test_the_daemon_consolidates_with_no_reboot_and_wakes_a_host_that_works(hypervisors, tmp_path):
    """All is default but the port and two delays."""
    stage, port = hypervisors, free_port()
    guests = [stage.boot(host) for host in (A, A, B, B, C, D)]
    before = {guest: stage.line_of(guest) for guest in guests}
    settings = f"[run]\ndry_run = false\nlisten = 127.0.0.1:{port}\n[reserve]\ncheck_seconds = 3"
    settings += "\nconfirm_seconds = 40"
    (conf := tmp_path / "moacs.conf").write_text(settings)

    def metrics():
        return requests.get(f"http://127.0.0.1:{port}/metrics", timeout=30).text

    with running([MOACS, "run", "--config-file", conf], log := tmp_path / "log") as daemon:
        eventually(lambda: "Cycle ended" in log.read_text(), 400)
        assert inline_json("status")["cycles"][-1]["outcome"] == "done"
        hosts = {guest: stage.reader.whereabouts(guest).host for guest in guests}
        assert (len(asleep(stage)), asleep(stage)) == (2, set(stage.hosts) - set(hosts.values()))
        for guest, old in before.items():
            new = stage.line_of(guest)
            assert (new.boot_id, new.counter > old.counter) == (old.boot_id, True)
            assert (stage.runs_on(guest), all(stage.reader.ports(guest).values())) == (
                [hosts[guest]],
                True,
            )

        # The first to be woken has lost libvirt in its sleep, which no API shows.
        dead, sound = sorted(asleep(stage))
        stage.kill(dead, "libvirtd")
        stage.boot(None, 1, 384)
        eventually(lambda: asleep(stage) == {dead}, 150)
        assert holds() == {("hypervisor-fault", dead)}
        assert "moacs_hosts_woken_total 1.0" in metrics()
        stage.boot(sound)
        stage.start(dead, "libvirtd")
        eventually(lambda: 'moacs_holds{kind="hypervisor-fault"} 0.0' in metrics())
        daemon.terminate()
        assert daemon.wait(60) == 0
    assert holds(status=0) == set()


def test_a_guest_that_runs_elsewhere_than_nova_says_is_quarantined(hypervisors, tmp_path):
    stage = hypervisors
    guest = stage.boot(A, fault="stuck")
    with applying(tmp_path, (guest, A, B)) as process:
        stage.await_copy(guest)
        stage.kill(A, "nova-compute")
        stage.let_copy_end(guest)
        eventually(lambda: stage.runs_on(guest) == [B])
        stage.start(A, "nova-compute")
        assert process.wait(200) == 1
    if ("stalled-migration", guest) in holds():  # the service was slow enough to be seen as down
        inline(
            "run",
            "--once",
            "--no-dry-run",
            *quick_conf(tmp_path, "[scope]\nhosts = none"),
            status=1,
        )
    hosts = {("host-quarantine", A), ("host-quarantine", B)}
    assert holds() == {("server-quarantine", guest), *hosts, AFTER_HARM}
    assert all("before any reboot" in h["reason"] for h in inline_json("status", status=1)["holds"])
    assert (stage.reader.whereabouts(guest).host, len(stage.reader.migrations(guest))) == (A, 1)


def test_a_guest_whose_port_stays_down_is_moved_back_with_no_reboot(hypervisors, tmp_path):
    stage = hypervisors
    guest = stage.boot(A)
    boot_id = stage.line_of(guest).boot_id
    stage.kill(B, "neutron-agent")
    with applying(tmp_path, (guest, A, B), settings="[migration]\nport_seconds = 20") as process:
        assert process.wait(300) == 1
    assert (stage.runs_on(guest), stage.line_of(guest).boot_id) == ([A], boot_id)
    assert list(stage.reader.ports(guest).values()) == [True]
    assert (holds(), asleep(stage)) == ({("network-fault", B), AFTER_HARM}, set())


def test_other_moves_go_on_past_a_dead_destination_which_the_log_names(hypervisors, tmp_path):
    stage = hypervisors
    stalled, other = stage.boot(A, fault="stuck"), stage.boot(C)
    one_at_a_time = "[migration]\nconcurrent = 1"
    with applying(tmp_path, (stalled, A, B), (other, C, D), settings=one_at_a_time) as process:
        stage.await_copy(stalled)
        stage.kill(B, "nova-compute")
        stage.let_copy_end(stalled)
        assert process.wait(200) == 1
    assert f"nova-compute on {B} is down" in (tmp_path / "log").read_text()
    assert (asleep(stage), holds()) == ({C}, {("stalled-migration", stalled)})
    stage.start(B, "nova-compute")
    inline("run", "--once", "--no-dry-run", *quick_conf(tmp_path, f"[scope]\nhosts = {A}"))
    assert (asleep(stage), holds(status=0), stage.runs_on(stalled)) == ({A, C}, set(), [B])


def test_a_host_with_no_libvirt_is_not_sampled_and_the_last_host_is_explained(hypervisors):
    stage = hypervisors
    guest, _ = stage.boot(A), stage.boot(B)
    stage.kill(A, "libvirtd")
    eventually(lambda: not stage.reader.services()[A].enabled)
    assert "no other host" in inline_json("explain", B)["reasons"][0]
    assert stage.faults_of(guest) == 0
    with pytest.raises(Unavailable):
        stage.reader.cpu_seconds(guest)
    assert stage.faults_of(guest) == 1


def test_a_drain_moves_a_running_a_paused_and_a_stopped_guest(hypervisors, tmp_path):
    stage = hypervisors
    _, paused, stopped = guests = [stage.boot(A) for _ in range(3)]
    before = {guest: stage.line_of(guest) for guest in guests}
    stage.act(paused, "pause")
    stage.act(stopped, "os-stop")
    disk = "var/lib/nova/instances/{}/disk"
    stage.nodes[A].run("qemu-io", "-c", "write -P 0x5a 2M 4k", "/" + disk.format(stopped))
    inline("drain", A, "--also-move", "stopped", *quick_conf(tmp_path))
    after = [stage.reader.whereabouts(guest) for guest in guests]
    assert [(each.status, each.host == A) for each in after] == [
        (status, False) for status in ("ACTIVE", "PAUSED", "SHUTOFF")
    ]
    stage.nodes[after[2].host].run(
        "qemu-io", "-c", "read -P 0x5a 2M 4k", "/" + disk.format(stopped)
    )
    for guest, action in ((paused, "unpause"), (stopped, "os-start")):
        stage.act(guest, action)
    rebooted = [stage.line_of(guest).boot_id != before[guest].boot_id for guest in guests]
    assert (rebooted, stage.reader.service(A).is_drained) == ([False, False, True], True)
    inline("wake", A, *quick_conf(tmp_path))
    assert stage.reader.service(A).enabled


def test_a_guest_with_a_numa_topology_is_consolidated_live(hypervisors, tmp_path):
    guest = hypervisors.boot(A, numa=True)
    hypervisors.act(hypervisors.boot(B), "lock")
    before = hypervisors.line_of(guest)
    inline("run", "--once", "--no-dry-run", *quick_conf(tmp_path, "[scope]\nalso_move = numa"))
    assert (hypervisors.runs_on(guest), hypervisors.line_of(guest).boot_id) == ([B], before.boot_id)


def test_a_roll_restarts_the_services_of_every_host_and_no_guest_reboots(hypervisors, tmp_path):
    """All settings are the defaults."""
    stage, services = hypervisors, ("libvirtd", "nova-compute", "neutron-agent")
    guests = [stage.boot(host) for host in (A, B, C)]
    before = {guest: stage.line_of(guest).boot_id for guest in guests}

    def processes():
        files = [f"/run/{service}.lab" for service in services]
        return {(name, f, node.run("cat", f)) for name, node in stage.nodes.items() for f in files}

    power = f"{sys.executable} -m tests.lab.hypervisors --dir {stage.controller.lab} power"
    (script := tmp_path / "reboot").write_text(f'#!/bin/sh -e\n{power} off "$1"\n{power} on "$1"\n')
    script.chmod(0o755)
    old = processes()
    report = moacs_json("roll", "cmp*", "--exec", script, "--at-once", 2, cwd=ROOT)
    assert (report["hosts"], old & processes()) == (dict.fromkeys(stage.hosts, "done"), set())
    assert len(report["outcome"]["moved"]) == len(guests)
    assert all(each.enabled and each.up for each in stage.reader.services().values())
    for guest, boot_id in before.items():
        assert (stage.line_of(guest).boot_id, all(stage.reader.ports(guest).values())) == (
            boot_id,
            True,
        )
