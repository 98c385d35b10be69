"""The problems that count only once they have lasted."""

import pytest

from adapters.clock import SimulatedClock
from moacs_operator.daemon.health import Health
from moacs_operator.policy.cloud.holds import Hold, Holds, Kind


@pytest.fixture
def clock():
    return SimulatedClock()


@pytest.fixture
def health(clock):
    return Health(clock.now, is_hung=lambda: False)


@pytest.mark.parametrize(
    ("condition", "minutes", "cause"), [("short", 10, "reserve"), ("nobody acts", 5, "lock")]
)
def test_a_condition_is_a_problem_once_it_has_lasted(health, clock, condition, minutes, cause):
    seen = []
    for holds in [True] * (minutes + 1) + [False]:
        health.note(condition, holds=holds)
        seen.append(list(health.problems()))
        clock.sleep(60)
    assert seen == [[]] * minutes + [[cause], []]


def test_three_failed_cycles_in_a_row_are_a_problem(health):
    seen = []
    for failed in (True, True, False, True, True, True):
        health.cycle_ended(failed=failed)
        seen.append(list(health.problems()))
    assert seen == [[]] * 5 + [["cycle"]]


def test_the_breaker_and_a_power_fault_are_problems_but_one_quarantine_is_not(health):
    kinds = Kind.BREAKER, Kind.POWER_FAULT, Kind.HOST_QUARANTINE
    health.holds = Holds(Hold(kind, "" if kind == Kind.BREAKER else "a") for kind in kinds)
    assert list(health.problems()) == ["breaker", "power"]
