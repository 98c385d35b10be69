"""How fast demand rises, from its changes in each minute."""

from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from moacs_operator.policy.cloud.outlook import slot_of
from moacs_operator.policy.reserve.forecast import Calendar, learn
from moacs_operator.simulation.workload import A_MONDAY, DAY

FIRST = int(A_MONDAY // 3600)


def learned(days, *rushes, lead=10, zone="UTC", first=FIRST):
    """Each rush is (day, hour, size), and lasts for three hours."""
    changes = np.zeros(days * 1440 + 999, np.int64)
    for day, hour, size in rushes:
        changes[minute := round((day * 24 + hour) * 60)] += size
        changes[minute + 180] -= size
    return learn(changes[: days * 1440], Calendar(range(first, first + days * 24), zone), lead)


def at(growth, day, hour):
    return growth.recurs(slot_of(A_MONDAY + day * DAY + hour * 3600, "UTC"))


WORKDAYS = [day for day in range(14) if day % 7 < 5]


def test_a_rise_on_each_workday_is_expected_only_then_and_is_no_burst():
    growth = learned(14, *((day, 8, 100) for day in WORKDAYS))
    assert [at(growth, 2, hour) for hour in (3, 7.5, 8, 8.5, 12)] == [0, 100, 100, 100, 0]
    assert (at(growth, 5, 8), growth.bursts) == (0, 0)
    assert growth.recurs(slot_of(A_MONDAY + 6.5 * 3600, "UTC"), minutes_ahead=60) == 100


def test_a_holiday_does_not_hide_the_rise():
    assert at(learned(14, *((day, 8, 100) for day in WORKDAYS[2:])), 0, 8) == 100


def test_a_rise_on_one_day_of_the_week_is_expected_after_two_weeks():
    growth = learned(14, (1, 15, 70), (8, 15, 80))
    assert [at(growth, day, 15) for day in range(4)] == [0, 70, 0, 0]


def test_the_first_weekend_expects_what_every_day_has_had():
    growth = learned(5, *((day, 2, 50) for day in range(5)))
    assert (at(growth, 5, 2), growth.bursts) == (50, 0)


def test_frequent_bursts_are_covered_and_a_single_huge_burst_is_not():
    bursts = [(day, (day * 7.3) % 24, 40) for day in range(14)]
    growth = learned(14, *bursts, (3, 11.5, 5000))
    assert (growth.bursts, max(growth.recurring)) == (40, 0)


@pytest.mark.parametrize(("lead", "rise"), [(1, 2), (5, 10), (15, 30)])
def test_only_the_rise_during_a_boot_counts(lead, rise):
    ramps = ((day, 8 + minute / 60, 2) for day in range(14) for minute in range(60))
    assert at(learned(14, *ramps, lead=lead), 0, 8.25) == rise


def test_the_rise_keeps_its_local_time_when_summer_time_begins():
    monday = datetime(2027, 3, 22, tzinfo=UTC).timestamp()
    rushes = ((day, 6 if day < 7 else 5, 100) for day in WORKDAYS)  # at 08:00 in Helsinki
    growth = learned(14, *rushes, zone="Europe/Helsinki", first=int(monday // 3600))
    assert (at(growth, 0, 8), at(growth, 0, 9.5), growth.bursts) == (100, 0, 0)


@given(
    st.integers(0, 24 * 400),
    st.integers(24, 100),
    st.integers(1, 90),
    st.sampled_from(["UTC", "Asia/Kathmandu", "America/Santiago", "Australia/Lord_Howe"]),
)
def test_no_more_is_expected_than_demand_has_ever_risen(start, hours, lead, zone):
    changes = np.random.default_rng(start).integers(-9, 10, hours * 60)
    growth = learn(changes, Calendar(range(FIRST + start, FIRST + start + hours), zone), lead)
    level = np.concatenate([[0], changes.cumsum()])
    most = max((level[k:] - level[:-k]).max() for k in range(1, lead + 1))
    assert len(growth.recurring) == 7 * 144
    assert 0 <= min(growth.recurring) <= max(growth.recurring) <= most
    assert 0 <= growth.bursts <= most
