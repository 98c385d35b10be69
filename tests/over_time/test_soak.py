import os

import pytest

from tests.support.soak import run_soaks

RUNS = int(os.environ.get("SOAK_RUNS", "4"))
PARTS = 2


@pytest.mark.parametrize("part", range(PARTS))
def test_a_week_with_lasting_faults_breaks_no_invariant(part):
    seen = run_soaks(range(part, RUNS, PARTS), every_job="SOAK_EVERY_JOB" in os.environ)
    print(dict(seen))
    assert seen.keys() >= {"migration", "power cycle", "restart", "trouble", "pause"}
