"""A service dies around a migration. tests/contract shows that the fake agrees with libvirt."""

import pytest

from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import BARE, DEFAULTS, cloud, plan_of, spread
from tests.support.logs import logged
from tests.support.over_time import Daemon
from tests.support.rig import Crash, Rig


def during_the_copy(rig, host, service, back_after=None):
    def kill():
        rig.cloud.kill(host, service)
        if back_after:
            rig.cloud.after(back_after, lambda: rig.cloud.start(host, service))

    rig.after("migrate", lambda: rig.cloud.after(2, kill))


def quarantined(rig):
    return rig.held(Kind.SERVER_QUARANTINE) | rig.held(Kind.HOST_QUARANTINE)


@pytest.mark.parametrize(("back_after", "guest_on"), [(3, "a"), (20, "b")])
def test_an_error_after_the_copy_began_is_no_refusal(back_after, guest_on):
    rig = Rig(cloud(*spread(1, 3, 3)), BARE)
    during_the_copy(rig, "a", "nova-compute", back_after)
    outcome = rig.apply(plan_of(("a1", "b")))
    assert (rig.where["a1"], rig.cloud.runs_on("a1")) == ("a", guest_on)
    assert (rig.sent("migrate"), quarantined(rig)) == ([("a1", "b")], {"a1", "a", "b"})
    assert "before any reboot" in outcome.errors[0]
    assert "refused" not in outcome.summary()


def test_a_failed_migration_that_leaves_an_allocation_on_its_destination_is_quarantined():
    rig = Rig(cloud(*spread(1, 3, 3)), BARE)
    during_the_copy(rig, "b", "libvirtd")
    rig.before("allocated_on", lambda: rig.cloud.allocate("b", "a1", {"VCPU": 2}))
    assert "left an allocation on b" in rig.apply(plan_of(("a1", "b"))).errors[0]
    assert quarantined(rig) == {"a1", "a", "b"}


def test_a_record_that_passes_through_error_on_its_way_to_failed_is_retried():
    """Nova does so when setting up the destination fails."""
    rig = Rig(cloud(*spread(1, 3, 3)), BARE)

    def fail_in_steps():
        (record,) = rig.cloud.records["a1"]
        rig.cloud.abort("a1", record.id)
        record.status = "error"
        rig.cloud.after(5, lambda: setattr(record, "status", "failed"))

    rig.after("migrate", lambda: rig.clock.sleep(1) or rig.cloud.advance() or fail_in_steps())
    assert (rig.apply(plan_of(("a1", "b"))).disabled, quarantined(rig)) == (["a"], set())


def test_a_completed_migration_whose_server_was_reset_on_its_source_is_quarantined():
    rig = Rig(cloud(*spread(1, 3, 3)), BARE)
    during_the_copy(rig, "b", "nova-compute")
    rig.cloud.after(30, lambda: rig.cloud.change_server("a1", status="ACTIVE", task=None))
    rig.apply(plan_of(("a1", "b")))
    assert (len(rig.sent("migrate")), quarantined(rig)) == (1, {"a1", "a", "b"})


def test_other_moves_go_on_past_a_dead_destination_which_is_named():
    rig = Rig(cloud(*spread(1, 1, 3, 3)), BARE, migration={"concurrent": 1})
    during_the_copy(rig, "c", "nova-compute")
    began = rig.clock.now()
    with logged() as lines:
        outcome = rig.apply(plan_of(("a1", "c"), ("b1", "d"), released=("a", "b")))
    assert (outcome.disabled, outcome.status) == (["b"], "failed")
    assert rig.clock.now() - began < 120
    assert any("nova-compute on c is down" in line.get("why", "") for line in lines)
    assert (rig.held(Kind.STALLED), read_status(rig.journal).healthy) == ({"a1"}, False)


def test_a_stalled_migration_holds_up_no_later_cycle_and_ends_when_the_service_is_back():
    rig = Rig(cloud(*spread(1, 3)), BARE)
    during_the_copy(rig, "b", "nova-compute")
    rig.run()
    rig.clock.sleep(7200)
    began = rig.clock.now()
    rig.run()
    assert (rig.clock.now(), rig.sent("abort"), rig.held(Kind.STALLED)) == (began, [], {"a1"})
    rig.cloud.start("b", "nova-compute")
    outcome = rig.run()
    assert ([move.server for move in outcome.moved], rig.disabled) == (["a1"], {"a"})
    assert read_status(rig.journal).healthy


def test_a_source_that_comes_back_long_after_the_copy_is_quarantined_too():
    rig = Rig(cloud(*spread(1, 3)), BARE)
    during_the_copy(rig, "a", "nova-compute", back_after=3600)
    rig.run()
    rig.clock.sleep(3600)
    assert "before any reboot" in rig.run().errors[0]
    assert (quarantined(rig), rig.held(Kind.STALLED)) == ({"a1", "a", "b"}, set())


def with_a_dead_agent(*counts, **sections):
    rig = Rig(cloud(*spread(*counts)), **{"base": BARE} | sections)
    rig.before("migrate", lambda: rig.cloud.kill("b", "neutron-agent"))
    return rig


@pytest.mark.parametrize("disable_first", [False, True])
def test_a_guest_whose_port_stays_down_goes_back_and_that_host_takes_no_more(disable_first):
    rig = with_a_dead_agent(2, 2, 1, 2, migration={"concurrent": 1, "disable_first": disable_first})
    outcome = rig.apply(plan_of(("a1", "b"), ("a2", "b"), ("c1", "b"), released=("a", "c")))
    assert rig.sent("migrate") == [("a1", "b"), ("a1", "a"), ("c1", "d")]
    assert (outcome.status, rig.disabled, rig.cloud.ports_down) == ("failed", {"c"}, set())
    assert [(h["kind"], h["subject"]) for h in read_status(rig.journal).holds] == [
        ("network-fault", "b")
    ]
    assert not read_status(rig.journal).healthy
    rig.run()
    assert [to for _, to in rig.sent("migrate")].count("b") == 1


def test_a_port_that_is_slow_to_come_up_or_was_down_before_is_no_fault():
    slow = with_a_dead_agent(1, 3)
    slow.cloud.after(50, lambda: slow.cloud.start("b", "neutron-agent"))
    down_before = with_a_dead_agent(1, 3)
    down_before.cloud.ports_down.add("a1")
    assert [rig.run().status for rig in (slow, down_before)] == ["done", "done"]


def test_a_server_that_its_owner_stops_on_arrival_is_no_fault():
    rig = with_a_dead_agent(1, 3)
    rig.cloud.after(20, lambda: rig.cloud.change_server("a1", status="SHUTOFF"))
    assert (rig.run().status, rig.held(Kind.NETWORK_FAULT)) == ("done", set())


def test_a_guest_without_its_network_goes_back_after_a_crash_and_outside_the_window():
    rig = with_a_dead_agent(1, 3, run={"windows": ("Fri 08:00-08:01",)})
    rig.after("migrate", Crash())
    with pytest.raises(Crash):
        rig.run()
    rig.restart()
    assert [move.server for move in rig.run().rolled_back] == ["a1"]
    assert (rig.where["a1"], rig.disabled, rig.held(Kind.PORTS_DOWN)) == ("a", set(), set())


def test_a_pause_holds_back_the_return_which_is_dropped_once_the_port_is_up():
    rig = with_a_dead_agent(1, 3)
    rig.after("migrate", lambda: rig.journal.hold(Hold(Kind.PAUSED)))
    rig.run()
    assert (rig.where["a1"], rig.held(Kind.PORTS_DOWN)) == ("b", {"a1"})
    rig.cloud.start("b", "neutron-agent")
    rig.journal.release([Hold(Kind.PAUSED)])
    rig.run()
    assert (len(rig.sent("migrate")), rig.held(Kind.PORTS_DOWN)) == (1, set())


def test_a_port_that_stays_down_after_the_return_too_stops_all_migrations():
    rig = with_a_dead_agent(1, 2, 1, 2, 2, base=DEFAULTS, migration={"concurrent": 1})
    rig.cloud.after(60, lambda: rig.cloud.kill("a", "neutron-agent"))
    rig.apply(plan_of(("a1", "b"), ("c1", "d"), released=("a", "c")))
    rig.clock.sleep(86_400)
    rig.run()
    assert rig.sent("migrate") == [("a1", "b"), ("a1", "a")]
    assert (rig.held(Kind.SERVER_QUARANTINE), rig.held(Kind.NETWORK_FAULT)) == ({"a1"}, {"b"})


@pytest.mark.parametrize("task", ["image_uploading", "rebooting_hard"])
def test_a_tenants_task_does_not_hide_a_port_that_stays_down(task):
    rig = with_a_dead_agent(1, 3)
    rig.cloud.after(20, lambda: rig.cloud.change_server("a1", task=task))
    rig.cloud.after(200, lambda: rig.cloud.change_server("a1", task=None))
    assert (rig.run().disabled, rig.where["a1"], rig.held(Kind.NETWORK_FAULT)) == ([], "a", {"b"})


def test_a_guest_without_its_network_goes_back_during_a_stop():
    rig = with_a_dead_agent(2, 3)
    rig.after("migrate", lambda: setattr(rig.control, "stop_reason", "SIGTERM"))
    rig.apply(plan_of(("a1", "b"), ("a2", "b")))
    assert rig.sent("migrate") == [("a1", "b"), ("a1", "a")]


def test_a_guest_without_its_network_goes_back_after_a_pause_with_no_cycle():
    rig = with_a_dead_agent(1, 3, run={"dry_run": False})
    rig.after("migrate", lambda: rig.journal.hold(Hold(Kind.PAUSED)))
    (daemon := Daemon(rig)).run(minutes=2)
    rig.journal.release([Hold(Kind.PAUSED)])
    daemon.run(minutes=1)
    assert (rig.where["a1"], rig.cloud.ports_down) == ("a", set())
