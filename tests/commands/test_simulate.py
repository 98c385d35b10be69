import numpy as np
import pytest

from moacs_operator.simulation.run import compare
from moacs_operator.simulation.workload import Workload
from moacs_operator.simulation.world import Setup
from tests.support.clouds import BARE, DEFAULTS, configured
from tests.support.processes import inline, inline_json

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
    rise = compare(workload([-np.inf, *(7200.0 + 60 * np.arange(30))]), SMALL, DEFAULTS)
    assert rise.refused_by_consolidation == 0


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
