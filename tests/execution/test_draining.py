"""Drains: disabling, rollback, quarantine, and the operator's controls."""

import pytest

from adapters.cloud import REPORT_TRAIT
from adapters.fake.cloud import Fault
from moacs_operator.execution.outcome import Outcome
from moacs_operator.operations.cycle import recover
from moacs_operator.operations.restore import restore
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import BARE, DEFAULTS, OURS, THEIRS, cloud, host, plan_of, server, spread
from tests.support.rig import Crash, Rig

TWO_DRAINS = plan_of(("a1", "c"), ("a2", "c"), ("a3", "c"), ("b1", "c"), released=("a", "b"))


def with_a_failing_drain(fault="rollback", **migration):
    rig = Rig(cloud(*spread(3, 1, 4)), BARE, migration=migration)
    rig.cloud.faults["a3"] = Fault(fault)
    return rig


def test_a_drain_that_cannot_finish_is_rolled_back_and_others_keep_their_results():
    rig = with_a_failing_drain()
    outcome = rig.apply(TWO_DRAINS)
    assert rig.sent("migrate")[-2:] == [("a2", "a"), ("a1", "a")]
    assert [rig.where[s] for s in ("a1", "a2", "a3", "b1")] == ["a", "a", "a", "c"]
    assert (rig.disabled, rig.cloud.hosts["a"].marks) == ({"b"}, ())
    assert (outcome.status, len(outcome.rolled_back)) == ("failed", 2)
    status = read_status(rig.journal)
    assert not status.healthy
    assert "a was not emptied: a3 could not leave" in status.cycles[0]["summary"]


def test_completed_moves_are_kept_by_option():
    rig = with_a_failing_drain(on_failure="keep")
    assert rig.apply(TWO_DRAINS).status == "failed"
    assert [rig.where[s] for s in ("a1", "a2", "a3")] == ["c", "c", "a"]


def test_a_rollback_that_fails_stops_and_says_where_each_server_is():
    rig = with_a_failing_drain()
    rig.cloud.faults["a2"] = Fault("rollback", destination="a")
    assert rig.apply(TWO_DRAINS).errors[1:] == [
        "The rollback stopped at a2: the migration failed.",
        "a2 came from a and is now ACTIVE on c.",
        "a1 came from a and is now ACTIVE on c.",
    ]
    assert ("a1", "a") not in rig.sent("migrate")


def test_disabling_first_comes_before_the_moves_and_is_undone_for_a_rollback():
    rig = with_a_failing_drain(disable_first=True)
    rig.apply(TWO_DRAINS)
    writes = rig.cloud.writes
    assert writes.index(("disable", "a")) < writes.index(("migrate", "a1", "c"))
    assert (rig.where["a1"], rig.disabled) == ("a", {"b"})


@pytest.mark.parametrize("fault", ["error", "post"])
def test_after_error_the_server_and_both_hosts_are_quarantined(fault):
    rig = Rig(cloud(*spread(2, 4)), BARE, power={"driver": "ironic"})
    rig.cloud.faults["a2"] = Fault(fault)
    assert rig.apply(plan_of(("a1", "b"), ("a2", "b"))).status == "failed"
    assert rig.held(Kind.SERVER_QUARANTINE) == {"a2"}
    assert rig.held(Kind.HOST_QUARANTINE) == {"a", "b"}
    rig.wait(60)
    rig.run()
    assert rig.sent("migrate") == [("a1", "b"), ("a2", "b")]
    assert (rig.disabled, rig.sent("turn_off")) == (set(), [])


def test_too_many_failures_open_the_breaker_which_closes_in_time():
    rig = Rig(cloud(*spread(*[1] * 8)), BARE, migration={"breaker_failures": 2, "concurrent": 1})
    rig.cloud.faults = {id_: Fault("rollback") for id_ in rig.where}
    assert "circuit breaker opened" in " ".join(rig.run().errors)
    rig.cloud.faults = {}
    assert rig.run().status == "failed"
    assert len(rig.sent("migrate")) == 2
    rig.clock.sleep(3601)
    assert len(rig.run().disabled) == 7


def test_a_server_that_lands_on_a_draining_host_is_moved_too():
    rig = Rig(cloud(*spread(2, 4)), BARE)
    rig.after("migrate", lambda: rig.cloud.add_server(server("new", "a")), skip=1)
    assert rig.run().status == "done"
    assert (rig.where["new"], rig.disabled) == ("b", {"a"})


def test_a_server_that_lands_as_the_host_is_disabled_has_it_enabled_again():
    rig = Rig(cloud(*spread(1, 4)), BARE)
    rig.before("disable", lambda: rig.cloud.add_server(server("new", "a", locked=True)))
    assert rig.run().disabled == []
    assert (rig.sent("enable"), rig.disabled) == ([("a",)], set())


def test_a_host_is_not_disabled_while_placement_shows_an_allocation():
    rig = Rig(cloud(*spread(1, 4)), BARE)
    rig.after("migrate", lambda: rig.cloud.allocate("a", "ghost", {"VCPU": 1}))
    assert "still shows ghost" in rig.run().errors[0]
    assert rig.disabled == set()


def test_another_partys_reason_is_never_overwritten():
    rig = Rig(cloud(*spread(1, 4)), BARE)
    rig.after("migrate", lambda: rig.cloud.change_host("a", **THEIRS))
    rig.run()
    assert rig.cloud.hosts["a"].disabled_reason == THEIRS["disabled_reason"]
    assert (rig.sent("disable"), rig.sent("enable")) == ([("a",)], [])


def test_restore_enables_only_our_hosts_even_with_a_lost_journal():
    marked = host("c", marks=("moacs-draining", "moacs-hot"))
    rig = Rig(cloud(host("a", **OURS), host("b", **THEIRS), marked, host("d", enabled=False)), BARE)
    outcome = Outcome()
    outcome = restore(rig.actor).outcome
    assert (outcome.woken, rig.disabled) == (["a"], {"b", "d"})
    assert rig.cloud.hosts["c"].marks == ()


def test_a_stale_plan_is_refused_with_what_changed():
    rig = Rig(cloud(*spread(2, 4, 1)), BARE)
    rig.cloud.delete_server("a1")
    rig.cloud.add_server(server("new", "a"))
    errors = "\n".join(rig.apply(plan_of(("a1", "b"), ("a2", "b"))).errors)
    assert "server a1 no longer exists" in errors
    assert "new would still be on a" in errors
    assert rig.cloud.writes == []


def test_a_pause_lets_the_move_in_flight_end_and_starts_no_other():
    rig = Rig(cloud(*spread(3, 4)), BARE)
    rig.after("migrate", lambda: rig.journal.hold(Hold(Kind.PAUSED)))
    outcome = rig.run()
    assert (outcome.status, len(outcome.moved), len(rig.sent("migrate"))) == ("stopped", 1, 1)
    assert rig.cloud.hosts["a"].marks == ()
    rig.journal.release([Hold(Kind.PAUSED)])
    assert rig.run().disabled == ["a"]


def test_moves_start_only_within_a_window_in_its_time_zone():
    rig = Rig(
        cloud(*spread(1, 4)), BARE, run={"windows": ("Fri 22:00-02:00",), "time_zone": "Asia/Tokyo"}
    )
    assert rig.run().status == "stopped"  # the clock starts on a Friday, at 17:00 in Tokyo
    assert rig.cloud.writes == []
    rig.clock.sleep(8 * 3600)
    assert rig.run().disabled == ["a"]


def test_a_server_that_was_moved_rests_before_it_moves_again():
    rig = Rig(cloud(*spread(1, 2)), BARE, budget={"server_cooldown_hours": 12})
    rig.run()
    rig.cloud.enable("a")
    rig.cloud.add_server(server("big", "a", 8, locked=True))
    assert rig.run().moved == []
    rig.clock.sleep(12 * 3600)
    assert rig.run().disabled == ["b"]


def test_a_host_whose_drain_failed_is_not_tried_again_at_once():
    rig = Rig(cloud(*spread(1, 2, 2, 2)), DEFAULTS)
    rig.cloud.faults["a1"] = Fault("rollback")
    rig.run()
    assert rig.held(Kind.HOST_COOLDOWN) == {"a"}


def test_a_newcomer_that_is_slow_to_boot_is_waited_for():
    rig = Rig(cloud(*spread(1, 4)), BARE)

    def boot():
        rig.cloud.add_server(server("new", "a", status="BUILD", task="spawning"))
        rig.cloud.after(200, lambda: rig.cloud.change_server("new", status="ACTIVE", task=None))

    rig.after("migrate", boot)
    assert (rig.run().status, rig.disabled) == ("done", {"a"})


def test_no_host_is_disabled_after_a_pause():
    rig = Rig(cloud(*spread(1, 4)), BARE)
    rig.after("migrate", lambda: rig.journal.hold(Hold(Kind.PAUSED)))
    assert (rig.run().status, rig.disabled) == ("stopped", set())


def test_no_new_server_can_land_on_a_host_that_is_being_emptied():
    rig, open_ = Rig(cloud(*spread(2, 3, 3)), BARE), []
    rig.after("migrate", lambda: open_.append(rig.cloud.accepts(server("new", ""), "a")), times=2)
    assert ("a" in rig.run().disabled, open_) == (True, [False, False])


def test_a_source_that_loses_libvirt_while_it_is_disabled_does_not_stay_enabled():
    """Nova would have disabled it, if moacs had not done so first."""
    parts = (
        host("a", traits=(REPORT_TRAIT,)),
        *spread(1, 2, 2)[1:],
        host("z", 32),
        server("z1", "z", locked=True),
    )
    rig = Rig(cloud(*parts), reserve={"spare_hosts": 0.2}, budget={"max_migrations_per_host": 1})
    rig.after("migrate", lambda: rig.cloud.after(2, lambda: rig.cloud.kill("a", "libvirtd")))
    assert rig.run().status == "failed"
    rig.wait(5)
    rig.run()
    assert (rig.disabled, rig.held(Kind.HYPERVISOR_FAULT)) == ({"a"}, {"a"})
    rig.cloud.start("a", "libvirtd")
    rig.wait(2)
    rig.run()
    assert (rig.disabled, rig.held(Kind.HYPERVISOR_FAULT)) == (set(), set())


def test_after_a_crash_a_host_that_was_being_emptied_must_show_that_its_libvirt_works():
    parts = host("a", traits=(REPORT_TRAIT,)), *spread(1, 2, 2)[1:]
    rig = Rig(cloud(*parts))
    rig.after("disable", Crash())
    with pytest.raises(Crash):
        rig.run()
    rig.cloud.kill("a", "libvirtd")
    rig.restart()
    recover(rig.actor)
    rig.wait(4)
    assert (rig.disabled, rig.held(Kind.HYPERVISOR_FAULT)) == ({"a"}, {"a"})
    assert "hypervisor does not report" in rig.cloud.hosts["a"].disabled_reason


@pytest.mark.parametrize("servers", [1, 3])
def test_a_host_that_a_person_enables_while_it_is_being_emptied_stays_enabled(servers):
    rig = Rig(cloud(*spread(servers, 5)), BARE, budget={"host_cooldown_hours": 6})
    rig.after("migrate", lambda: rig.cloud.change_host("a", enabled=True, disabled_reason=None))
    assert rig.run().notes == ["a was not disabled: it was enabled while moacs was emptying it."]
    assert (rig.disabled, rig.held(Kind.HOST_COOLDOWN)) == (set(), {"a"})
