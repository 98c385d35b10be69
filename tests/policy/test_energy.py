"""The model of a host's power: where each figure comes from, and that noise moves no server."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adapters.snapshot import UnderLoad
from moacs_operator.config.options import Power
from moacs_operator.policy.cloud.energy import EnergyModel
from moacs_operator.report.summary import particulars
from tests.support.clouds import DEFAULTS, OURS, cloud, decision
from tests.support.hardware import filled, host, hosts, noisy


def test_a_measurement_comes_before_the_operators_figure_and_that_before_the_default():
    machines = [
        host("measured", watts=300, peak_watts=940, aggregates=("old",)),
        host("by-aggregate", aggregates=("old",)),
        host("gpu7"),
        host("unknown"),
    ]
    model = EnergyModel(machines, Power(host_watts=("old:220-540", "gpu*: 600 W")))
    assert [(e.idle, e.watts(64), e.source, e.peak_source) for e in model.of.values()] == [
        (300, 940, "measured", "measured"),
        (220, 540, "configured", "configured"),
        (600, 1080, "configured", "assumed"),
        (150, 630, "assumed", "assumed"),
    ]


@pytest.mark.parametrize("entry", ["old", "old:", ":200", "old:0", "old:400-200", "old:2 00"])
def test_a_wrong_figure_is_refused_with_an_example(entry):
    with pytest.raises(ValueError, match=rf"like old-\*:220-480.* not '{entry}'"):
        Power(host_watts=("new:100", entry))


def test_a_measurement_under_load_is_not_taken_for_idle_power():
    machines = [host("empty", watts=200), host("busy", under_load=UnderLoad(400, 0.5))]
    busy = EnergyModel(machines, Power()).of["busy"]
    assert (busy.idle, busy.watts(64), busy.source) == (200, 600, "estimated")


def test_hardware_that_was_never_empty_is_estimated_from_its_load():
    readings = UnderLoad(400, 0.2), UnderLoad(700, 0.8)
    machines = [host(f"h{n}", under_load=each) for n, each in enumerate(readings)]
    figures = EnergyModel(machines, Power()).of.values()
    assert {(e.idle, e.watts(64)) for e in figures} == {(300, 800)}


def test_the_saving_of_a_plan_is_what_its_hosts_consume_and_names_its_sources():
    parts = *filled([host("big", watts=600)], 1), *filled(hosts("cmp", 3), 9)
    plan = decision(cloud(*parts), DEFAULTS).plan
    assert (plan.to_disable, plan.saving_watts) == (("big",), 600)
    assert any("measured for 1 host, and assumed from" in line for line in particulars(plan))


def test_a_host_cannot_consume_more_than_its_peak():
    parts = filled([host("a", watts=100, peak_watts=300)], 8, vcpus=32, cpu_used=None)
    assert decision(cloud(*parts), DEFAULTS).plan.watts_after == 300


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.lists(st.integers(0, 9), min_size=6, max_size=12))
def test_noise_in_the_readings_adds_no_migration_and_enables_no_host(seed, counts):
    def plan_with(percent):
        states = [(f"h{n}", OURS if not count and n % 2 else {}) for n, count in enumerate(counts)]
        machines = zip(noisy(states, seed, percent), counts, strict=True)
        parts = (part for machine, count in machines for part in filled([machine], count))
        plan = decision(cloud(*parts), DEFAULTS).plan
        return len(plan.migrations), len(plan.to_disable), len(plan.wake)

    assert plan_with(5) == plan_with(0)


@pytest.mark.parametrize("cores", [64, 48], ids=["same hardware", "other hardware"])
def test_a_disabled_host_that_is_not_known_does_not_replace_measured_hosts(cores):
    parts = *filled(hosts("on", 4, watts=400), 9), *hosts("off", 4, vcpus=cores, **OURS)
    assert decision(cloud(*parts), DEFAULTS).plan.is_empty
