import os

import pytest

from tests.support.campaign import run_storm
from tests.support.maintenance_storm import run_maintenance_storm
from tests.support.seeds import tally

RUNS = int(os.environ.get("CAMPAIGN_RUNS", "100"))
PARTS = 2


@pytest.mark.parametrize("part", range(PARTS))
def test_no_storm_of_faults_breaks_a_promise_and_the_cloud_converges_after_it(part):
    seen = tally(run_storm, range(part, RUNS, PARTS))
    print(dict(seen))
    faults = {
        "crash",
        "outage",
        "lost reply",
        "boot",
        "delete",
        "host down",
        "lost service",
        "harm",
        "production",
        "tenant in a cold move",
    }
    assert (+seen).keys() >= faults | {
        "abort",
        "rollback",
        "enable",
        "turn_off",
        "turn_on",
        "confirm",
        "drained",
    }


@pytest.mark.parametrize("part", range(PARTS))
def test_no_storm_of_faults_makes_a_roll_or_make_room_unsafe_or_untruthful(part):
    seen = tally(run_maintenance_storm, range(part, RUNS // 3, PARTS))
    print(dict(seen))
    assert (+seen).keys() >= {"crash", "failed command", "rolled", "room", "room by migrations"}
