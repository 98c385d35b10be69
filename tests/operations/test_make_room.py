"""`moacs make-room`, with the default settings."""

import pytest

from moacs_operator.operations.control import clear, pause, resume
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import OURS, cloud, host, server, spread
from tests.support.maintenance import book_room, boot, fitting, make_room
from tests.support.over_time import Daemon, live
from tests.support.rig import Rig

ACTING = {"run": {"dry_run": False}, "power": {"driver": "ironic"}}
LARGE, SMALL = "12x12288", "2x2048"


def idle(*counts):
    hosts = "abcdefghij"[: len(counts)]
    servers = (
        server(f"{name}{n}", name, cpu_used=0.1)
        for name, count in zip(hosts, counts, strict=True)
        for n in range(count)
    )
    return *map(host, hosts), *servers


def test_it_brings_free_capacity_together_with_the_fewest_migrations():
    rig = Rig(cloud(*idle(4, 3, 4, 5)))
    outcome = make_room(rig, LARGE, 2)
    assert (outcome.errors, len(outcome.moved), fitting(rig.cloud, LARGE)) == ([], 3, 2)
    assert rig.disabled == set()


def test_it_wakes_as_few_hosts_as_it_needs_and_prefers_that_to_a_migration():
    rig = Rig(cloud(*idle(4, 4), *(host(name, **OURS) for name in "xyz")), **ACTING)
    outcome = make_room(rig, LARGE)
    assert (len(outcome.woken), outcome.moved, fitting(rig.cloud, LARGE)) == (1, [], 1)


def test_the_zone_limits_where_the_room_is():
    asleep = host("x", zone="east", **OURS), host("y", zone="west", **OURS)
    rig = Rig(cloud(host("a", zone="east"), *asleep), **ACTING)
    assert make_room(rig, LARGE, zone="west").woken == ["y"]


@pytest.mark.parametrize(
    ("size", "count", "said"),
    [
        ("17x1024", 1, "no host could take such a server"),
        (LARGE, 4, "could take only 3 such servers"),
        (LARGE, 3, "the cloud lacks 12"),
        (LARGE, 1, "there are no migrations"),
    ],
)
def test_a_refusal_says_why_and_changes_nothing(size, count, said):
    rig = Rig(cloud(*map(host, "abc"), *(server(f"{h}1", h, 8, locked=True) for h in "abc")))
    assert (said in make_room(rig, size, count).errors[0], rig.cloud.writes) == (True, [])


def test_a_pause_forbids_its_migrations_but_not_its_wakes():
    rig = Rig(cloud(*idle(4, 4, 4), host("z", **OURS)), **ACTING)
    pause(rig.journal, "", "ada")
    assert "Nothing was changed" in make_room(rig, LARGE, 2).errors[0]
    assert rig.cloud.writes == []
    assert make_room(rig, LARGE).woken == ["z"]


def test_the_next_cycles_do_not_take_the_room_away_again():
    rig = Rig(cloud(*idle(1, 1, 1, 1, 1, 1)), **ACTING)
    assert make_room(rig, LARGE, 6).errors == []
    live(rig, hours=0.9)
    assert fitting(rig.cloud, LARGE) == 6
    live(rig, hours=1)
    assert len(rig.disabled) >= 3


def consolidated():
    rig = Rig(cloud(*idle(*[1] * 10)), **ACTING)
    (daemon := Daemon(rig)).run(60)
    assert len(rig.cloud.powered_off) >= 6
    return rig, daemon


def test_the_room_is_ready_at_its_time_but_not_hours_before_and_is_then_given_up():
    rig, daemon = consolidated()
    off = len(rig.cloud.powered_off)
    book_room(rig, SMALL, 50, in_hours=3, for_hours=2)
    daemon.run(90)
    assert len(rig.cloud.powered_off) == off
    daemon.run(89)
    for _ in range(4):
        assert fitting(rig.cloud, SMALL) >= 50
        daemon.run(30)
    live(rig, hours=12, cycle_minutes=60)
    daemon.run(11)
    assert (len(rig.cloud.powered_off), read_status(rig.journal).operations) == (off, [])


def test_other_boots_are_made_up_for_but_the_expected_servers_are_not():
    rig, daemon = consolidated()
    book_room(rig, LARGE, 3, in_hours=1, for_hours=3)
    daemon.run(61)
    assert all(boot(rig.cloud, "6x6144", f"other{n}") for n in range(2))
    daemon.run(20)
    assert all(boot(rig.cloud, LARGE, f"expected{n}") for n in range(3))
    daemon.run(20)
    assert (rig.held(Kind.KEPT_ROOM), len(rig.cloud.powered_off) > 0) == (set(), True)


def test_two_bookings_for_the_same_time_do_not_count_on_the_same_capacity():
    rig, daemon = consolidated()
    book_room(rig, LARGE, 3, in_hours=1, for_hours=3)
    book_room(rig, "13x13312", 3, in_hours=1, for_hours=3)
    daemon.run(61)
    assert fitting(rig.cloud, LARGE) >= 6


def test_room_that_cannot_be_made_in_time_raises_an_alarm_until_it_is_made():
    rig = Rig(cloud(*idle(4, 4, 4)), **ACTING)
    book_room(rig, LARGE, 1, in_hours=1, for_hours=3)
    pause(rig.journal, "", "ada")
    (daemon := Daemon(rig)).run(50)
    assert (rig.held(Kind.MISSING_ROOM), read_status(rig.journal).healthy) == ({LARGE}, False)
    resume(rig.journal, "ada")
    daemon.run(15)
    assert (rig.held(Kind.MISSING_ROOM), fitting(rig.cloud, LARGE)) == (set(), 1)


def test_a_booking_can_be_cancelled_and_repeating_it_replaces_it():
    rig = Rig(cloud(*spread(1, 1, 1)), **ACTING)
    book_room(rig, LARGE, 1, in_hours=5, for_hours=1)
    book_room(rig, LARGE, 2, in_hours=5, for_hours=1)
    (booking,) = read_status(rig.journal).operations
    assert (booking.state, "2 servers" in booking.text) == ("scheduled", True)
    clear(rig.journal, [booking.id], "ada")
    assert read_status(rig.journal).operations == []
