"""Gnocchi's archive policies. tests/real/test_gnocchi.py has the main cases on the real one."""

from datetime import UTC, datetime, timedelta

import pytest

from adapters.clock import SimulatedClock
from adapters.errors import Forbidden, Refused
from adapters.openstack.client.api import NotFound
from adapters.usage.gnocchi import Gnocchi
from moacs_operator.wiring import usage_context
from tests.support.clouds import DEFAULTS, cloud, host, server

HOUR, DAY = 3600, 86_400
NOW = 20_000 * DAY
POLICIES = {  # the lifetime of each granularity
    "low": {300: 30 * DAY},
    "high": {1: HOUR, 60: DAY, HOUR: 365 * DAY},
    "two": {300: 30 * DAY, HOUR: 365 * DAY},
    "short": {1: HOUR},
    "week": {60: 7 * DAY},
    "tiered": {60: HOUR, 300: 30 * DAY},
    "brief": {300: 2 * HOUR},
    "no mean": {300: 30 * DAY},
}


class Metrics:
    """Servers, named `POLICY-N`, that used 7.5 cores and 15,000 MiB until 12 hours ago."""

    def __init__(self, *ids, age=2 * DAY):
        self.ids, self.age, self.requests = ids, age, 0
        self.policy = {id_: id_.split("-")[0] for id_ in ids}
        self.clock = SimulatedClock(NOW)
        self.source = Gnocchi(usage_context(DEFAULTS, None, self.clock), self)

    def measure(self):
        self.requests = 0
        return self.source.measure(cloud(host("a"), *(server(id_, "a") for id_ in self.ids)))

    def search(self, _, path, body, **query):
        self.requests += 1
        if path != "/v1/aggregates":
            return [self._resource(id_) for id_ in body["in"]["id"]]
        ids, metric = body["search"]["in"]["id"], body["operations"].split()[1]
        steps = set.intersection(*(set(POLICIES[self.policy[id_]]) for id_ in ids))
        if metric != "memory.resident" and not steps:
            raise Refused("No granularity match")
        if metric == "memory.resident" or "no mean" in map(self.policy.get, ids):
            raise NotFound("Not found")
        return {"measures": {i: {metric: {"mean": self._points(i, metric, steps)}} for i in ids}}

    def get(self, _, path):
        self.requests += 1
        name = self.policy[path.split("/")[4]]
        items = [
            {"granularity": str(timedelta(seconds=step)), "points": life // step}
            for step, life in POLICIES[name].items()
        ]
        return {"archive_policy": {"name": name, "definition": items}}

    def _age(self, id_):
        return 3 * HOUR if "new" in id_ else self.age

    def _resource(self, id_):
        started = datetime.fromtimestamp(self.clock.now() - self._age(id_), UTC).isoformat()
        return {"id": id_, "started_at": started, "metrics": ["cpu", "memory.usage"]}

    def _points(self, id_, metric, steps):
        points, now = [], int(self.clock.now())
        for step in steps:
            span = min(POLICIES[self.policy[id_]][step], self._age(id_), DAY)
            for at in range(now - span, now, max(step, 300)):
                quiet = at - (now - 12 * HOUR)
                cpu, mib = (0.2, 2000) if quiet > 0 else (7.5, 15_000)
                mib /= 2 if step == HOUR else 1  # a long mean hides peaks
                value = (cpu * quiet + 10**6) * 10**9 if metric == "cpu" else mib
                points.append([datetime.fromtimestamp(at, UTC).isoformat(), step, value])
        return points


def figures(use):
    return use.cpu_used, use.memory_used_mb, use.cpu_sustained, use.memory_sustained_mb


WHOLE_DAY, LAST_HOURS = pytest.approx((7.5, 15_000, 0.2, 2000)), pytest.approx((0.2, 2000) * 2)


@pytest.mark.parametrize(
    "policies", [["low"], ["high"], ["low", "high"], ["two", "high"], ["low", "two", "high"]]
)
def test_the_peak_of_the_day_is_found_under_any_mix_of_policies(policies):
    usage = Metrics(*(f"{name}-{n}" for n in range(2) for name in policies)).measure()
    assert [figures(use) for use in usage.servers.values()] == [WHOLE_DAY] * 2 * len(policies)
    assert not usage.notes


def test_a_policy_that_keeps_too_little_is_named_and_spoils_no_other():
    metrics = Metrics("high-1", "short-1", "short-2")
    for _ in range(2):
        usage = metrics.measure()
        assert list(map(figures, usage.servers.values())) == [WHOLE_DAY, LAST_HOURS, LAST_HOURS]
        (note,) = usage.notes
        assert "policy short keeps less than the 24 hours" in note
        assert "2 servers" in note


def test_new_servers_are_measured_with_no_note_and_few_requests():
    metrics = Metrics(*(f"high-{n}" for n in range(40)), age=2 * HOUR)
    usage = metrics.measure()
    assert (figures(usage.servers["high-0"]), usage.notes) == (LAST_HOURS, ())
    assert metrics.requests <= 14


def test_policies_that_cannot_be_read_cost_only_a_note():
    def forbid(*_):
        raise Forbidden("Gnocchi answered 403.")

    metrics = Metrics("short-1")
    metrics.get = forbid
    usage = metrics.measure()
    assert figures(usage.servers["short-1"]) == LAST_HOURS
    assert "403" in usage.notes[0]


def test_a_metric_with_no_mean_spoils_no_other_and_is_read_once_it_has_one():
    metrics = Metrics("low-1", "no mean-1", "no mean-2")
    usage = metrics.measure()
    assert figures(usage.servers["low-1"]) == WHOLE_DAY
    assert "metric cpu of 2 servers" in usage.notes[0]
    metrics.policy["no mean-1"] = "low"
    metrics.clock.sleep(7 * HOUR)
    assert figures(metrics.measure().servers["no mean-1"]) == WHOLE_DAY


def test_the_next_cycle_asks_once_for_each_policy():
    metrics = Metrics(*(f"{name}-{n}" for n in range(4) for name in ("low", "high")))
    metrics.measure()
    metrics.measure()
    assert metrics.requests == 2 * 2 + 2  # the last two find that there is no memory.resident


def test_a_refusal_of_every_query_is_passed_on_soon():
    def refuse(*_, **__):
        metrics.requests += 1
        raise Refused("Invalid input")

    metrics = Metrics(*(f"low-{n}" for n in range(100)))
    metrics.search = refuse
    with pytest.raises(Refused, match="Invalid input"):
        metrics.measure()
    assert metrics.requests <= 8


def test_new_servers_do_not_hide_a_granularity_that_covers_the_window():
    metrics = Metrics(*(f"week-new{n}" for n in range(6)), "tiered-1")
    cycles = [metrics.measure() for _ in range(3)]
    found = [(usage.servers["tiered-1"].cpu_used, usage.notes) for usage in cycles]
    assert found == [(pytest.approx(7.5), ())] * 3


def test_new_servers_do_not_hide_a_policy_that_keeps_too_little():
    (note,) = Metrics(*(f"low-new{n}" for n in range(6)), "brief-1").measure().notes
    assert "policy brief keeps less" in note
