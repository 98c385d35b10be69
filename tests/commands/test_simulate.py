import time
from dataclasses import replace

import numpy as np
import pytest

from adapters.files import to_json
from moacs_operator.journal.database import IN_MEMORY, Database
from moacs_operator.journal.store import Journal
from moacs_operator.simulation import schedule
from moacs_operator.simulation.run import compare
from moacs_operator.simulation.traces import read_trace
from moacs_operator.simulation.workload import Workload
from moacs_operator.simulation.world import Setup, World
from tests.support.clouds import (
    BARE,
    DEFAULTS,
    OURS,
    cloud,
    configured,
    group,
    host,
    server,
    spread,
)
from tests.support.processes import inline, inline_json

ARRIVALS = "arrival_s,vcpus,memory_mb,life_min_s,life_max_s"
SMALL = Setup(hosts=6, host_cores=8, host_memory_gb=8, cpu_ratio=4)


def workload(arrives, cpu=None):
    """Servers of 2 vCPUs and 1 GiB, for four hours."""
    sizes, forever = np.ones(len(arrives), np.int64), np.full(len(arrives), np.inf)
    return Workload(
        seconds=4 * 3600,
        vcpus=2 * sizes,
        memory_mb=1024 * sizes,
        arrives=np.array(arrives),
        leaves=forever,
        cpu=cpu if cpu is None else np.tile(cpu, (len(arrives), 1)),
    )


def test_the_figures_of_a_steady_cloud_follow_from_the_power_model():
    result = compare(workload([-np.inf] * 6, np.full(48, 0.25)), SMALL, BARE)
    plain, least = result.no_consolidation, result.least_needed
    assert (plain.host_hours, least.host_hours) == (24, 4)
    assert plain.kwh == pytest.approx((24 * 150 + 4 * 3 / 8 * 250) / 1000, abs=0.01)
    assert 4 < result.moacs.host_hours < 6
    assert (result.moacs.power_cycles, result.moacs.overloaded_percent) == (5, 0)


def test_a_burst_beyond_the_reserve_is_refused_and_a_slow_rise_is_not():
    burst = compare(workload([-np.inf] + [7200.0] * 30), SMALL, DEFAULTS)
    assert (burst.no_consolidation.refused_boots, burst.refused_by_consolidation) == (0, 15)
    rise = compare(workload([-np.inf, *(7200.0 + 90 * np.arange(30))]), SMALL, DEFAULTS)
    assert rise.refused_by_consolidation == 0


def test_a_refused_server_tries_again_and_is_counted_once():
    burst = replace(workload([-np.inf] + [7200.0] * 30), leaves=np.array([np.inf] + [9000.0] * 30))
    world = World(burst, SMALL, DEFAULTS, packs=True)
    schedule.operate(world, burst, DEFAULTS, burst.seconds, lambda _: None)
    lives = [life for life in world.lifetimes.of.values() if life.ended]
    assert [life.ended - life.started for life in lives] == [1800] * 30
    assert list(world.meters.refused.values()) == [7200] * 15


def test_skipping_idle_jobs_changes_no_result(monkeypatch):
    rng = np.random.default_rng(0)
    arrives = np.concatenate([[0.0], 3600 * (rng.choice([2, 26, 50], 70) + rng.random(70) / 2)])
    leaves = arrives + np.concatenate(
        [[np.inf], 3600 * rng.choice([1, 2, 12], 70) + 300 * rng.random(70)]
    )
    days = replace(workload(arrives), seconds=58 * 3600, leaves=leaves)
    config = configured(DEFAULTS, run={"interval_seconds": 1200}, reserve={"check_seconds": 150})
    quick = compare(days, SMALL, config)
    monkeypatch.setattr(schedule.Jobs, "_changes", lambda _: None)
    monkeypatch.setattr(schedule, "QuickJournal", lambda clock: Journal(Database(IN_MEMORY), clock))
    assert quick.moacs.migrations and quick.moacs.refused_boots
    assert compare(days, SMALL, config) == quick


def test_the_headline_has_the_saving_and_the_refusals(tmp_path):
    rows = ["0,1,512,,", *["7200,8,8192,,"] * 4]
    (trace := tmp_path / "trace.csv").write_text("\n".join([ARRIVALS, *rows]))
    flags = "--hosts", 6, "--host-cores", 2, "--host-memory-gb", 8
    headline = " ".join(inline("simulate", "--trace", trace, *flags).stdout.split())
    assert "no consolidation. NoValidHost for 3 of 5 new servers (60.00%)." in headline
    assert "boots in 480 s" in headline


def test_a_cloud_replays_its_own_past_without_changing(serve):
    west = host("w", zone="west"), host("x", zone="west"), server("w1", "w", locked=True)
    fake, now = serve(cloud(*spread(1, 1, 0, 0), *west)).cloud, time.time()
    lifetimes = fake.lifetimes
    lifetimes.begin(old := server("old", "a"), now - 90 * 3600)
    lifetimes.end(old, now - 6 * 3600)
    for number in range(5):  # the zone has room for three of them
        lifetimes.begin(guest := server(f"job{number}", "w", 8), now - 3 * 3600)
        lifetimes.end(guest, now - 2 * 3600)
    found = inline_json("simulate", "--replay-days", 7)
    assert (found["hosts"], found["moacs"]["boots"], fake.writes) == (6, 5, [])
    assert (found["no_consolidation"]["refused_boots"], found["moacs"]["hosts_by_hour"][1]) == (
        2,
        4,
    )
    assert "oldest deletion" in found["method"]
    assert "hours 0 to 4.8" in inline_json("simulate", "--replay-days", 0.2)["method"]
    lifetimes.archive()
    assert "nothing to replay" in inline("simulate", "--replay-days", 7, status=2).stderr
    assert "Leave out" in inline("simulate", "--replay-days", 7, "--hosts", 3, status=2).stderr


def test_a_replay_does_not_count_a_server_from_before_its_start_as_refused(serve):
    fake, now = serve(cloud(*spread(7, 7))).cloud, time.time()
    for number, home in enumerate(("a", "removed", "removed")):
        fake.lifetimes.begin(old := server(f"old{number}", home, 8), now - 90 * 3600)
        fake.lifetimes.end(old, now - (3 - number) * 3600)
    found = inline_json("simulate", "--replay-days", 1)["moacs"]
    assert (found["boots"], found["refused_boots"]) == (0, 0)


def test_a_surge_in_use_shows_as_overload_until_relief_comes():
    surge = workload([-np.inf] * 12, np.where(np.arange(48) < 24, 0.1, 1.0))
    relieving = configured(load={"cpu_target_percent": 80, "cpu_limit_percent": 90})
    relieved, left = (compare(surge, SMALL, config).moacs for config in (relieving, BARE))
    assert 0 < relieved.overloaded_percent < left.overloaded_percent / 3


def test_the_built_in_pattern_saves_host_hours():
    assert inline_json("simulate", "--to-hour", 3)["host_hours_saved_percent"] > 10


@pytest.mark.parametrize(
    ("text", "boots"),
    [
        ("arrival_s,vcpus,memory_mb,life_min_s,life_max_s\n0,2,512,60,600\n900,1,512,,\n", 2),
        ("vm,vcpus,memory_mb,metric,t0,t1,t2\nweb,2,4096,cpu,10,,150\n", 0),
    ],
)
def test_each_kind_of_trace_runs_to_a_result_in_either_format(tmp_path, text, boots):
    (trace := tmp_path / "trace.csv").write_text(text)
    assert inline_json("simulate", "--trace", trace)["moacs"]["boots"] == boots
    assert "Host-hours powered" in inline("simulate", "--trace", trace).stdout


BITBRAINS = (
    "Timestamp [ms];\tCPU cores;\tCPU capacity provisioned [MHZ];\tCPU usage [MHZ];\tCPU usage [%];"
    "\tMemory capacity provisioned [KB];\tMemory usage [KB];\tDisk read throughput [KB/s]\n"
)


def test_a_folder_of_bitbrains_files_is_read_by_their_times(tmp_path):
    def rows(*steps, cores=4):
        return BITBRAINS + "".join(
            f"{1376314846 + 300 * n};\t{cores};\t9;\t9;\t{10.5 * n};\t8388608.0;\t2097152.0;\t0\n"
            for n in steps
        )

    (folder := tmp_path / "2013-8").mkdir()
    (folder / "1.csv").write_text(rows(0, 1, 3, 4))
    (folder / "2.csv").write_text(rows(3, 4))
    (folder / "3.csv").write_text(rows(0, 1, cores=0))
    found = read_trace(folder, 300)
    assert (found.vcpus.tolist(), found.memory_mb.tolist()) == ([4, 4], [8192, 8192])
    assert found.cpu[0] == pytest.approx([0, 0.105, np.nan, 0.315, 0.42], nan_ok=True)
    assert (found.memory[0, 0], found.arrives.tolist()) == (0.25, [-np.inf, 900])


def test_a_folder_of_planetlab_files_runs_and_a_stray_file_is_named(tmp_path):
    (folder := tmp_path / "20110303").mkdir()
    for name in "ab":
        (folder / f"planetlab_{name}").write_text("12\n0\n99\n")
    assert read_trace(folder, 300).cpu.tolist() == [[0.12, 0, 0.99]] * 2
    assert inline_json("simulate", "--trace", folder)["hosts"] == 1
    (folder / "notes").write_text("1\ntwo\n")
    assert "notes: each line must be" in inline("simulate", "--trace", folder, status=2).stderr


@pytest.mark.parametrize(
    ("trace", "boots"),
    [
        (None, 0),
        ("arrival_s,vcpus,memory_mb,life_min_s,life_max_s\n0,2,512,,\n9000,1,512,,\n", 1),
        (
            "vm,vcpus,memory_mb,metric,"
            + ",".join(f"t{n}" for n in range(24))
            + "\nx,1,1,cpu"
            + ",5" * 24,
            0,
        ),
    ],
)
def test_a_snapshot_is_simulated_with_its_own_hosts_and_rules(tmp_path, trace, boots):
    """Three servers keep apart, and so a fourth host stays too."""
    snapshot = cloud(
        *spread(1, 1, 1, 1, 1), host("z", 8, **OURS), group("anti-affinity", "a1", "b1", "c1")
    )
    (tmp_path / "cloud.json").write_text(to_json(snapshot))
    (tmp_path / "trace.csv").write_text(trace or "")
    flags = [
        "--snapshot",
        tmp_path / "cloud.json",
        *["--trace", tmp_path / "trace.csv"] * bool(trace),
    ]
    found = inline_json("simulate", *flags, "--to-hour", 2)
    assert (found["hosts"], found["moacs"]["hosts_by_hour"][-1], found["moacs"]["boots"]) == (
        6,
        4,
        boots,
    )
