"""`moacs roll`, with the default settings."""

import random
from collections import Counter

import pytest

from adapters.errors import MoacsError
from adapters.fake.cloud import Fault
from moacs_operator.journal.processes import this_process
from moacs_operator.journal.requests import Request, Step
from moacs_operator.operations.control import clear, pause, resume
from moacs_operator.operations.requests.roll_record import RollRecord
from moacs_operator.operations.requests.serving import Result, serve
from moacs_operator.operations.requests.submit import lodge
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import OURS, THEIRS, cloud, group, host, server, spread
from tests.support.maintenance import ENDED_PROCESS, Patching, ask, preview, roll
from tests.support.over_time import Daemon, live
from tests.support.rig import Crash, Rig, fill

POWER = {"driver": "ironic"}


def rig_of(*parts, **sections):
    rig = Rig(cloud(*parts), **sections)
    return rig, Patching(rig)


def half_full(hosts, seed):
    """As Nova spreads them."""
    rng, used, servers = random.Random(seed), Counter(), []
    machines = [host(f"h{n}", 64, cpu_allocation_ratio=4, memory_mb=262_144) for n in range(hosts)]
    while used.total() < hosts * 128:
        gib, on = (
            rng.choice([4, 8, 8, 16, 32]),
            min((h.name for h in machines), key=used.__getitem__),
        )
        used[on] += gib
        servers.append(server(f"s{len(servers)}", on, gib // 4, memory_mb=gib * 1024, cpu_used=0.2))
    return *machines, *servers


def test_each_host_is_patched_once_while_it_is_empty_and_then_enabled():
    rig, command = rig_of(*spread(2, 1, 3, 0))
    report = roll(rig, command)
    assert (report.outcome.errors, command.harm, rig.disabled) == ([], [], set())
    assert command.patched == list("dbac")
    assert len(rig.sent("migrate")) == len(report.outcome.moved) == 6
    assert read_status(rig.journal).operations == []


@pytest.mark.parametrize(("hosts", "at_once"), [(10, 1), (10, 3), (20, 4)])
def test_a_half_full_cloud_takes_little_more_than_one_migration_for_each_server(hosts, at_once):
    rig, command = rig_of(*half_full(hosts, at_once), migration={"poll_seconds": 10})
    planned = preview(rig, at_once=at_once)
    assert rig.cloud.writes == []
    assert (roll(rig, command, at_once=at_once).outcome.errors, command.harm) == ([], [])
    print(f"{len(rig.sent('migrate'))} migrations for {len(rig.where)} servers")
    assert len(rig.sent("migrate")) <= 1.15 * len(rig.where)
    assert abs(len(planned.migrations) - len(rig.sent("migrate"))) <= 2
    assert (command.most_at_once > 1) == (at_once > 1)


def test_a_host_that_is_off_comes_first_and_is_powered_on_while_it_is_disabled():
    rig, command = rig_of(*spread(2, 2, 0, 0), host("z", **OURS), power=POWER)
    live(rig, hours=1)
    off = set(rig.cloud.powered_off)
    assert "z" in off
    assert {h for wave in preview(rig).waves for h in wave.power_on} <= off
    assert (roll(rig, command).outcome.errors, command.harm) == ([], [])
    assert (set(command.patched[: len(off)]), rig.cloud.in_maintenance) == (off, set())
    live(rig, hours=16, cycle_minutes=60)  # longer than the cooldowns
    assert len(rig.cloud.powered_off) == len(off)


def test_masakari_does_not_take_the_reboot_for_a_failure():
    rig, command = rig_of(*spread(1, 1), power=POWER)
    protected = []
    roll(rig, lambda name: protected.append(name in rig.cloud.in_maintenance) or command(name))
    assert (protected, rig.cloud.in_maintenance) == ([True, True], set())


@pytest.mark.parametrize(("spare_hosts", "most"), [(1, 3), (3, 1)])
def test_it_takes_no_more_hosts_at_once_than_the_reserve_allows(spare_hosts, most):
    rig, command = rig_of(*spread(7, 7, 0, 0, 0, 0), reserve={"spare_hosts": spare_hosts})
    assert (roll(rig, command, at_once=6).outcome.errors, command.most_at_once) == ([], most)


def test_it_never_takes_two_gateways_at_once():
    gateways = (host(name, services=("OVN Controller Gateway agent",)) for name in "yz")
    rig, _ = rig_of(*spread(0, 0, 0, 0), *gateways)
    assert [wave.hosts for wave in preview(rig, "a", "y", "z", at_once=3).waves] == [
        ("a", "y"),
        ("z",),
    ]


def test_it_prefers_a_patched_host_to_an_emptier_one():
    rig, command = rig_of(*spread(1, 1, 3))
    roll(rig, command, "a", "b")
    assert rig.sent("migrate") == [("a1", "c"), ("b1", "a")]


@pytest.mark.parametrize("fault", ["command", "health", "migration"])
def test_it_stops_at_the_first_failure_and_the_same_command_continues(fault):
    rig, command = rig_of(*spread(1, 2, 3))
    if fault == "command":
        command.failing = {"b": 3}
    elif fault == "health":
        command.lost = {"b"}
    else:
        rig.cloud.faults["b1"] = Fault("precheck", times=99)
    report = roll(rig, command)
    assert (report.outcome.status, rig.disabled, report.hosts["c"]) == ("failed", {"b"}, "pending")
    assert "run the same command again" in report.outcome.errors[-1]
    live(rig, hours=2)
    (stopped,) = read_status(rig.journal).operations
    assert (stopped.state, "b" in rig.disabled) == ("stopped", True)
    command.failing, rig.cloud.faults = {}, {}
    for lost in list(rig.cloud.killed):
        rig.cloud.start(*lost)
    clear(rig.journal, ["all"], "ada")
    assert (roll(rig, command).outcome.errors, command.harm) == ([], [])
    assert sorted(command.patched) == list("abc")


def test_a_blocked_host_stops_it_before_any_change_unless_it_is_left_out():
    rig, command = rig_of(*spread(1, 1, 1), server("b9", "b", status="SUSPENDED"))
    assert list(preview(rig).blocked) == ["b"]
    errors = roll(rig, command).outcome.errors
    assert ("openstack server resume b9" in errors[0], rig.cloud.writes) == (True, [])
    report = roll(rig, command, partial=True)
    assert (report.outcome.status, sorted(command.patched)) == ("failed", ["a", "c"])
    rig.cloud.change_server("b9", status="ACTIVE")
    assert (roll(rig, command).outcome.errors, command.patched[2:]) == ([], ["b"])


def test_restart_takes_the_finished_hosts_again_and_clear_forgets_the_roll():
    rig, command = rig_of(*spread(0, 1, 2))
    command.failing = {"b": 1}
    roll(rig, command)
    roll(rig, command, restart=True)
    assert command.started == list("abb")
    clear(rig.journal, [read_status(rig.journal).operations[0].id], "ada")
    assert (read_status(rig.journal).operations, rig.disabled) == ([], {"b"})


@pytest.mark.parametrize(
    "fields", [THEIRS, {"enabled": False, "disabled_reason": "moacs drain: x"}]
)
def test_a_host_that_someone_else_took_out_of_service_is_patched_and_stays_disabled(fields):
    rig, command = rig_of(*spread(1, 1), host("z", **fields))
    assert (roll(rig, command).outcome.errors, "z" in command.patched) == ([], True)
    assert rig.cloud.hosts["z"].disabled_reason == fields["disabled_reason"]


def test_a_pause_stops_it_before_the_next_command():
    rig, command = rig_of(*spread(1, 1, 1))
    rig.after("migrate", lambda: pause(rig.journal, "incident", "ada"))
    assert (roll(rig, command).outcome.status, command.started) == ("failed", [])
    resume(rig.journal, "ada")
    assert (roll(rig, command).outcome.errors, len(command.patched)) == ([], 3)


@pytest.mark.parametrize("change", ["enabled", "a server"])
def test_the_command_does_not_run_for_a_host_that_someone_has_put_back_to_use(change):
    rig, command = rig_of(*spread(1, 2))

    def asking(request, _):
        result = ask(rig, request)
        if change == "enabled":
            rig.cloud.change_host("a", enabled=True, disabled_reason=None)
        else:
            rig.cloud.add_server(server("forced", "a"))
        return result

    errors = roll(rig, command, "a", asking=asking).outcome.errors
    assert ("The command was not run for a" in errors[0], command.started) == (True, [])


def test_a_second_roll_of_the_same_host_is_refused():
    rig, command = rig_of(*spread(1, 1))
    RollRecord(rig.context, Request(action="roll", hosts=("a",)), this_process(), restart=False)
    with pytest.raises(MoacsError, match="is running for a"):
        roll(rig, command)


def test_the_daemon_wakes_hosts_during_a_command_but_does_not_consolidate():
    parts = *spread(1, 1, 1, 1), host("z", **OURS)
    rig, command = rig_of(*parts, run={"dry_run": False}, power=POWER)
    daemon, seen = Daemon(rig), []

    def start(name):
        before, running = len(rig.sent("migrate")), command(name)
        daemon.run(11)
        seen.append(len(rig.sent("migrate")) - before)
        fill(rig)
        daemon.run(11)
        return running

    assert (roll(rig, start, "a", "b", partial=True).hosts["a"], seen[0]) == (Step.DONE, 0)
    assert (rig.cloud.hosts["z"].enabled, command.harm) == (True, [])


def test_members_of_an_anti_affinity_group_stay_apart_throughout():
    rig, command = rig_of(*spread(1, 1, 1, 1), group("anti-affinity", "a1", "b1", "c1"))
    assert (roll(rig, command, at_once=4).outcome.errors, rig.disabled) == ([], set())
    assert len({rig.where[member] for member in ("a1", "b1", "c1")}) == 3


def test_a_roll_that_is_killed_does_not_rest_consolidation_for_ever():
    rig, command = rig_of(*spread(1, 1, 1, 1, 1, 1))
    rig.after("enable", Crash())
    with pytest.raises(Crash):
        roll(rig, command)
    rig.restart()
    live(rig, hours=14, cycle_minutes=60)
    assert len(rig.disabled) >= 3


def test_a_host_whose_command_failed_stays_disabled_when_the_drain_of_its_next_wave_fails():
    rig, command = rig_of(*spread(0, 1, 0, 0))
    command.failing = {"a": 1}
    roll(rig, command, "a", "b")
    rig.cloud.faults["b1"] = Fault("precheck", times=99)
    (wave,) = roll(rig, command, "a", "b", at_once=2).waves
    assert (wave.hosts, rig.disabled) == (("a", "b"), {"a", "b"})


@pytest.mark.parametrize("urgent", [False, True])
@pytest.mark.parametrize("when", ["command", "just before its wake"])
def test_a_host_that_an_operator_drains_during_its_turn_stays_disabled(urgent, when):
    rig, command = rig_of(*spread(1, 2, 2))

    def start(name):
        if name == "a" and when == "command":
            rig.ask("drain", "a", urgent=urgent)
        return command(name)

    def asking(request, _):
        if (request.action, request.hosts, when) == ("wake", ("a",), "just before its wake"):
            rig.ask("drain", "a", urgent=urgent)
        return ask(rig, request)

    outcome = roll(rig, start, asking=asking).outcome
    assert (outcome.errors, rig.disabled, "a stays disabled" in outcome.notes[0]) == (
        [],
        {"a"},
        True,
    )


def test_wake_refuses_a_host_whose_command_is_running_but_not_after_it():
    rig, command = rig_of(*spread(1, 2))
    command.failing, answers = {"a": 1}, []
    roll(
        rig,
        lambda name: answers.append(rig.ask("wake", name)) or command(name),
        process=this_process(),
    )
    assert ("is patching it" in answers[0].errors[0], command.harm) == (True, [])
    assert "exited with status 1" in read_status(rig.journal).operations[0].text
    assert rig.ask("wake", "a").woken == ["a"]


def test_it_fails_if_someone_enables_the_host_while_the_command_runs():
    rig, command = rig_of(*spread(1, 2))
    errors = roll(rig, lambda name: (command(name), rig.cloud.enable(name))[0]).outcome.errors
    assert ("Someone enabled a" in errors[0], command.started) == (True, ["a"])


def test_the_roll_of_the_next_week_does_not_skip_the_hosts_of_an_unfinished_roll():
    rig, command = rig_of(*spread(1, 1, 1), server("c9", "c", locked=True))
    for _ in range(3):  # on days 0, 3 and 6
        roll(rig, command, partial=True)
        rig.clock.sleep(3 * 86_400)
    assert Counter(command.patched) == {"a": 2, "b": 2}


def test_a_second_roll_does_not_take_the_other_gateway():
    gateways = (host(name, services=("OVN Controller Gateway agent",)) for name in "yz")
    rig, command = rig_of(*spread(0), *gateways)
    command.failing, command.lost = {"y": 1}, {"y"}
    roll(rig, command, "y")
    assert "y is down or is being patched" in roll(rig, command, "z").outcome.errors[0]
    rig.ask("drain", "y")
    assert "y is down or is being patched" in roll(rig, command, "z").outcome.errors[0]
    assert rig.disabled == {"y"}


def test_hosts_with_newer_cpus_go_first_so_that_other_servers_do_not_fill_them():
    newer = (host(name, cpu_features=("avx2", "avx512f")) for name in "xy")
    guests = server("a1", "a", 8), server("y1", "y", 4), server("y2", "y", 4)
    rig, command = rig_of(host("a", cpu_features=("avx2",)), *newer, *guests)
    assert (roll(rig, command).outcome.errors, command.patched) == ([], list("xya"))


def test_cancelling_it_stops_its_drain():
    rig, command = rig_of(*spread(5, 0, 0))

    def cancel():
        clear(rig.journal, [read_status(rig.journal).operations[0].id], "ada")

    rig.after("migrate", cancel)
    assert (roll(rig, command, "a").outcome.status, command.started) == ("failed", [])
    assert (len(rig.sent("migrate")), rig.held(Kind.UNDER_MAINTENANCE)) == (1, set())


def test_wake_refuses_a_host_whose_command_has_outlived_its_roll_also_after_a_restart():
    rig, _ = rig_of(*spread(0, 0))
    request = Request(action="roll", hosts=("a",))
    RollRecord(rig.context, request, ENDED_PROCESS, restart=False).note_command("a", this_process())
    RollRecord(rig.context, Request(action="roll", hosts=("a",)), ENDED_PROCESS, restart=True)
    assert "is patching it" in rig.ask("wake", "a").errors[0]


def test_a_wake_that_is_refused_does_not_stop_it():
    rig, command = rig_of(*spread(1, 1))

    def asking(request, _):
        lodge(rig.context, request)
        assert rig.ask("wake", "a").status == "failed"
        return Result(plan=None, outcome=serve(rig.actor, request).outcome)

    assert roll(rig, command, "a", asking=asking, process=this_process()).outcome.errors == []


def test_it_continues_with_a_host_that_was_powered_off_after_the_roll_was_killed():
    rig, command = rig_of(*spread(0, 1, 1), power=POWER, scope={"keep_on": ("b", "c")})
    rig.after("enable", Crash())
    with pytest.raises(Crash):
        roll(rig, command, "a")
    rig.restart()
    live(rig, hours=14, cycle_minutes=60)
    assert "a" in rig.cloud.powered_off
    assert (roll(rig, command, "a").outcome.errors, command.started) == ([], ["a"])


def test_partial_leaves_out_a_host_with_an_orphaned_allocation():
    rig, command = rig_of(*spread(0, 0, 0, 0))
    rig.cloud.allocate("b", "gone", {"VCPU": 1})
    assert list(preview(rig, at_once=2).blocked) == ["b"]
    assert list(roll(rig, command, at_once=2, partial=True).blocked) == ["b"]
    assert sorted(command.patched) == list("acd")
