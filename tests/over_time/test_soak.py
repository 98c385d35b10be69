import os
from functools import partial

import pytest

from tests.support.seeds import tally
from tests.support.soak.maintenance import run_maintenance_soak
from tests.support.soak.old_faults import FOUND_BY, OLD_FAULTS
from tests.support.soak.run import run_soak

RUNS = int(os.environ.get("SOAK_RUNS", "2"))
PARTS = 2


@pytest.mark.timeout(120 * RUNS * (10 if "SOAK_EVERY_JOB" in os.environ else 1))
@pytest.mark.parametrize("part", range(PARTS))
def test_a_week_with_lasting_faults_breaks_no_invariant(part):
    seen = tally(
        partial(run_soak, every_job="SOAK_EVERY_JOB" in os.environ), range(part, RUNS, PARTS)
    )
    print(dict(seen))
    assert seen.keys() >= {"migration", "power cycle", "restart", "trouble", "pause", "hours saved"}


@pytest.mark.timeout(120 * RUNS)
@pytest.mark.parametrize("part", range(PARTS))
def test_a_week_on_mixed_hardware_breaks_no_invariant(part):
    seen = tally(partial(run_soak, is_mixed=True), range(part, RUNS, PARTS))
    print(dict(seen))
    assert seen.keys() >= {"migration", "power cycle", "replacement"}


@pytest.mark.timeout(120 * RUNS)
@pytest.mark.parametrize("part", range(PARTS))
def test_a_week_with_a_roll_and_booked_room_breaks_no_invariant(part):
    seen = tally(run_maintenance_soak, range(part, RUNS, PARTS))
    print(dict(seen))
    assert seen.keys() >= {"host rolled", "roll killed", "restart", "book"}


@pytest.mark.old_faults
@pytest.mark.parametrize("fault", OLD_FAULTS)
def test_the_soak_finds_each_old_fault(fault):
    """A change in the daemon can change a seed's week, so others follow the known one.

    The plans of the objective `hosts` never change, so its seeds last the longest.
    """
    seed, words = FOUND_BY[fault]
    with OLD_FAULTS[fault], pytest.raises(AssertionError, match=words) as found:
        tally(partial(run_soak, objective="hosts"), dict.fromkeys([seed, *range(40)]))
    print(found.value, *found.value.__notes__)
