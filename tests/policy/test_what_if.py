"""Where the cloud ends up, and the settings that are worth changing."""

import pytest

from moacs_operator.config.file import load_config
from moacs_operator.policy.advice.joins import joins
from moacs_operator.policy.what_if import with_what_if
from moacs_operator.report.page import render
from tests.support.clouds import DEFAULTS, cloud, decision, group
from tests.support.hardware import enabled_after, filled, host, hosts, refresh


def advised(snapshot, **sections):
    result = decision(snapshot, DEFAULTS, **sections)
    result.plan = with_what_if(result, bool)
    return result


def batches(metadata=(), **fields):
    parts = (p for n in range(4) for p in filled(hosts(f"b{n}h", 2, aggregates=(f"b{n}",)), 2))
    return cloud(*parts, aggregate_metadata=dict(metadata), **fields)


def soft_group():
    parts = filled(hosts("cmp", 6), 1)
    return cloud(*parts, group("soft-anti-affinity", *(f"cmp{n}-0" for n in range(6))))


def cpus():
    return cloud(*filled([host(f"cmp{n}", cpu_features=(f"only{n}",)) for n in range(6)], 1))


def stopped():
    return cloud(*filled(hosts("cmp", 6), 1, status="SHUTOFF"))


def test_a_plan_that_the_budget_limits_shows_where_the_cloud_ends_up():
    plan = advised(refresh(), budget={"max_migrations": 20}, power={"price_per_kwh": 0.5}).plan
    end = plan.ending
    assert (len(plan.migrations), end.migrations, end.hosts_on_now, end.hosts_on) == (18, 60, 10, 2)
    assert end.saving_watts == pytest.approx(
        plan.watts_after + plan.saving_watts - end.watts, abs=1
    )
    assert end.money_a_year == pytest.approx(end.saving_watts * 8.76 * 0.5, abs=1)


@pytest.mark.parametrize(
    ("make", "setting"),
    [
        (batches, "join aggregates"),
        (soft_group, "honor_soft_groups"),
        (cpus, "uniform_cpu_model"),
        (stopped, "also_move: stopped"),
    ],
)
def test_the_advised_lines_give_the_advised_gain(tmp_path, make, setting):
    before = advised(make())
    (change,) = before.plan.changes
    (tmp_path / "more.conf").write_text("\n".join(change.lines))
    after = decision(make(), load_config(tmp_path / "more.conf"))
    assert change.setting == setting
    assert change.hosts == len(enabled_after(before)) - len(enabled_after(after)) > 0
    assert change.saving_watts == pytest.approx(before.plan.watts_after - after.plan.watts_after)
    assert all(f">{line}<" in render(before) for line in change.lines)


@pytest.mark.parametrize("key", ["availability_zone", "filter_tenant_id", "trait:CUSTOM_SSD"])
def test_only_aggregates_that_are_the_same_to_nova_are_advised_to_be_joined(key):
    metadata = {f"b{n}": {key: "x" if n < 3 else "y"} for n in range(4)}
    lines = [
        change.lines
        for change in advised(
            batches(metadata), reserve={"spare_hosts": 0, "spare_percent": 0}
        ).plan.changes
    ]
    assert lines == [("[neighborhoods]", "equivalent = b0 + b1 + b2")]


def test_aggregates_that_the_operator_keeps_separate_are_not_advised_to_be_joined():
    assert advised(batches(), reserve={"separate_aggregates": ("b*",)}).plan.changes == ()


def test_aggregates_of_different_hypervisors_are_not_advised_to_be_joined():
    parts = [
        filled(hosts(kind, 3, aggregates=(kind,), hypervisor_type=kind), 1)
        for kind in ("kvm", "vmw")
    ]
    assert joins(decision(cloud(*parts[0], *parts[1]), DEFAULTS).rules) == ()


def test_advice_keeps_the_aggregates_that_are_joined_already():
    (change,) = advised(batches(), neighborhoods={"equivalent": ("b0 + b1",)}).plan.changes
    assert change.lines[-1] == "equivalent = b0 + b1, b0 + b1 + b2 + b3"


def test_a_setting_that_gains_nothing_is_not_advised():
    parts = filled(hosts("cmp", 3), 13, locked=True)
    assert advised(cloud(*parts)).plan.changes == ()
