"""The commands, as an operator runs them, on real Keystone, Placement and Nova."""

from collections import Counter

import pytest

from adapters.cloud import Whereabouts
from moacs_operator.policy.reserve.disabled import IDLE
from tests.lab.common import eventually
from tests.support.processes import MOACS, moacs, moacs_json, quick_conf, running
from tests.support.stages import real_nova

pytestmark = pytest.mark.real

ACT = ("run", "--once", "--no-dry-run")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with real_nova(tmp_path_factory.mktemp("lab"), 8) as stage:
        yield stage


def state(nova):
    cloud = nova.reader.snapshot()
    return cloud.hosts, cloud.servers, nova.records()


def disabled(nova):
    return {name: s.disabled_reason for name, s in nova.reader.services().items() if not s.enabled}


def with_status(nova, status):
    return {record["instance_uuid"] for record in nova.records() if record["status"] == status}


def test_a_dry_run_changes_nothing_a_run_packs_and_a_second_run_changes_nothing(nova, tmp_path):
    for number in range(20):
        nova.boot(nova.hosts[number % 8], 2, 4096)
    before = state(nova)
    assert "No check failed" in moacs("doctor").stdout
    assert "This was a dry run" in moacs("run", "--once").stdout
    plan = moacs_json("plan", "--report", tmp_path / "plan.html")
    assert moacs_json("explain", plan["released"][0])["fate"] == "released"
    assert plan["migrations"][0]["server"] in (tmp_path / "plan.html").read_text()
    assert (plan["unmeasured_cpu"], state(nova)) == (0, before)

    outcome = moacs_json(*ACT)["outcome"]
    occupied = {server.host for server in nova.reader.snapshot().servers}
    assert (len(occupied), outcome["failed_attempts"]) == (3, [])
    assert disabled(nova).keys() == set(nova.hosts) - occupied
    assert all(reason.startswith("moacs") for reason in disabled(nova).values())
    after = state(nova)
    assert (moacs_json(*ACT)["migrations"], state(nova)) == ([], after)
    moacs("restore")
    assert (disabled(nova), nova.call("GET", "/os-aggregates")["aggregates"]) == ({}, [])


def test_an_untidy_cloud_is_consolidated_and_nova_refuses_no_move(nova, tmp_path):
    east, west = nova.hosts[:5], nova.hosts[5:]
    nova.zone("east", east)
    nova.zone("west", west)
    apart, together = nova.group("anti-affinity"), nova.group("affinity")
    for host in east[1:3]:
        nova.give_trait(host, "HW_CPU_X86_AVX2")
    nova.act(stopped := nova.boot(east[0]), "os-stop")
    pair = [nova.boot(east[1], group=together) for _ in range(2)]
    nova.boot(east[2], specs={"trait:HW_CPU_X86_AVX2": "required"})
    nova.boot(east[2], group=apart)
    nova.boot(east[3], group=apart)
    nova.boot(east[3], specs={"trait:HW_CPU_X86_AVX2": "forbidden"})
    nova.act(nova.boot(east[4]), "pause")
    nova.act(locked := nova.boot(west[0]), "lock")
    nova.boot(west[1])
    under_repair = nova.boot(west[2])
    nova.writer.disable(west[2], "new disks")

    # With the shipped policy a reader can plan, is told what it cannot see, and cannot write.
    as_reader = ("--os-cloud", "lab-moacs-reader")
    seen = [moacs_json("snapshot", *quick_conf(tmp_path), *who) for who in ((), as_reader)]
    assert (seen[0]["hosts"], seen[0]["servers"]) == (seen[1]["hosts"], seen[1]["servers"])
    assert [len(snapshot["server_groups"]) for snapshot in seen] == [2, 0]
    plan = moacs_json("plan", *as_reader)
    assert plan["migrations"]
    assert "does not have the admin role" in plan["notes"][0]
    moacs("doctor", *as_reader)
    before = state(nova)
    moacs(
        *ACT,
        *as_reader,
        *quick_conf(tmp_path, "[state]\ndirectory = reader"),
        status=1,
        cwd=tmp_path,
    )
    assert state(nova) == before

    outcome = moacs_json(*ACT, *quick_conf(tmp_path))["outcome"]
    assert sorted(outcome["disabled"]) == [*east[2:], west[1]]
    assert Counter(record["status"] for record in nova.records()) == {"completed": 6}
    assert not {stopped, locked, under_repair, *pair} & {m["server"] for m in outcome["moved"]}
    assert all((m["source"] in east) == (m["destination"] in east) for m in outcome["moved"])
    moacs("restore")
    assert disabled(nova) == {west[2]: "new disks"}


def test_a_disabled_host_that_consumes_less_replaces_the_hosts_in_use(nova, tmp_path):
    *wasteful, efficient, spare = nova.hosts
    for host in wasteful[:3]:
        nova.boot(host, 2, 4096)
    for host in (*wasteful[3:], efficient, spare):
        nova.writer.disable(host, IDLE)
    (tmp_path / "watts.conf").write_text(
        "[solver]\nobjective = power\n[reserve]\nspare_hosts = 1\n"
        f"[power]\nhost_watts = {efficient}:90, {spare}:90, *:400\n"
    )
    conf = *quick_conf(tmp_path), "--config-file", tmp_path / "watts.conf"
    *cycles, last = (moacs_json(*ACT, *conf) for _ in range(3))
    woken = sorted(host for cycle in cycles for host in cycle["outcome"]["woken"])
    assert (woken, last["migrations"], last["disable"]) == ([efficient, spare], [], [])
    assert (disabled(nova).keys(), len(nova.records())) == (set(wasteful), 3)


def test_a_missing_role_gets_one_message(nova):
    said = moacs("plan", "--os-cloud", "lab-admin-reader", status=1).stderr
    assert "Give this user the admin role" in said.splitlines()[-1]


def test_a_restart_after_kill_9_finishes_the_job_with_no_repeated_move(nova, tmp_path):
    gates = {
        nova.boot(host, until=(gate := tmp_path / f"gate{number}")): gate
        for number, host in enumerate(nova.hosts[:4] * 2)
    }
    command = [MOACS, *ACT, *quick_conf(tmp_path)]
    with running(command, tmp_path / "log") as process:
        (first,) = eventually(lambda: with_status(nova, "running"))  # which goes alone
        gates[first].touch()
        eventually(lambda: len(with_status(nova, "running")) >= 2)
        process.kill()
    with running(command, log := tmp_path / "second.log") as process:
        eventually(lambda: "Following migrations" in log.read_text())
        for gate in gates.values():
            gate.touch()
        assert process.wait(300) == 0
    assert "Traceback" not in log.read_text()
    records = nova.records()
    assert len({record["instance_uuid"] for record in records}) == len(records) == 6
    assert (len(disabled(nova)), nova.call("GET", "/os-aggregates")["aggregates"]) == (7, [])


def fail_to_empty_the_first_host(nova, tmp_path, settings):
    nova.boot(nova.hosts[1], 2, 32_768)
    settings = f"[scope]\nlargest_server_mb = 2048\n[migration]\n{settings}"
    return moacs_json(*ACT, *quick_conf(tmp_path, settings), status=1)["outcome"]


def drain_with_a_fault(nova, tmp_path, fault, settings=""):
    """The larger server moves first; the other has the fault."""
    good, bad = nova.boot(nova.hosts[0], 4), nova.boot(nova.hosts[0], fault=fault)
    return good, bad, fail_to_empty_the_first_host(nova, tmp_path, settings)


@pytest.mark.parametrize("disable_first", ["false", "true"])
def test_a_failed_drain_is_rolled_back_and_shown(nova, tmp_path, disable_first):
    settings = f"attempts = 1\ndisable_first = {disable_first}"
    good, _, outcome = drain_with_a_fault(nova, tmp_path, "rollback", settings)
    assert [move["server"] for move in outcome["rolled_back"]] == [good]
    assert nova.reader.whereabouts(good).host == nova.hosts[0]
    assert nova.hosts[0] not in disabled(nova)
    assert "Last cycle: failed" in moacs("status", status=1).stdout


def test_a_stuck_move_is_aborted_before_it_is_retried(nova, tmp_path):
    settings = "attempts = 2\ndeadline_seconds = 6\ndeadline_seconds_per_gb = 0\n"
    settings += "deadline_seconds_per_disk_gb = 0\non_failure = keep"
    stuck = nova.boot(
        nova.hosts[0], fault="stuck"
    )  # alone: a sound move may miss that deadline too
    attempts = fail_to_empty_the_first_host(nova, tmp_path, settings)["failed_attempts"]
    assert ["deadline and was aborted" in attempt["detail"] for attempt in attempts] == [True] * 2
    first, second = sorted(nova.records(), key=lambda record: record["id"])
    assert {first["status"], second["status"]} <= {"failed", "cancelled"}  # if no copy had begun
    assert first["updated_at"] <= second["created_at"]
    assert nova.reader.whereabouts(stuck) == Whereabouts(nova.hosts[0], "ACTIVE", None)


def test_a_server_in_error_is_quarantined_with_both_hosts(nova, tmp_path):
    _, bad, outcome = drain_with_a_fault(nova, tmp_path, "post")
    holds = moacs_json("status", status=1)["holds"]
    kinds = {hold["subject"]: hold["kind"] for hold in holds}
    assert kinds.pop("") == "one-at-a-time"
    assert (kinds.keys(), outcome["rolled_back"]) == ({bad, *nova.hosts[:2]}, [])
    assert moacs_json("status", "--clear", "all")["holds"] == []


def test_where_every_migration_breaks_its_server_two_end_in_error(nova, tmp_path):
    for host in nova.hosts:
        nova.boot(host, 2, 24 * 1024, fault="error")  # so that they go to several hosts
    moacs(*ACT, *quick_conf(tmp_path), status=1)
    assert Counter(s.status for s in nova.reader.snapshot().servers)["ERROR"] == 2


def test_tenants_come_and_go_during_a_drain(nova, tmp_path):
    first, second, third, *homes = nova.hosts[:5]
    apart, release = nova.group("anti-affinity"), tmp_path / "release"
    slow, doomed = nova.boot(first, 4, group=apart, until=release), nova.boot(first)
    mate, quick = nova.boot(second, group=apart), [nova.boot(third), nova.boot(third)]
    for home in homes:
        nova.boot(home, 2, 32_768)
    settings = quick_conf(tmp_path, "disable_first = false\n[scope]\nlargest_server_mb = 2048")
    with running([MOACS, *ACT, *settings], tmp_path / "log") as process:
        eventually(lambda: nova.reader.migrations(slow))
        nova.delete(doomed)
        newcomer = nova.boot(first)
        eventually(lambda: with_status(nova, "completed") >= set(quick), 200)
        assert slow not in with_status(nova, "completed")
        release.touch()
        assert process.wait(200) == 0
    ids = {record["instance_uuid"]: record for record in nova.records()}
    assert ids.keys() == {slow, mate, newcomer, *quick}
    earlier, later = sorted((ids[slow], ids[mate]), key=lambda record: record["id"])
    assert earlier["updated_at"] <= later["created_at"]
    assert disabled(nova).keys() >= {first, second, third}


def test_an_idle_cloud_keeps_a_spare_and_demand_wakes_only_our_hosts(nova, tmp_path):
    theirs = nova.hosts[-1]
    nova.writer.disable(theirs, "new disks")
    nova.boot(nova.hosts[0])
    settings = tmp_path / "moacs.conf"
    settings.write_text("[run]\nlisten =")  # no fixed port in a test; the rest is default
    command = [MOACS, "run", "--no-dry-run", "--config-file", settings]
    with running(command, tmp_path / "log"):
        eventually(lambda: "Cycle ended" in (tmp_path / "log").read_text())
        assert len(disabled(nova)) == 6
        for _ in range(3):
            nova.boot(None, 2, 24_000)
        eventually(lambda: len(disabled(nova)) == 5)
    assert disabled(nova)[theirs] == "new disks"


def test_after_kill_9_our_cold_migration_is_confirmed_and_a_tenants_resize_is_not(nova, tmp_path):
    nova.act(stopped := nova.boot(nova.hosts[0]), "os-stop")
    nova.act(nova.boot(nova.hosts[1]), "lock")
    nova.resize(resized := nova.boot(nova.hosts[2]))
    eventually(lambda: nova.reader.whereabouts(resized).status == "VERIFY_RESIZE")
    slow = quick_conf(tmp_path, "[scope]\nalso_move = stopped", "slow.conf")
    slow[1].write_text(slow[1].read_text().replace("poll_seconds = 0.2", "poll_seconds = 99"))
    with running([MOACS, *ACT, *slow], tmp_path / "log") as process:
        eventually(lambda: nova.reader.whereabouts(stopped).status == "VERIFY_RESIZE")
        process.kill()
    moacs(*ACT, *quick_conf(tmp_path))
    assert [nova.reader.whereabouts(id_).status for id_ in (stopped, resized)] == [
        "SHUTOFF",
        "VERIFY_RESIZE",
    ]


def test_a_server_that_fits_nowhere_boots_after_make_room(nova, tmp_path):
    large = {"vcpus": 4, "memory_mb": 49_152}
    for host in nova.hosts:
        nova.boot(host, 1, 20_480)
    assert nova.reader.whereabouts(nova.try_boot(**large)).status == "ERROR"
    assert moacs_json("capacity", "--flavor", "4x49152")["fits_now"] == 0
    outcome = moacs_json("make-room", "4x49152", "--count", 2, *quick_conf(tmp_path))["outcome"]
    assert len(outcome["moved"]) == 2
    ends = [nova.reader.whereabouts(nova.try_boot(**large)).status for _ in range(3)]
    assert ends == ["ACTIVE", "ACTIVE", "ERROR"]


def test_nova_boots_as_many_servers_as_capacity_counts(nova, tmp_path):
    """The flavor is private, and needs a trait that four hosts have. moacs has disabled one."""
    size, specs = {"vcpus": 2, "memory_mb": 20_480}, {"trait:CUSTOM_FAST": "required"}
    flavor = {"name": "fast", "vcpus": 2, "ram": 20_480, "disk": 1, "id": "fast-id"}
    nova.call("POST", "/flavors", {"flavor": flavor | {"os-flavor-access:is_public": False}})
    nova.call("POST", "/flavors/fast-id/os-extra_specs", {"extra_specs": specs})
    for host in nova.hosts[:4]:
        nova.give_trait(host, "CUSTOM_FAST")
    nova.boot(nova.hosts[0], 1, 30_000)
    nova.writer.disable(nova.hosts[2], IDLE)
    nova.writer.disable(nova.hosts[3], "new disks")

    def boot_until_refused():
        booted = 0
        while nova.reader.whereabouts(nova.try_boot(**size, specs=specs)).status == "ACTIVE":
            booted += 1
        return booted

    said = moacs_json("capacity", "--flavor", "fast")
    assert said["fits_now"] == (now := boot_until_refused()) > 0
    moacs("make-room", "fast", *quick_conf(tmp_path))
    assert said["fits_after_waking"] == now + boot_until_refused() > now
