"""A power driver that fails, refuses or loses its answer, while people handle the hosts too."""

from concurrent.futures import Future

import pytest

from adapters.errors import Refused, Unavailable, Unclear
from moacs_operator.execution.states import HostState
from moacs_operator.journal.database import JournalError
from moacs_operator.operations.cycle import dry_run
from moacs_operator.policy.cloud.holds import ALARMS, Kind
from tests.support.clouds import cloud, server, spread
from tests.support.machines import OffAtOnce
from tests.support.over_time import HOUR, Daemon
from tests.support.rig import Crash, Rig, fill

ACTING = {"run": {"dry_run": False}, "power": {"driver": "ironic"}}
ALWAYS = 10**9


def one_off():
    rig = Rig(cloud(*spread(3, 0, 0)), **ACTING)
    (daemon := Daemon(rig)).run(60)
    (name,) = rig.cloud.powered_off
    return rig, daemon, name


def press_the_button(fake, name):
    fake.powered_off.discard(name)
    fake.after(fake.boot_seconds, lambda: fake.off_since.pop(name, None))


def enable(fake, name):
    fake.change_host(name, enabled=True, disabled_reason=None)


def alarms(rig):
    return [hold.reason for hold in rig.journal.holds(*ALARMS).all]


def test_maintenance_ends_for_a_host_that_is_enabled_and_started_by_hand_while_its_bmc_is_dead():
    rig, daemon, name = one_off()
    rig.before("is_on", Unavailable("No route to the BMC."), times=ALWAYS)
    enable(rig.cloud, name)
    daemon.run(5)
    press_the_button(rig.cloud, name)
    daemon.run(5)
    rig.cloud.add_server(server("new", name, 14))
    daemon.run(180)
    assert rig.cloud.is_up(name)
    assert (rig.cloud.in_maintenance, rig.journal.hosts()) == (set(), {})


@pytest.mark.parametrize("pressed_after", [2, 20])
def test_a_needed_host_whose_driver_fails_is_enabled_once_someone_starts_it(pressed_after):
    rig, daemon, name = one_off()
    rig.before("is_on", Refused("The Ironic node is in maintenance."), times=ALWAYS)
    rig.before("turn_on", Refused("The Ironic node is in maintenance."), times=ALWAYS)
    fill(rig)
    daemon.run(pressed_after)
    press_the_button(rig.cloud, name)
    daemon.run(180)
    assert rig.cloud.is_up(name)
    assert rig.cloud.hosts[name].enabled


@pytest.mark.parametrize("shown", [False, None])
def test_a_host_that_is_enabled_by_hand_and_does_not_come_on_raises_an_alarm(shown):
    """Ironic takes the call, and fails in the background. Or it has no state for the node."""
    rig, daemon, name = one_off()
    tries = []
    rig.cloud.is_on, rig.cloud.turn_on = lambda _: shown, tries.append
    enable(rig.cloud, name)
    daemon.run(180)
    assert name in rig.cloud.powered_off
    assert name in rig.held(Kind.POWER_FAULT), f"{len(tries)} power-ons, alarms {alarms(rig)}"


def test_a_power_off_that_was_refused_cannot_have_reached_the_wrong_machine():
    rig = Rig(cloud(*spread(3, 0, 0)), **ACTING)
    rig.before("turn_off", Refused("Its account lacks a privilege."), times=ALWAYS)
    daemon = Daemon(rig)
    while not rig.held(Kind.POWER_FAULT):
        daemon.run(0.5)
    daemon.run(10)
    rig.cloud.kill("a", "nova-compute")
    daemon.run(3)
    assert rig.sent("turn_off") == []
    assert not rig.held(Kind.WRONG_MACHINE), alarms(rig)


@pytest.mark.parametrize("event", [Unclear("Ironic did not answer in time."), Crash()])
def test_reports_during_a_shutdown_are_no_alarm_if_the_answer_to_the_power_off_was_lost(event):
    rig = Rig(cloud(*spread(3, 0, 0)), model=OffAtOnce, **ACTING)
    rig.cloud.shutdown_seconds = 160
    rig.after("turn_off", event)
    try:
        Daemon(rig).run(45)
    except Crash:
        rig.restart()
        Daemon(rig).run(15)
    assert len(rig.sent("turn_off")) == 1
    assert not rig.held(Kind.WRONG_MACHINE), alarms(rig)


def test_a_host_whose_slow_bmc_refuses_the_power_off_can_be_woken_at_once():
    rig, answer = Rig(cloud(*spread(3, 0, 0)), **ACTING), Future()
    rig.cloud.turn_off, daemon = lambda _: answer, Daemon(rig)
    while not rig.held(Kind.POWER_CYCLE):
        daemon.run(0.5)
    (name,) = rig.held(Kind.POWER_CYCLE)
    assert rig.journal.hosts()[name].state == HostState.POWERING_OFF
    answer.set_exception(Refused("Its account lacks a privilege."))
    fill(rig)
    daemon.run(1)
    assert (rig.cloud.hosts[name].enabled, rig.held(Kind.POWER_CYCLE)) == (True, set())


def repaired_and_in_use():
    rig, daemon, name = one_off()
    rig.ask("drain", name)
    rig.cloud.turn_on(name)
    daemon.run(10)
    enable(rig.cloud, name)
    rig.cloud.add_server(server("new", name, 14))
    daemon.run(10)
    assert rig.cloud.is_up(name)
    return rig, daemon, name


def test_a_host_that_is_back_in_use_is_not_powered_on_when_someone_else_switches_it_off():
    rig, daemon, name = repaired_and_in_use()
    daemon.run(80)
    rig.cloud.turn_off(name)  # fencing, or a person
    daemon.run(5)
    assert name in rig.cloud.powered_off


def test_a_power_off_that_reaches_a_host_that_is_back_in_use_is_noticed():
    rig, daemon, name = repaired_and_in_use()
    rig.cloud.wired_to = {other: name for other in rig.cloud.hosts if other != name}
    for id_ in [id_ for id_ in rig.cloud.servers if id_ != "new"]:
        rig.cloud.delete_server(id_)
    for _ in range(200):
        daemon.run(0.5)
        if len(rig.sent("turn_off")) > 1:
            break
    assert not rig.cloud.is_on(name)
    daemon.run(30)
    assert rig.held(Kind.WRONG_MACHINE), alarms(rig)


def test_a_dry_run_does_not_keep_an_enabled_host_off():
    rig, daemon, name = one_off()
    rig.ask("drain", name)
    daemon.run(30)
    enable(rig.cloud, name)
    dry_run(rig.context)
    daemon.run(5)
    assert name not in rig.cloud.powered_off, alarms(rig)


@pytest.mark.parametrize("how", ["refuses", "ignores"])
def test_a_host_that_is_enabled_by_hand_and_stays_off_does_not_hold_up_a_wake(how):
    rig = Rig(cloud(*spread(3, 0, 0, 0, 0)), **ACTING)
    (daemon := Daemon(rig)).run(60)
    (bad, *others), turn_on = sorted(rig.cloud.powered_off), rig.cloud.turn_on

    def failing(name):
        if name != bad:
            turn_on(name)
        elif how == "refuses":
            raise Refused("Its account lacks a privilege.")

    rig.cloud.turn_on = failing
    enable(rig.cloud, bad)
    daemon.run(1)
    rig.cloud.add_server(server("big", "e", 16))  # takes the spare host
    began = rig.clock.now()
    while set(others) <= rig.cloud.powered_off and rig.clock.now() < began + HOUR:
        daemon.run(0.5)
    assert (rig.clock.now() - began) / 60 <= 3


def test_a_power_off_that_the_journal_prevented_is_not_counted():
    rig = Rig(cloud(*spread(3, 0, 0)), **ACTING)
    (daemon := Daemon(rig)).run(20)
    rig.before("store_write", JournalError("The database is locked."))
    daemon.run(15)
    assert rig.sent("turn_off") == []
    assert not rig.held(Kind.POWER_CYCLE)
