"""Stopped servers, with `also_move = stopped`."""

import pytest

from adapters.errors import Forbidden, Unclear
from adapters.fake.cloud import Fault
from moacs_operator.operations.restore import restore
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import BARE, cloud, host, server
from tests.support.rig import Crash, Rig


def stopped_cloud(sources="a", each=1, **sections):
    """Only z stays, and every other host has stopped servers."""
    guests = (server(f"{n}{i + 1}", n, 1, status="SHUTOFF") for n in sources for i in range(each))
    parts = *map(host, sources), host("z", 64), server("z1", "z", locked=True), *guests
    return Rig(cloud(*parts), BARE, scope={"also_move": ("stopped",)}, **sections)


def state(rig, id_="a1"):
    found = rig.cloud.whereabouts(id_)
    return found.host, found.status


def test_it_moves_is_confirmed_and_stays_stopped():
    rig = stopped_cloud()
    assert rig.run().disabled == ["a"]
    assert (state(rig), rig.sent("confirm"), rig.sent("migrate")) == (
        ("z", "SHUTOFF"),
        [("a1",)],
        [],
    )


@pytest.mark.parametrize("call", ["begin_move", "migrate_cold", "confirm", "end_move"])
@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("event", [Crash(), Unclear("No answer.")])
def test_after_a_crash_or_a_lost_reply_it_is_moved_once_and_confirmed(call, when, event):
    rig = stopped_cloud()
    is_cloud = call in ("migrate_cold", "confirm")
    getattr(rig, when)(call, event if is_cloud else Crash())
    for _ in range(2):
        try:
            rig.run()
        except Crash:
            rig.restart()
    assert (state(rig), len(rig.cloud.records["a1"]), rig.disabled) == (("z", "SHUTOFF"), 1, {"a"})


@pytest.mark.parametrize("then", ["pause", "restore"])
def test_it_is_confirmed_in_a_pause_and_by_restore(then):
    rig = stopped_cloud()
    rig.after("migrate_cold", Crash())
    with pytest.raises(Crash):
        rig.run()
    rig.restart()
    rig.journal.hold(Hold(Kind.PAUSED))
    rig.run() if then == "pause" else restore(rig.actor)
    assert state(rig) == ("z", "SHUTOFF")


@pytest.mark.parametrize("ours_was_sent", [False, True])
def test_a_tenants_resize_is_never_confirmed(ours_was_sent):
    rig = stopped_cloud("ab")
    (rig.after if ours_was_sent else rig.before)("migrate_cold", Crash())
    with pytest.raises(Crash):
        rig.run()
    rig.clock.sleep(60)
    (id_,) = (move.server for move in rig.journal.open_moves().values())
    if ours_was_sent:
        rig.cloud.confirm(id_)
        rig.clock.sleep(5)
    rig.cloud.enable(id_[0])
    rig.cloud.resize(id_, id_[0] if ours_was_sent else "z")
    rig.cloud.writes.clear()
    rig.restart()
    rig.run()
    assert (state(rig, id_)[1], rig.journal.open_moves()) == ("VERIFY_RESIZE", {})
    assert (id_,) not in rig.sent("confirm")


@pytest.mark.parametrize("call", ["describe_cycle", "begin_move"])
def test_one_that_its_owner_starts_meanwhile_is_moved_live(call):
    rig = stopped_cloud()
    rig.after(call, lambda: rig.cloud.change_server("a1", status="ACTIVE"))
    rig.run()
    assert (state(rig), rig.cloud.rebooted) == (("z", "ACTIVE"), set())


def test_a_copy_that_fails_everywhere_harms_one_server_and_ends_all_cold_moves():
    rig = stopped_cloud("abcd", each=2, migration={"per_source": 2})
    rig.cloud.faults = {id_: Fault("error") for id_ in rig.where}
    for _ in range(3):
        rig.run()
    assert (len(rig.sent("migrate_cold")), rig.held(Kind.COLD_FAULT)) == (1, {""})


def test_once_one_has_left_a_source_the_others_go_together():
    rig, at_once = stopped_cloud(each=3, migration={"per_source": 2}), []
    rig.after("migrate_cold", lambda: at_once.append(len(rig.journal.open_moves())), times=9)
    rig.run()
    assert at_once == [1, 1, 2]


def test_a_drain_that_fails_moves_its_stopped_servers_back():
    rig = stopped_cloud(each=2)
    rig.after(
        "migrate_cold",
        lambda: rig.cloud.faults.update(
            {
                id_: Fault("rollback")
                for id_ in rig.where
                if (id_, "z") not in rig.sent("migrate_cold")
            }
        ),
    )
    assert len(rig.run().rolled_back) == 1
    assert state(rig, "a1") == state(rig, "a2") == ("a", "SHUTOFF")


@pytest.mark.parametrize("obstacle", ["slow", "forbidden", "source down"])
def test_one_that_cannot_be_confirmed_yet_is_an_alarm_until_a_later_cycle_confirms_it(obstacle):
    rig = stopped_cloud()
    if obstacle == "slow":
        rig.cloud.faults["a1"] = Fault("stuck")
    elif obstacle == "forbidden":
        rig.before("confirm", Forbidden("Nova answered 403."), times=9)
    else:
        rig.before("confirm", lambda: rig.cloud.kill("a", "nova-compute"))
    assert (rig.run().status, rig.held(Kind.STALLED)) == ("failed", {"a1"})
    rig.cloud.start("a", "nova-compute")
    rig.clock.sleep(3600)
    rig.run()
    assert (state(rig), rig.held(Kind.STALLED)) == (("z", "SHUTOFF"), set())
