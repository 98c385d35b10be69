"""Masakari has a host in maintenance from before its power-off until it is enabled."""

import pytest

from adapters.errors import Refused, Unavailable
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import cloud, spread
from tests.support.rig import Crash, Rig, fill


@pytest.fixture
def rig():
    rig = Rig(cloud(*spread(2, 0, 0)), power={"driver": "ironic"})
    assert len(rig.run().disabled) == 1
    return rig


def test_it_is_told_before_the_power_off_and_before_the_host_is_enabled(rig):
    seen = []
    for call in ("turn_off", "turn_on", "enable"):
        rig.before(call, lambda: seen.append(len(rig.cloud.in_maintenance)))
    rig.wait(40)
    fill(rig)
    rig.wait(10)
    assert seen == [1, 1, 0]


def test_a_host_stays_on_while_masakari_refuses(rig):
    rig.before("set_maintenance", Refused("Host is in use to process notifications."), times=99)
    rig.wait(120)
    assert (rig.cloud.powered_off, rig.held(Kind.POWER_FAULT)) == (set(), rig.disabled)


def test_a_wake_does_not_wait_for_masakari_which_is_told_later_even_after_a_restart(rig):
    rig.wait(40)
    (name,) = rig.disabled
    rig.before("set_maintenance", Unavailable("Cannot reach Masakari."), times=30)
    fill(rig)
    rig.wait(10)
    assert (rig.disabled, rig.held(Kind.POWER_FAULT)) == (set(), {name})
    rig.restart()
    rig.clock.sleep(3 * 86_400)
    rig.wait(15)
    assert (rig.cloud.in_maintenance, rig.held(Kind.POWER_FAULT)) == (set(), set())


@pytest.mark.parametrize("crash", [False, True])
def test_maintenance_ends_when_someone_enables_the_host_by_hand(rig, crash):
    rig.after("set_maintenance", Crash() if crash else lambda: None)
    try:
        rig.wait(40)
    except Crash:
        rig.restart()
    rig.cloud.enable(*rig.cloud.in_maintenance)
    rig.wait(5)
    assert (rig.cloud.in_maintenance, rig.cloud.powered_off) == (set(), set())


def test_a_host_that_it_reserves_after_we_disabled_it_is_not_powered_off(rig):
    rig.cloud.change_host(*rig.disabled, claimed="reserved by Masakari")
    rig.wait(40)
    assert rig.cloud.powered_off == set()
