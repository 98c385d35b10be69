"""A `cron` on the nights when the clock changes."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from moacs_operator.config.times import cron_trigger, next_cycle

CHANGES = [
    ("Europe/Helsinki", "2027-03-28"),
    ("Europe/Helsinki", "2027-10-31"),
    ("America/New_York", "2027-03-14"),
    ("America/New_York", "2027-11-07"),
    ("America/Santiago", "2027-04-04"),  # at midnight
    ("America/Santiago", "2027-09-05"),
    ("Australia/Lord_Howe", "2027-04-04"),  # by half an hour
    ("Australia/Lord_Howe", "2027-10-03"),
]


def cycles(line, zone, day):
    """From the day before to the day after, as the daemon would ask for them."""
    midnight = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    start, end = ((midnight + timedelta(days=days)).timestamp() for days in (-1, 2))
    found = [next_cycle(line, zone, start)]
    while (due := next_cycle(line, zone, found[-1] + 1)) < end:
        assert due > found[-1]
        found.append(due)
    return found


def utc(times):
    return [f"{datetime.fromtimestamp(time, UTC):%d %H:%M}" for time in times]


def test_a_time_that_comes_twice_fires_at_the_first():
    found = cycles("30 3 * * *", "Europe/Helsinki", "2027-10-31")
    assert utc(found) == ["30 00:30", "31 00:30", "01 01:30"]


def test_a_daemon_that_starts_in_the_repeated_hour_does_not_fire_again():
    now = datetime(2027, 10, 31, 1, 10, tzinfo=UTC).timestamp()
    assert utc([next_cycle("30 3 * * *", "Europe/Helsinki", now)]) == ["01 01:30"]


def test_a_time_that_is_skipped_fires_when_the_clock_jumps():
    found = cycles("30 3 * * *", "Europe/Helsinki", "2027-03-28")
    assert utc(found) == ["27 01:30", "28 01:00", "29 00:30"]


@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_every_time_of_night_fires_once_a_day(zone, day):
    for hour in (23, 0, 1, 2, 3, 4):
        for minute in (0, 45):
            assert len(cycles(f"{minute} {hour} * * *", zone, day)) == 3, (hour, minute)


@pytest.mark.parametrize(("zone", "day"), CHANGES[:2] + CHANGES[-2:])
def test_an_interval_keeps_its_pace(zone, day):
    found = cycles("*/30 * * * *", zone, day)
    assert found == [found[0] + 1800 * n for n in range(len(found))]


def test_the_trigger_gives_the_same_times_to_a_scheduler():
    trigger, zone = cron_trigger("30 3 * * *", "Europe/Helsinki"), ZoneInfo("Europe/Helsinki")
    fired = trigger.get_next_fire_time(None, datetime(2027, 10, 31, tzinfo=zone))
    following = trigger.get_next_fire_time(fired, fired)
    assert utc([fired.timestamp(), following.timestamp()]) == ["31 00:30", "01 01:30"]
