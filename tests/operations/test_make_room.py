"""`moacs make-room`, with the default settings."""

import pytest

from moacs_operator.operations.control import clear, pause, resume
from moacs_operator.operations.requests.make_room import stand
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import OURS, cloud, host, server, spread
from tests.support.maintenance import (
    ask,
    book_room,
    boot,
    fitting,
    make_room,
    preview,
    room_request,
)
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


def test_if_only_a_load_target_is_in_the_way_it_names_the_flag_and_the_flag_works():
    rig = Rig(cloud(*spread(4, 4)))
    assert "add `--ignore-load-targets`" in make_room(rig, "16x16384").errors[0]
    assert len(make_room(rig, "16x16384", ignores_load_targets=True).moved) == 4


def test_it_enables_another_host_if_one_does_not_boot():
    rig, _ = consolidated()
    rig.cloud.never_boots = {min(rig.cloud.powered_off)}
    outcome = make_room(rig, LARGE, wanted := fitting(rig.cloud, LARGE) + 3)
    assert (outcome.errors, len(outcome.notes), fitting(rig.cloud, LARGE)) == ([], 1, wanted)


def test_a_drain_takes_kept_room_last_and_says_so_and_a_wave_leaves_it():
    rig = Rig(cloud(*idle(3, 3, 3, 0)))
    make_room(rig, LARGE)
    assert all(len(wave.hosts) == 1 for wave in preview(rig, "a", "d", at_once=2).waves)
    assert (rig.ask("drain", "a").notes, fitting(rig.cloud, LARGE)) == ([], 1)
    assert "takes room that `moacs make-room` keeps on d" in rig.ask("drain", "b").notes[0]


def test_a_booking_that_no_longer_fits_gets_as_much_room_as_there_is_and_an_alarm():
    rig, daemon = consolidated()
    book_room(rig, SMALL, 70, in_hours=3, for_hours=1)
    boot(rig.cloud, "1x1024", "other")
    daemon.run(180)
    assert (fitting(rig.cloud, SMALL), rig.held(Kind.MISSING_ROOM)) == (69, {SMALL})


def test_servers_in_another_zone_are_not_the_expected_servers():
    rig = Rig(cloud(host("a", zone="east"), host("b", zone="west")), **ACTING)
    book_room(rig, LARGE, 1, in_hours=0.1, for_hours=3, zone="west")
    (daemon := Daemon(rig)).run(15)
    rig.cloud.add_server(server("other", "a", 12))
    daemon.run(15)
    assert rig.held(Kind.KEPT_ROOM) == {"b"}


def test_each_new_server_counts_for_one_booking_only():
    rig, daemon = consolidated()
    book_room(rig, LARGE, 3, in_hours=1, for_hours=3)
    book_room(rig, LARGE, 3, in_hours=1.1, for_hours=3)
    daemon.run(70)
    assert all(boot(rig.cloud, LARGE, f"first{n}") for n in range(3))
    for _ in range(6):
        daemon.run(5)
        assert rig.held(Kind.MISSING_ROOM) == set()
    assert (len(rig.held(Kind.KEPT_ROOM)), fitting(rig.cloud, LARGE) >= 3) == (3, True)


def test_a_booking_is_refused_if_another_booking_needs_the_capacity_at_that_time():
    rig = Rig(cloud(*idle(0, 0, 0)), **ACTING)
    first = book_room(rig, LARGE, 2, in_hours=5, for_hours=2)
    with pytest.raises(AssertionError, match=first.short_id):
        book_room(rig, LARGE, 2, in_hours=6, for_hours=2)
    book_room(rig, LARGE, 2, in_hours=8, for_hours=2)


def test_a_booking_that_has_stopped_a_cycle_outlasts_a_daemon_that_is_down_for_a_day():
    rig = Rig(cloud(*idle(4, 4, 4)), **ACTING)
    rig.journal.requests.summon(book_room(rig, LARGE, 1, in_hours=1, for_hours=48).id)
    rig.clock.sleep(30 * 3600)
    rig.ask("wake", "a")
    Daemon(rig).run(1)
    assert (fitting(rig.cloud, LARGE), len(rig.held(Kind.KEPT_ROOM))) == (1, 1)


def test_cancelling_a_booking_stops_its_migrations():
    rig = Rig(cloud(*idle(4, 4, 4, 4)), **ACTING | {"budget": {"min_watts_per_migration": 9999}})
    booking = book_room(rig, LARGE, 2, in_hours=0.1, for_hours=1)
    rig.after("migrate", lambda: clear(rig.journal, [booking.short_id], "ada"))
    Daemon(rig).run(15)
    assert (len(rig.sent("migrate")), rig.held(Kind.UNDER_MAINTENANCE)) == (1, set())


def test_a_request_for_now_does_not_count_the_servers_of_a_booking_that_has_begun():
    rig, daemon = consolidated()
    book_room(rig, LARGE, 3, in_hours=0.5, for_hours=9)
    daemon.run(35)
    request = room_request(LARGE, 3, until=rig.clock.now() + 9 * 3600)
    stand(rig.context, request, None, ask(rig, request).outcome)
    assert all(boot(rig.cloud, LARGE, f"first{n}") for n in range(3))
    daemon.run(25)
    assert len(rig.held(Kind.KEPT_ROOM)) == 3


@pytest.mark.parametrize("zoned_first", [False, True])
def test_a_booking_for_any_zone_leaves_a_zone_to_the_booking_that_needs_it(zoned_first):
    hosts = (host(f"{zone}{n}", zone=zone) for zone in ("east", "west") for n in range(2))
    rig = Rig(cloud(*hosts), **ACTING)
    book_room(rig, LARGE, 2, in_hours=0.5 if zoned_first else 2, for_hours=5, zone="east")
    book_room(rig, LARGE, 2, in_hours=2 if zoned_first else 0.5, for_hours=5)
    Daemon(rig).run(130)
    assert (len(rig.held(Kind.KEPT_ROOM)), rig.held(Kind.MISSING_ROOM)) == (4, set())


def test_rivals_that_do_not_overlap_each_other_are_not_added_up():
    rig = Rig(cloud(*idle(0, 0, 0, 0)), **ACTING)
    book_room(rig, LARGE, 2, in_hours=5, for_hours=1)
    book_room(rig, LARGE, 2, in_hours=9, for_hours=1)
    book_room(rig, LARGE, 2, in_hours=0.2, for_hours=12)
    Daemon(rig).run(20)
    assert (len(rig.held(Kind.KEPT_ROOM)), rig.held(Kind.MISSING_ROOM)) == (2, set())
