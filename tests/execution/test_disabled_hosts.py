"""The reserve, waking, relief and power."""

from contextlib import suppress

import pytest

from adapters.cloud import REPORT_TRAIT
from adapters.errors import CloudError, Forbidden, Refused, Unavailable
from moacs_operator.execution.acting.waking import wake_hosts
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.event_kinds import EventKind
from moacs_operator.operations.restore import restore
from moacs_operator.operations.single_run import run_once
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import BARE, DEFAULTS, OURS, THEIRS, cloud, host, server, spread
from tests.support.rig import Crash, Rig, fill

POWER = {"driver": "ironic"}


def quiet_cloud(**sections):
    """After one cycle: a is in use, one host is spare, and three sleep."""
    rig = Rig(cloud(*spread(2, 0, 0, 0, 0), host("x", **THEIRS)), DEFAULTS, **sections)
    rig.run()
    return rig


def empty(rig):
    for id_ in rig.where:
        if id_.startswith("new"):
            rig.cloud.delete_server(id_)


def test_a_first_run_on_a_quiet_cloud_sleeps_hosts_and_keeps_a_spare():
    assert len(quiet_cloud().disabled - {"x"}) == 3


def test_a_cloud_with_no_servers_keeps_a_host_enabled():
    rig = Rig(cloud(*spread(0, 0, 0)), DEFAULTS)
    rig.run()
    assert len(rig.disabled) == 2


def test_demand_wakes_one_of_ours_on_the_next_check_even_when_paused_or_outside_a_window():
    rig = quiet_cloud(run={"windows": ("Fri 07:00-09:00",)})
    rig.clock.sleep(7200)
    rig.journal.hold(Hold(Kind.PAUSED))
    fill(rig)
    rig.reserve_check.check()
    assert len(rig.sent("enable")) == 1
    assert "x" in rig.disabled


def test_a_host_is_woken_during_a_long_drain():
    rig = Rig(cloud(*spread(1, 3, 3), host("z", **OURS)), DEFAULTS, migrate_seconds=300)
    rig.after("migrate", lambda: [rig.cloud.add_server(server(f"n{h}", h, 6)) for h in "abc"])
    moved_by_then = []
    rig.after("enable", lambda: moved_by_then.append(rig.where["a1"] != "a"))
    rig.run()
    assert (rig.sent("enable"), moved_by_then) == ([("a",), ("z",)], [False])


def test_after_a_wake_hosts_are_slow_to_sleep_again():
    rig = quiet_cloud()
    fill(rig)
    rig.reserve_check.check()
    empty(rig)
    rig.wait(110)
    assert rig.run().disabled == []
    rig.wait(20)
    assert len(rig.run().disabled) == 1


def test_load_that_hovers_at_the_threshold_does_not_flap():
    no_delay = {"sleep_delay_minutes": 0, "sleep_margin_percent": 20}
    rig = Rig(
        cloud(*spread(8, 0, 0)), DEFAULTS, reserve=no_delay, budget={"host_cooldown_hours": 0}
    )
    for _ in range(5):
        rig.run()
        rig.cloud.add_server(server("new", min(set("bc") - rig.disabled), 1))
        rig.wait(1)
        empty(rig)
    assert rig.sent("enable") == []


@pytest.mark.parametrize("disable_first", [False, True])
def test_a_host_is_not_disabled_if_the_reserve_has_come_to_need_it(disable_first):
    rig = Rig(cloud(*spread(1, 2, 2)), DEFAULTS, migration={"disable_first": disable_first})
    rig.after("migrate", lambda: [rig.cloud.add_server(server(f"n{h}", h, 8)) for h in "bc"])
    enabled_again = "a was enabled recently (the reserve was too small)"
    why = enabled_again if disable_first else "the reserve needs it"
    assert rig.run().notes[0].startswith(f"a was not disabled: {why}")
    assert rig.disabled == set()


def test_relief_wakes_a_host_and_moves_before_anything_is_consolidated():
    hot = [server(f"a{n}", "a", 8, cpu_used=7.8, cpu_sustained=7.5) for n in (1, 2)]
    rig = Rig(cloud(host("a"), host("b", **OURS), *hot), DEFAULTS, power=POWER)
    rig.cloud.turn_off("b")
    rig.clock.sleep(600)
    outcome = rig.run()
    assert (outcome.status, outcome.woken, len(outcome.moved)) == ("done", ["b"], 1)
    assert ("a", "moacs-hot") in rig.sent("mark")
    rig.run()
    assert rig.cloud.hosts["a"].marks == ()


def test_power_is_left_alone_by_default():
    rig = quiet_cloud()
    rig.wait(120)
    assert rig.sent("turn_off") == []


def test_only_our_empty_hosts_are_powered_off_after_the_delay_and_none_in_quarantine():
    rig = quiet_cloud(power=POWER)
    free, leaking, quarantined = sorted(rig.disabled - {"x"})
    rig.cloud.allocate(leaking, "ghost", {"VCPU": 1})
    rig.journal.hold(Hold(Kind.HOST_QUARANTINE, quarantined))
    rig.wait(29)
    assert rig.sent("turn_off") == []
    rig.wait(60)
    assert rig.sent("turn_off") == [(free,)]


def test_a_host_is_enabled_only_once_it_is_on_and_nova_compute_reports():
    rig = quiet_cloud(power=POWER)
    rig.wait(31.5)  # just switched off, so Nova still calls them up
    assert len(rig.cloud.powered_off) == 3
    fill(rig)
    rig.wait(3)
    assert (len(rig.sent("turn_on")), rig.sent("enable")) == (1, [])
    rig.wait(1.5)
    assert rig.sent("enable") == rig.sent("turn_on")


def test_a_host_that_does_not_shut_down_is_reported_and_never_cut_off():
    rig = quiet_cloud(power=POWER)
    rig.after("turn_off", rig.cloud.powered_off.clear, times=99)
    rig.after("turn_off", rig.cloud.off_since.clear, times=99)
    rig.wait(120)
    assert len(rig.sent("turn_off")) == len(rig.held(Kind.POWER_FAULT)) == 3
    fill(rig)
    rig.wait(0.5)
    assert len(rig.sent("enable")) == 1


def test_a_host_that_does_not_come_back_is_reported_and_another_is_woken():
    rig = quiet_cloud(power=POWER)
    rig.wait(40)
    rig.after("turn_on", lambda: rig.cloud.never_boots.update(rig.sent("turn_on")[0]))
    fill(rig)
    rig.wait(21)
    dead, second = rig.sent("turn_on")
    assert (rig.held(Kind.POWER_FAULT), rig.sent("enable")) == (set(dead), [second])


def test_a_dead_power_driver_does_not_keep_a_running_host_asleep():
    rig = quiet_cloud(power=POWER)
    rig.before("is_on", CloudError("no route to the BMC"), times=99)
    fill(rig)
    rig.wait(0.5)
    assert len(rig.sent("enable")) == 1


def test_restore_powers_hosts_on():
    rig, outcome = quiet_cloud(power=POWER), Outcome()
    rig.wait(40)
    rig.restart()
    outcome = restore(rig.actor).outcome
    assert (outcome.status, rig.cloud.powered_off, rig.disabled) == ("done", set(), {"x"})


def test_a_refused_power_off_leaves_the_host_ready_to_wake():
    rig = quiet_cloud(power=POWER)
    rig.before("turn_off", Refused("the node is locked"), times=3)
    rig.wait(31)
    fill(rig)
    rig.wait(0.5)
    assert len(rig.sent("enable")) == 1


def test_a_power_call_that_fails_is_an_alarm_with_its_words_until_it_works():
    rig = quiet_cloud(power=POWER)
    rig.before("is_on", CloudError("no route to the BMC"), times=3)
    rig.wait(31)
    status = read_status(rig.journal)
    assert (status.healthy, status.holds[0]["reason"]) == (False, "no route to the BMC")
    rig.wait(31)
    assert (len(rig.cloud.powered_off), read_status(rig.journal).healthy) == (3, True)


def test_hosts_wake_once_a_long_outage_of_the_power_driver_has_ended():
    rig = quiet_cloud(power=POWER)
    rig.wait(40)
    rig.before("is_on", CloudError("Ironic is down"), times=130)
    fill(rig)
    rig.wait(5)
    assert rig.held(Kind.POWER_FAULT) == set("bcd")
    rig.wait(85)
    ((woken,),) = rig.sent("enable")
    assert rig.sent("turn_on") == [(woken,)]
    assert rig.held(Kind.POWER_FAULT) == set()  # the BMCs of hosts that are off are asked too


def test_hosts_wake_while_the_full_reading_fails():
    rig = quiet_cloud()
    rig.before("snapshot", CloudError("a cell is down"), times=999)
    rig.wait(70)
    fill(rig)
    rig.wait(0.5)
    assert len(rig.sent("enable")) == 1


def test_a_host_is_not_disabled_on_the_strength_of_one_that_is_booting():
    rig = Rig(
        cloud(*spread(1, 3, 3), host("z", 64, **OURS)),
        DEFAULTS,
        60,
        reserve={"spare_hosts": 0.26},
        power=POWER,
    )
    rig.cloud.turn_off("z")
    rig.after("migrate", lambda: [rig.cloud.add_server(server(f"n{h}", h, 8)) for h in "bc"])
    assert (rig.run().disabled, rig.sent("turn_on")) == ([], [("z",)])


def test_a_host_that_someone_enables_while_it_is_off_is_powered_on():
    rig = quiet_cloud(power=POWER)
    rig.wait(40)
    rig.cloud.enable(wanted := min(rig.cloud.powered_off))
    rig.wait(5)
    assert (rig.sent("turn_on"), wanted in rig.journal.hosts()) == ([(wanted,)], False)


def wake_within(rig, minutes, names):
    outcome, until = Outcome(), rig.clock.now() + minutes * 60
    rig.before(
        "services", lambda: rig.clock.now() < until or pytest.fail("still waiting"), times=99_999
    )
    wake_hosts(rig.actor, dict.fromkeys(names, "a drain needs it"), outcome, wait_for=names)
    return outcome


@pytest.mark.parametrize("count", [1, 3])
def test_a_wait_for_dead_bmcs_ends_though_the_reserve_keeps_trying_them(count):
    rig = quiet_cloud(power=POWER)
    rig.wait(40)
    rig.before("is_on", CloudError("no route to the BMC"), times=99_999)
    fill(rig)
    rig.wait(0.75)
    names = sorted(rig.cloud.powered_off)[:count]
    errors = wake_within(rig, 5, names).errors
    assert errors == [f"{name} could not be enabled: no route to the BMC." for name in names]


def test_a_wait_ends_for_a_host_that_someone_enabled_as_it_shut_down_and_its_bmc_died():
    rig = quiet_cloud(power=POWER)
    while not rig.sent("turn_off"):
        rig.wait(0.5)
    rig.before("is_on", CloudError("no route to the BMC"), times=99_999)
    rig.cloud.enable(name := min(rig.cloud.powered_off))
    assert wake_within(rig, 40, [name]).errors == [
        f"{name} could not be enabled: no route to the BMC."
    ]


def test_a_host_that_should_long_have_booted_is_no_reserve():
    rig = quiet_cloud(power=POWER)
    rig.wait(40)
    rig.after("turn_on", lambda: rig.cloud.never_boots.update(rig.sent("turn_on")[0]))
    fill(rig)
    rig.wait(0.5)
    ((dead,),), is_on = rig.sent("turn_on"), rig.cloud.is_on

    def unless_dead(name):
        if name == dead:
            raise CloudError("no route to the BMC")
        return is_on(name)

    rig.cloud.is_on = unless_dead
    rig.cloud.change_host(dead, enabled=True, disabled_reason=None)
    rig.wait(21)
    assert len(rig.sent("enable")) == 1


def test_a_fenced_host_is_never_powered_on():
    fenced = host("a", up=False, forced_down=True, **OURS), host("b", forced_down=True, **OURS)
    rig = Rig(cloud(*fenced, server("a1", "a")), DEFAULTS, power=POWER)
    rig.cloud.powered_off = {"a", "b"}
    rig.run()
    rig.wait(60)
    restore(rig.actor)
    assert (rig.sent("turn_on"), rig.disabled) == ([], set())


def test_a_host_that_went_off_before_its_disabling_was_confirmed_is_not_enabled():
    rig = Rig(cloud(*spread(1, 4)), BARE, power=POWER, reserve={"check_seconds": 1})
    rig.after("disable", lambda: rig.before("snapshot", Unavailable("503")), skip=1)
    assert (rig.run().disabled, rig.sent("turn_off"), rig.sent("enable")) == (["a"], [("a",)], [])


def on_libvirt(dead):
    """A quiet cloud whose hosts can be asked for a report. The first to be woken are dead."""
    rig = quiet_cloud()
    for number, name in enumerate(sorted(rig.disabled - {"x"})):
        rig.cloud.change_host(name, traits=(REPORT_TRAIT,))
        if number < dead:
            rig.cloud.kill(name, "libvirtd")
    fill(rig)
    return rig


def test_a_woken_host_whose_libvirt_is_dead_does_not_count_and_another_takes_its_place():
    rig, woken = on_libvirt(dead=1), []
    rig.journal.events.subscribe(
        lambda e: e.kind == EventKind.HOST_BACK and woken.append(e.subject)
    )
    rig.wait(2)
    assert (len(rig.sent("enable")), woken, rig.reserve_check.short) == (1, [], 1)
    rig.wait(4)
    (dead,), (second,) = rig.sent("enable")
    assert (rig.held(Kind.HYPERVISOR_FAULT), len(woken), rig.reserve_check.short) == ({dead}, 1, 0)
    assert (dead in rig.disabled, second in rig.disabled) == (True, False)
    assert not read_status(rig.journal).healthy
    rig.cloud.start(dead, "libvirtd")
    rig.wait(2)
    assert read_status(rig.journal).healthy


def test_hosts_that_are_only_slow_to_report_are_never_disabled_while_they_are_needed():
    rig = on_libvirt(dead=0)
    rig.cloud.update_seconds = 900
    rig.cloud.writes.clear()
    rig.wait(14)
    assert (len(rig.sent("enable")), rig.sent("disable")) == (3, [])
    rig.wait(15)
    assert (rig.reserve_check.short, rig.held(Kind.HYPERVISOR_FAULT)) == (0, set())


def test_a_single_run_goes_on_until_a_host_that_can_run_guests_is_woken():
    rig = on_libvirt(dead=2)
    outcome = run_once(rig.actor).outcome
    assert (outcome.woken, outcome.status) == (
        [max(name for (name,) in rig.sent("enable"))],
        "failed",
    )
    assert len(rig.held(Kind.HYPERVISOR_FAULT)) == 2


def test_a_host_is_woken_though_placement_refuses_the_check():
    rig = on_libvirt(dead=0)
    rig.before("ask_for_report", Refused("Placement answered 409"))
    rig.wait(0.5)
    assert (len(rig.sent("enable")), rig.reserve_check.short) == (1, 0)


def break_the_journal(rig, *methods):
    broken = [True]

    def fail():
        if broken:
            raise JournalError("The disk is full.")

    for method in ("set_host", "hold", "release", "store_write", "store_event", *methods):
        rig.before(method, fail, times=10**6)
    return broken.clear


@pytest.mark.parametrize("reads", [(), ("hosts", "holds")])
def test_hosts_are_powered_on_and_enabled_without_the_journal_which_is_written_later(reads):
    rig = quiet_cloud(power=POWER)
    rig.wait(40)
    mend = break_the_journal(rig, *reads)
    rig.restart()
    fill(rig)
    rig.wait(10)
    ((woken,),) = rig.sent("enable")
    assert rig.sent("turn_on") == [(woken,)]
    mend()
    rig.wait(1)
    assert (rig.held(Kind.WOKEN), woken in rig.journal.hosts()) == ({woken}, False)
    assert [a["action"] for a in rig.journal.history(2)["actions"]] == ["enable", "power on"]


def test_no_host_is_powered_off_without_the_journal():
    rig = quiet_cloud(power=POWER)
    rig.wait(1)
    break_the_journal(rig)
    for _ in range(100):
        with suppress(JournalError):
            rig.wait(1)
    assert rig.sent("turn_off") == []


@pytest.mark.parametrize("forgotten_by", ["a crash", "an operator"])
def test_a_host_that_never_gave_its_report_is_still_unproven_at_its_next_wake(forgotten_by):
    rig = on_libvirt(dead=3)
    if forgotten_by == "a crash":
        rig.after("ask_for_report", Crash())
        with pytest.raises(Crash):
            rig.wait(1)
    else:
        rig.cloud.ask_for_report(min(rig.disabled))
    rig.restart()
    rig.wait(4)
    assert (rig.held(Kind.HYPERVISOR_FAULT), rig.reserve_check.short) == ({"b"}, 1)


def test_a_check_fails_when_nova_will_not_enable_the_host_that_is_needed():
    rig = quiet_cloud()
    rig.before("enable", Forbidden("Nova answered 403."), times=99)
    fill(rig)
    with pytest.raises(Forbidden):
        rig.wait(0.5)


def test_restore_fails_if_a_host_that_it_enabled_is_down():
    rig = Rig(cloud(*spread(1), host("y", **OURS), host("z", up=False, **OURS)))
    outcome = restore(rig.actor).outcome
    assert (rig.disabled, outcome.status) == (set(), "failed")
    assert [error.partition(".")[0] for error in outcome.errors] == ["z is enabled, but it is down"]
