"""The commands and the daemon on Ceph, Cinder, OVN and two cells."""

import json
from contextlib import ExitStack
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from adapters.openstack.agents import OVN_GATEWAY
from tests.lab.common import eventually, free_port
from tests.support.clouds import ROOT
from tests.support.processes import MOACS, inline, inline_json, quick_conf, running
from tests.support.production import GATEWAY, LAST, A, B, C

pytestmark = pytest.mark.production

# The userspace datapath can drop a packet of any guest while it adds the port of one that arrives.
MOST_LOST_BY_A_BYSTANDER = 3


def holds():
    found = inline_json("status", status=None)["holds"]
    return {(hold["kind"], hold["subject"]) for hold in found}


def doctor(*flags, status=0):
    checks = inline_json("doctor", *flags, status=status)["checks"]
    return {check["name"]: (check["result"], check["detail"]) for check in checks}


def refusal_of_drain(*args):
    return " ".join(inline_json("drain", *args, status=1)["outcome"]["errors"])


def leave_enabled(stage, *hosts):
    for host in set(stage.hosts) - set(hosts):
        stage.writer.disable(host, "not in this test")


def silences(replies):
    """When each stretch of lost pings began, and how many it had."""
    return [(a[1], b[0] - a[0] - 1) for a, b in pairwise(replies) if b[0] > a[0] + 1]


def window_of(migration):
    """`history` gives whole seconds."""
    start, end = (datetime.fromisoformat(migration[key]) for key in ("time", "ended"))
    return start.replace(tzinfo=UTC).timestamp(), end.replace(tzinfo=UTC).timestamp() + 1


def test_the_daemon_consolidates_powers_off_and_wakes_while_guests_write_and_answer(
    production, tmp_path
):
    """All is default but the port and two delays. With `-rP`, it prints each guest's pause."""
    stage = production
    stage.declare_cells()
    guests = [stage.boot_guest(host, "linux", 192, from_volume=True) for host in (A, B, C)]
    before = {guest: stage.line_of(guest) for guest in guests}
    settings = f"[run]\ndry_run = false\nlisten = 127.0.0.1:{free_port()}\n"
    settings += f"[reserve]\ncheck_seconds = 3\n{stage.power_settings}off_delay_minutes = 0.1"
    (conf := tmp_path / "moacs.conf").write_text(settings)
    with ExitStack() as stack:
        pings = {guest: stack.enter_context(stage.pinging(guest)) for guest in guests}
        log = tmp_path / "log"
        daemon = stack.enter_context(running([MOACS, "run", "--config-file", conf], log, cwd=ROOT))
        eventually(lambda: len(stage.powered_off()) == 2, 600, "two hosts to go off")
        off = stage.powered_off()
        assert off < {A, B, C}
        # As after the real delay, Neutron has noticed that they are gone.
        eventually(lambda: stage.reader.dead_agents(off).keys() == off, 240)
        eventually(lambda: not any(stage.reader.service(host).up for host in off))

        # It has no port, because the pings pass through the switch of this host.
        stage.boot_guest(GATEWAY, memory_mb=640, has_port=False)
        (woken,) = eventually(lambda: [h for h in off if stage.reader.service(h).enabled], 400)
        assert not stage.reader.dead_agents([woken])
        # Nova shows the service as enabled before it has told Placement.
        eventually(lambda: "Enabled" in log.read_text())
        stage.boot_guest(woken, from_volume=True)
        daemon.terminate()
        assert daemon.wait(60) == 0
    assert (holds(), stage.powered_off()) == (set(), off - {woken})

    migrations = inline_json("history")["migrations"]
    assert [each["result"] for each in migrations] == ["completed"] * 2
    for guest, old in before.items():
        new, written = stage.line_of(guest), stage.written_by(guest)
        assert (new.boot_id, written) == (old.boot_id, list(range(len(written))))
        assert len(written) > new.counter > old.counter
        own = [window_of(each) for each in migrations if each["server"] == guest]
        for start, lost in silences(pings[guest]):
            excuses = map(window_of, migrations) if lost <= MOST_LOST_BY_A_BYSTANDER else own
            assert any(a <= start <= b for a, b in excuses), f"{guest} lost {lost} at {start}"
        assert len(pings[guest]) > 300
        for a, b in own:
            during = [reply for reply in pings[guest] if a <= reply[1] <= b]
            pause = max(later[1] - reply[1] for reply, later in pairwise(during))
            lost = pings[guest][-1][0] - len(pings[guest])
            print(f"Pause: {pause:.2f} s; {lost} of {pings[guest][-1][0]} pings were lost")


def test_no_gateway_and_no_volume_host_is_powered_off_even_with_no_spare(production, tmp_path):
    stage = production
    flags = quick_conf(tmp_path, f"[scope]\nhosts = {C}, {GATEWAY}, {LAST}\n{stage.power_settings}")
    services = doctor(*flags)["Other services"][1]
    for said in (services, " ".join(inline_json("plan", *flags)["notes"])):
        assert f"{OVN_GATEWAY} on {GATEWAY}, {LAST}; cinder-volume on {LAST}" in said
    assert "cinder-volume" in inline_json("explain", LAST, *flags)["reasons"][0]
    assert stage.reader.other_services("ctl") == (
        "cinder-scheduler",
        "nova-conductor",
        "nova-scheduler",
    )
    inline("prove-power", GATEWAY, *flags, status=1)

    stage.controller.kill("cinder-api")
    try:
        assert "Cinder" in inline("run", "--once", "--no-dry-run", *flags, status=1).stderr
        assert (stage.reader.service(C).disabled_by_us, stage.powered_off()) == (True, set())
    finally:
        stage.start_cinder_api()
    inline("run", "--once", "--no-dry-run", *flags)
    assert (stage.powered_off(), holds()) == ({C}, set())

    inline("restore", *flags)
    assert not stage.reader.dead_agents([C])
    stage.boot_guest(C, from_volume=True)


def test_no_command_moves_a_disk_between_rbd_and_local_disks(production, tmp_path):
    stage = production
    stage.use_local_disks(C)
    leave_enabled(stage, A, C)
    running_on = {host: stage.boot_guest(host) for host in (A, C)}
    for host in (A, C):
        stage.act(stage.boot_guest(host), "os-stop")
    backed = stage.boot_guest(A, from_volume=True)
    # So that nothing but their storage keeps the two hosts from becoming one.
    settings = "[scope]\nalso_move = stopped\n[reserve]\nspare_hosts = 0\nspare_percent = 0\n"
    settings += "[load]\ncpu_target_percent = 1000\ncpu_limit_percent = 0\n[usage]\nsource = none"
    (conf := tmp_path / "moacs.conf").write_text(settings)
    flags, before = ("--config-file", conf), len(stage.records())

    assert "[nova] storage" in " ".join(
        inline_json("run", "--once", "--no-dry-run", *flags)["notes"]
    )
    for source, destination in ((A, C), (C, A)):
        said = refusal_of_drain(source, *flags)
        assert (said.count("[nova] storage"), "applies to 1 more server" in said) == (1, True)
        move = {"server": running_on[source], "source": source, "destination": destination}
        (plan := tmp_path / "plan.json").write_text(
            json.dumps({"migrations": [move], "released": []})
        )
        assert "[nova] storage" in " ".join(inline("apply", plan, *flags, status=1).stderr.split())
    assert len(stage.records()) == before

    files = [word for host in (A, C) for word in ("--nova-conf", stage.nova_conf(host))]
    assert doctor(*files, *flags, status=1)["Storage"][0] == "FAIL"
    declared = quick_conf(tmp_path, f"[nova]\nstorage = {C}:local, *:ceph", "declared.conf")
    assert doctor(*files, *declared)["Storage"][0] == "ok"

    moved = inline_json("drain", A, "--partial", *flags, status=1)["outcome"]["moved"]
    assert [(each["server"], each["destination"]) for each in moved] == [(backed, C)]


def test_a_disk_on_rbd_costs_nothing_and_moves_live_and_cold_with_no_setting(production, tmp_path):
    stage = production
    leave_enabled(stage, A, B)
    small = stage.boot_guest(A, memory_mb=128, disk_gb=40)
    stage.boot_guest(B, memory_mb=512, from_volume=True)
    flags = quick_conf(tmp_path, "[scope]\nalso_move = stopped")
    plan = inline_json("plan", *flags)
    assert ([move["server"] for move in plan["migrations"]], plan["copied_gb"]) == ([small], 0.1)

    disk, pattern = f"rbd:vms/{small}_disk", "-P 0x5a 2M 4k"
    stage.act(small, "os-stop")
    stage.controller.run("qemu-io", "-f", "raw", "-c", f"write {pattern}", disk)
    assert inline_json("run", "--once", "--no-dry-run", *flags)["outcome"]["disabled"] == [A]
    stage.act(small, "os-start")
    assert f"{small}_disk" in stage.nodes[B].run("virsh", "domblklist", small)
    stage.controller.run("qemu-io", "-r", "-f", "raw", "-c", f"read {pattern}", disk)


def test_a_dead_cinder_volume_is_named_and_no_server_with_a_volume_is_sent(production, tmp_path):
    stage = production
    leave_enabled(stage, A, B)
    live, stopped = (stage.boot_guest(A, from_volume=True) for _ in range(2))
    stage.act(stopped, "os-stop")
    flags, named = quick_conf(tmp_path), f"cinder-volume on {LAST}@rbd is down"
    stage.kill(LAST, "cinder-volume")

    # Cinder shows it as up for another minute, so one migration starts, and fails.
    outcome = inline_json("drain", A, "--partial", *flags, status=1)["outcome"]
    (failure,) = outcome["failed_attempts"]
    assert (named in failure["detail"], holds()) == (True, set())

    said = refusal_of_drain(A, "--also-move", "stopped", *flags)
    assert (said.count(named), "applies to 1 more server" in said) == (1, True)
    assert named in doctor(*flags)["Agents and volumes"][1]
    assert [stage.reserved_attachments(each) for each in (live, stopped)] == [1, 0]
    assert stage.reader.whereabouts(stopped).status == "SHUTOFF"


def test_a_server_returns_from_a_dead_agent_whose_host_is_then_not_used(production, tmp_path):
    stage = production
    leave_enabled(stage, A, B)
    guest, flags = stage.boot_guest(A), quick_conf(tmp_path, "[migration]\nport_seconds = 20")
    boot_id = stage.line_of(guest).boot_id
    eventually(lambda: all(stage.reader.ports(guest).values()))
    stage.kill(B, "ovn-controller")
    inline("drain", A, "--reason", "new disks", *flags, status=1)
    assert (stage.runs_on(guest), stage.line_of(guest).boot_id) == ([A], boot_id)
    assert list(stage.reader.ports(guest).values()) == [True]
    assert stage.reader.service(A).disabled_reason == "moacs drain: new disks"
    assert holds() == {("network-fault", B), ("one-at-a-time", "")}

    inline("status", "--clear", "all")
    eventually(lambda: stage.reader.dead_agents([B]), 240)
    named, before = f"no live OVN Controller agent on {B}", len(stage.records())
    assert (named in refusal_of_drain(A, *flags), len(stage.records())) == (True, before)
    assert doctor(*flags)["Agents and volumes"][0] == "warn"

    stage.writer.disable(B, "moacs: idle; `moacs restore` enables it")
    assert named in inline_json("restore", *flags, status=1)["outcome"]["errors"][0]
    assert (stage.reader.service(B).enabled, holds()) == (False, {("network-agent-down", B)})
    stage.start(B, "ovn-controller")
    inline("restore", *flags)
    assert holds() == set()
    stage.boot_guest(B)


def test_a_copy_that_does_not_converge_shows_its_progress_and_ends_early(production, tmp_path):
    stage = production
    leave_enabled(stage, A, B)
    guest, flags = stage.boot_busy_guest(A), quick_conf(tmp_path)
    with running([MOACS, "drain", A, *flags], tmp_path / "log") as drain:
        eventually(lambda: "of memory remaining" in str(inline_json("status")["moves"]))
        assert drain.wait(400) == 1
    (migration,) = inline_json("history")["migrations"]
    assert (migration["result"], stage.runs_on(guest)) == ("no-progress", [A])
    assert holds() == {("failing-server", guest)}


def test_a_refusal_across_cells_is_learned_once_until_the_cells_are_declared(production, tmp_path):
    stage = production
    leave_enabled(stage, A, LAST)
    stage.boot_guest(A)
    once = "run", "--once", "--no-dry-run", *quick_conf(tmp_path)
    (failure,) = inline_json(*once, status=1)["outcome"]["failed_attempts"]
    assert f"{LAST} is in another cell" in failure["detail"]
    assert (inline_json(*once)["migrations"], holds()) == ([], {("other-cell", A)})
    assert "nova-manage cell_v2 list_hosts" in doctor(*once[3:])["Cells"][1]
    stage.declare_cells()
    assert (inline_json(*once)["migrations"], holds()) == ([], set())
