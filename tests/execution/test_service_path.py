"""Network agents and cinder-volume, which a migration and a boot need besides Nova."""

import pytest
from msgspec.structs import replace

from adapters.errors import Unavailable
from adapters.fake.cloud import Fault
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.requests import BEGUN
from moacs_operator.operations.control import clear
from moacs_operator.operations.cycle import recover
from moacs_operator.operations.requests.serving import resume
from moacs_operator.operations.restore import restore
from moacs_operator.policy.cloud.holds import ROUTINE, Hold, Kind
from tests.support.clouds import BARE, OURS, THEIRS, cloud, host, server, spread
from tests.support.processes import inline_json, quick_conf
from tests.support.rig import Crash, Rig, fill

POWER = {"driver": "ironic"}
AGENT, CINDER = "neutron-agent", ("storage", "cinder-volume")
REASON = "moacs drain: new disks"


def blamed(rig):
    holds = rig.journal.holds().all
    routine = set(ROUTINE) - {Kind.HOST_COOLDOWN}
    return {(hold.kind, hold.subject) for hold in holds if hold.kind not in routine}


def with_a_volume(status="ACTIVE"):
    guest = server("v", "a", status=status, volume_backed=True)
    return Rig(cloud(*spread(1, 4), guest), BARE, scope={"also_move": ("stopped",)})


@pytest.mark.parametrize("status", ["ACTIVE", "SHUTOFF"])
def test_no_server_with_a_volume_is_sent_while_cinder_volume_is_down(status):
    rig = with_a_volume(status)
    rig.cloud.kill(*CINDER)
    rig.clock.sleep(61)
    outcome = rig.ask("drain", "a", partial=True)
    assert "cinder-volume on storage@rbd is down. Start the volume service" in outcome.errors[0]
    assert (rig.where["a1"], rig.where["v"], rig.cloud.records["v"]) == ("b", "a", [])
    rig.cloud.start(*CINDER)
    assert (rig.ask("drain", "a").errors, blamed(rig)) == ([], set())


def test_a_cinder_volume_that_has_just_died_costs_one_try_and_no_host_is_blamed():
    rig = with_a_volume()
    rig.cloud.kill(*CINDER)
    outcome = rig.run()
    assert "cinder-volume on storage@rbd is down" in outcome.failed_attempts[0].detail
    assert (rig.cloud.dependencies.left_attachments, blamed(rig)) == ({"v": 1}, set())
    rig.cloud.start(*CINDER)
    assert rig.run().disabled == ["a"]


def test_a_cold_migration_that_meets_a_dying_cinder_volume_names_it():
    rig = with_a_volume("SHUTOFF")
    rig.cloud.kill(*CINDER)
    assert "The likely cause: cinder-volume on storage@rbd" in rig.ask("drain", "a").summary()


def test_a_host_whose_agent_is_dead_is_no_destination_and_is_named():
    rig = Rig(cloud(*spread(1, 1)))
    rig.cloud.kill("b", AGENT)
    rig.clock.sleep(80)
    assert "no live Open vSwitch agent on b" in rig.ask("drain", "a").errors[0]
    assert rig.cloud.writes == []
    assert rig.ask("drain", "b").errors == []


def test_a_destination_whose_agent_is_found_dead_at_the_last_moment_is_not_blamed():
    rig = Rig(cloud(*spread(1, 5, 4)), BARE, budget={"max_hosts": 1})
    rig.cloud.kill("b", AGENT)
    rig.before("migrate", lambda: rig.clock.sleep(80))
    (failure,) = rig.run().failed_attempts
    assert ("agent on b" in failure.detail, rig.where["a1"], blamed(rig)) == (True, "c", set())


def test_a_spare_whose_agent_dies_is_replaced_between_cycles():
    rig = Rig(cloud(*spread(2, 0), host("c", **OURS)))
    rig.wait(1)
    rig.cloud.kill("b", AGENT)
    rig.wait(3.5)
    assert rig.disabled == set()


def asleep(*names):
    rig = Rig(cloud(*spread(2, 0), *(host(name, **OURS) for name in names)), power=POWER)
    rig.wait(40)
    assert rig.cloud.powered_off == set(names)
    return rig


def test_a_host_that_has_booted_is_enabled_only_once_its_agent_is_alive():
    rig, dead_then = asleep("y", "z"), []
    rig.cloud.dependencies.agent_lag_seconds = 100
    rig.before("enable", lambda: dead_then.extend(rig.cloud.dead_agents(["y"])))
    rig.cloud.add_server(server("new", "b", 15))
    rig.wait(10)
    assert (dead_then, rig.sent("turn_on"), rig.disabled) == ([], [("y",)], {"z"})
    assert not rig.held(Kind.AGENT_DOWN)


def test_an_agent_that_does_not_start_raises_an_alarm_and_another_host_wakes():
    rig = asleep("y", "z")
    rig.cloud.kill("y", AGENT)
    rig.cloud.add_server(server("new", "b", 15))
    rig.wait(11)
    assert (rig.disabled, rig.held(Kind.AGENT_DOWN)) == ({"y"}, {"y"})
    rig.wait(60)
    rig.cloud.start("y", AGENT)
    fill(rig)
    rig.wait(1)
    assert (rig.disabled, rig.held(Kind.AGENT_DOWN), len(rig.sent("turn_on"))) == (set(), set(), 2)


@pytest.mark.parametrize("is_off", [True, False])
def test_restore_names_the_dead_agent_of_a_host_that_it_leaves_disabled(is_off):
    rig = asleep("z") if is_off else Rig(cloud(*spread(2, 0), host("z", **OURS)))
    rig.cloud.kill("z", AGENT)
    rig.clock.sleep(80)
    assert "no live Open vSwitch agent on z" in restore(rig.actor).outcome.errors[0]
    rig.cloud.start("z", AGENT)
    assert (rig.disabled, restore(rig.actor).outcome.woken) == ({"z"}, ["z"])
    assert not rig.held(Kind.AGENT_DOWN)


def test_hosts_wake_while_neutron_does_not_answer():
    rig = asleep("z")
    rig.before("dead_agents", Unavailable("Cannot reach Neutron."), times=999)
    fill(rig)
    rig.wait(5)
    assert rig.disabled == set()


def losing_its_network(**source):
    rig = Rig(cloud(host("a", **source), host("b"), server("a1", "a")))
    rig.cloud.kill("b", AGENT)
    return rig


def test_a_server_with_no_network_goes_back_to_the_host_that_is_being_drained():
    rig, while_copying = losing_its_network(), []
    rig.after("migrate", lambda: rig.cloud.after(5, lambda: while_copying.extend(rig.disabled)), 1)
    outcome = rig.ask("drain", "a", reason="new disks")
    assert (outcome.status, rig.where["a1"], rig.cloud.ports_down) == ("failed", "a", set())
    assert (while_copying, rig.cloud.hosts["a"].disabled_reason) == (["a"], REASON)
    assert blamed(rig) == {(Kind.NETWORK_FAULT, "b"), (Kind.ONE_AT_A_TIME, "")}


def test_it_goes_to_a_third_host_if_there_is_one():
    rig = Rig(cloud(*spread(1, 1, 0)))
    rig.cloud.kill("b", AGENT)
    rig.ask("drain", "a")
    assert (rig.where["a1"], rig.sent("enable")) == ("c", [])


def test_a_host_that_someone_else_disabled_is_not_enabled_for_it():
    rig = losing_its_network(**THEIRS)
    assert "disabled by someone else" in rig.ask("drain", "a").summary()
    assert (rig.sent("enable"), rig.held(Kind.PORTS_DOWN)) == ([], {"a1"})


def crashed_while_reopened():
    rig = losing_its_network()
    rig.after("enable", Crash())
    with pytest.raises(Crash):
        rig.ask("drain", "a", reason="new disks")
    rig.restart()
    return rig


def test_after_a_crash_the_host_is_disabled_again_even_in_a_pause():
    rig = crashed_while_reopened()
    rig.journal.hold(Hold(Kind.PAUSED))
    recover(rig.actor)
    assert (rig.cloud.hosts["a"].disabled_reason, rig.held(Kind.REOPENED)) == (REASON, set())


def test_a_drain_that_is_taken_up_again_moves_the_server_back_and_is_not_done():
    rig = crashed_while_reopened()
    outcome = resume(rig.actor, rig.journal.requests.next(BEGUN)).outcome
    assert (outcome.status, rig.where["a1"]) == ("failed", "a")
    assert rig.cloud.hosts["a"].disabled_reason == REASON


def test_a_wake_after_that_crash_leaves_the_host_enabled():
    rig = crashed_while_reopened()
    rig.ask("wake", "a")
    recover(rig.actor)
    assert (rig.disabled, rig.where["a1"]) == (set(), "a")


def test_doctor_and_plan_name_the_services_that_are_down(serve, tmp_path):
    dead = host("b", dead_agent="Linux bridge agent")
    serve(cloud(*spread(1), dead, server("v", "a", volume_fault="down")))
    checks = inline_json("doctor", *quick_conf(tmp_path))["checks"]
    (warning,) = (check["detail"] for check in checks if check["result"] == "warn")
    for said in (warning, " ".join(inline_json("plan", *quick_conf(tmp_path))["notes"])):
        assert "b (Linux bridge agent)" in said and "cinder-volume on storage@rbd" in said


def test_a_return_that_a_pause_held_back_follows_the_resume():
    rig = losing_its_network()
    rig.after("migrate", lambda: rig.journal.hold(Hold(Kind.PAUSED)))
    assert rig.ask("drain", "a", reason="new disks").status != "done"
    rig.journal.release([Hold(Kind.PAUSED)])
    recover(rig.actor)
    assert (rig.where["a1"], rig.cloud.hosts["a"].disabled_reason) == ("a", REASON)


def test_a_crash_just_after_the_return_is_sent_does_not_make_nova_refuse_it():
    rig = losing_its_network()
    rig.after("migrate", Crash(), skip=1)
    with pytest.raises(Crash):
        rig.ask("drain", "a", reason="new disks")
    rig.restart()
    resume(rig.actor, rig.journal.requests.next(BEGUN))
    assert (len(rig.sent("migrate")), rig.where["a1"]) == (2, "a")
    assert rig.cloud.hosts["a"].disabled_reason == REASON


def test_neither_a_clear_nor_a_restore_leaves_the_host_enabled():
    rig = crashed_while_reopened()
    clear(rig.journal, ["all"], "ada")
    restore(rig.actor)
    assert rig.cloud.hosts["a"].disabled_reason == REASON


def test_the_host_is_disabled_again_though_the_journal_fails():
    rig = losing_its_network()

    def break_the_journal():
        for method in ("holds", "begin_move", "store_write", "release"):
            rig.before(method, JournalError("The disk is full."), times=99)

    rig.after("enable", break_the_journal)
    rig.ask("drain", "a", reason="new disks")
    assert rig.cloud.hosts["a"].disabled_reason == REASON


def test_a_busy_server_gets_its_whole_deadline_to_go_back():
    rig = losing_its_network()
    rig.after("migrate", lambda: rig.cloud.faults.update(a1=Fault("busy", times=1)))
    rig.ask("drain", "a")
    assert (rig.where["a1"], rig.held(Kind.FAILING_SERVER)) == ("a", set())


def test_the_alarm_ends_when_an_operator_takes_the_host_for_repair():
    rig = Rig(cloud(*spread(2, 0), host("z", dead_agent="Open vSwitch agent", **OURS)))
    restore(rig.actor)
    assert rig.held(Kind.AGENT_DOWN) == {"z"}
    rig.cloud.change_host("z", **THEIRS)
    rig.wait(1)
    assert not rig.held(Kind.AGENT_DOWN)


def test_a_later_move_that_fails_does_not_end_the_alarm_for_a_lost_network():
    rig = losing_its_network(**THEIRS)
    rig.ask("drain", "a")
    later = replace(rig.journal.last_move("a1", "ports-down"), source="b", ports=())
    rig.journal.end_move(rig.journal.begin_move(later), later, "refused", "")
    recover(rig.actor)
    assert rig.held(Kind.PORTS_DOWN) == {"a1"}
