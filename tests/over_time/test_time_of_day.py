"""`[load] by_time_of_day`: pack by the load of the coming hours, and spread before the peak."""

from datetime import UTC

import numpy as np
import pytest
from msgspec.structs import replace

from adapters.usage.daily import DailyLoad
from moacs_operator.config import checks
from moacs_operator.simulation.run import compare
from moacs_operator.simulation.workload import A_MONDAY, DAY, Workload
from moacs_operator.simulation.world import Setup
from tests.support.clouds import DEFAULTS, cloud, configured, decision, host, server, spread
from tests.support.over_time import HOUR

ON = {"by_time_of_day": True}


def measured(load, *ids):
    return cloud(
        host("a"),
        *(server(id_, "a", 8, cpu_used=8, cpu_sustained=0, cpu_highest=load) for id_ in ids),
    )


def taught(folder, days=9):
    """The server uses 6 cores from 09:00 to 17:00 on workdays, and 1 core at all other times."""
    daily = DailyLoad(folder, UTC)
    for hour in range(days * 24):
        is_busy = hour // 24 % 7 < 5 and 9 <= hour % 24 < 17
        daily.with_expected(measured(6 if is_busy else 1, "s"), A_MONDAY + (hour + 0.5) * HOUR)
    return daily


def expected(daily, day, hour, ids=("s",)):
    snapshot = daily.with_expected(measured(None, *ids), A_MONDAY + day * DAY + hour * HOUR)
    return [tuple(map(int, each.cpu_expected)) for each in snapshot.servers]


def test_a_server_is_expected_to_do_what_it_did_on_like_days(tmp_path):
    taught(tmp_path)
    daily = DailyLoad(tmp_path, UTC)
    assert expected(daily, 9, 0.5) == [(1, 1, 1, 1)]
    assert expected(daily, 9, 5.5) == [(1, 1, 6, 6)]
    assert expected(daily, 9, 6, ids=()) == [], "as if its cell were down"
    assert expected(daily, 9, 8.5, ids=("new", "s")) == [(), (6, 6, 6, 6)]
    assert expected(daily, 12, 8.5) == [(1, 1, 1, 1)], "Saturday"


def test_nothing_is_expected_without_two_like_days_or_from_a_damaged_file(tmp_path):
    assert expected(taught(None, days=5), 5, 9) == [()]
    taught(tmp_path, days=3)
    (file,) = tmp_path.glob("*.npz")
    file.write_bytes(file.read_bytes()[:-40])
    assert expected(DailyLoad(tmp_path, UTC), 3, 9) == [()]


def fleet(counts, *periods):
    """Servers of 4 vCPUs that are idle now, and use all their cores at the daily peak."""
    use = {"cpu_used": 4, "cpu_sustained": 0.5, "memory_mb": 512}
    parts = [
        replace(part, cpu_allocation_ratio=9)
        if part.vcpus == 16
        else replace(part, cpu_expected=periods[part.id[0] == "b"], **use)
        for part in spread(*counts, vcpus=4)
    ]
    return cloud(*parts)


def plan(snapshot, **sections):
    no_reserve = {"spare_hosts": 0, "spare_percent": 0}
    return decision(snapshot, DEFAULTS, reserve=no_reserve, **sections).plan


CALM, LATE, EARLY = (0.5, 0.5, 0.5, 0.5), (0.5, 0.5, 0.5, 4), (0.5, 4, 0.5, 0.5)


@pytest.mark.parametrize(
    ("a", "b", "emptied"),
    [(CALM, CALM, 1), (LATE, LATE, 0), (EARLY, LATE, 1), ((), CALM, 1), ((), (), 0)],
)
def test_servers_share_a_host_only_if_they_fit_in_every_coming_period(a, b, emptied):
    assert len(plan(fleet((2, 2), a, b), load=ON).released) == emptied
    assert plan(fleet((2, 2), a, b)).released == ()


def test_a_host_is_rebalanced_before_its_peak():
    snapshot = fleet((5, 0), (4, 4, 4, 4), ())
    assert [move.relief for move in plan(snapshot, load=ON).migrations] == [True, True]
    assert plan(snapshot).migrations == ()


@pytest.mark.parametrize(
    "sections",
    [
        {"run": {"cron": "0 22 * * *"}},
        {"run": {"windows": ("22:00-06:00",)}},
        {"run": {"approval": True}},
        {"run": {"interval_seconds": 7200}},
        {"load": ON | {"cpu_limit_percent": 0}},
    ],
)
def test_it_has_no_effect_if_moacs_could_not_spread_the_servers_in_time(sections):
    sections = {"load": ON} | sections
    assert plan(fleet((2, 2), CALM, CALM), **sections).released == ()
    assert "has no effect" in checks.warnings(configured(DEFAULTS, **sections))[0]


def test_a_plan_says_for_how_many_servers_the_daily_load_is_known():
    assert "daily load of 1 of 3 servers" in plan(fleet((2, 1), (), CALM), load=ON).notes[0]


def test_hosts_go_off_for_the_night_and_no_host_is_overloaded_by_day():
    hours = np.arange(4 * 288) / 12 % 24
    is_no_pause = np.arange(len(hours)) % 3 < 2  # the lowest load of ten minutes is often idle
    workload = Workload(
        seconds=3.6 * DAY,
        vcpus=np.full(12, 4),
        memory_mb=np.full(12, 1024),
        arrives=np.full(12, -np.inf),
        leaves=np.full(12, np.inf),
        cpu=np.tile(np.where((hours >= 9) & (hours < 17) & is_no_pause, 0.9, 0.05), (12, 1)),
    )
    config = configured(DEFAULTS, load=ON, run={"interval_seconds": 1800})
    result = compare(workload, Setup(hosts=6, host_cores=16, from_hour=66), config).moacs
    midnight, noon = result.hosts_by_hour[6], result.hosts_by_hour[18]
    assert (midnight <= 3, noon >= 4, result.host_hours_over_capacity) == (True, True, 0)


def test_a_server_far_above_its_usual_load_counts_with_its_current_load():
    snapshot = fleet((4, 0), (3, 3, 3, 3), ())
    assert plan(snapshot, load=ON).migrations == ()
    surging = replace(snapshot.servers[0], cpu_sustained=8)
    assert plan(replace(snapshot, servers=(surging, *snapshot.servers[1:])), load=ON).migrations
