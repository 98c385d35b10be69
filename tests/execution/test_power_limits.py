"""Which hosts go off, how many, how often, and never the wrong one."""

import threading
from collections import Counter
from concurrent.futures import wait
from functools import partial

import pytest

from adapters.errors import MoacsError, Refused, Unclear
from adapters.fake.cloud import FakeCloud
from adapters.power.background import InBackground
from moacs_operator.config.options import Power
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.history import Filter, read_history
from moacs_operator.operations.requests.prove_power import prove
from moacs_operator.operations.restore import restore
from moacs_operator.operations.savings import savings
from moacs_operator.operations.single_run import run_once
from moacs_operator.policy.cloud.holds import Kind
from tests.lab.common import eventually
from tests.support.clouds import BARE, DEFAULTS, OURS, cloud, decision, host, server, spread
from tests.support.machines import SlowToShutDown
from tests.support.over_time import Daemon, live
from tests.support.rig import Rig, fill

POWER, ACT = {"driver": "ironic"}, {"dry_run": False}


def test_the_cap_on_disabled_hosts_counts_the_idle_and_those_disabled_before():
    snapshot = cloud(*spread(1, 1, 1, 1, 0), host("z", **OURS))
    rig = Rig(snapshot, BARE, budget={"max_disabled_hosts": 3})
    for _ in range(3):
        rig.run()
    assert (len(rig.disabled), len(rig.sent("migrate"))) == (3, 1)


def test_hosts_take_turns_and_none_is_powered_off_more_often_than_the_cap():
    rig = Rig(cloud(*spread(2, 0, 0, 0)), power=POWER, budget={"max_power_cycles_per_week": 2})
    for _ in range(7):
        live(rig, 8, cycle_minutes=40)
        rig.cloud.add_server(server("visitor", min(set("bcd") - rig.disabled), 14))
        rig.wait(5)
        rig.cloud.delete_server("visitor")
    offs = [name for (name,) in rig.sent("turn_off")]
    assert sorted(offs[:3]) == sorted(offs[3:]) == ["b", "c", "d"]


@pytest.mark.parametrize("hungry", "abc")
def test_among_equal_choices_the_host_that_draws_most_is_released(hungry):
    hosts = [host(name, watts=300 if name == hungry else 120) for name in "abc"]
    guests = [server(f"{name}{n}", name, 5) for name in "abc" for n in range(2)]
    assert decision(cloud(*hosts, *guests)).plan.released == (hungry,)


@pytest.mark.parametrize("frugal", "bcd")
def test_the_idle_host_that_draws_least_stays_as_the_spare_and_the_next_wakes_first(frugal):
    rig, others = Rig(cloud(*spread(2, 0, 0, 0)), power=POWER), sorted(set("bcd") - {frugal})
    watts = {frugal: 100, others[1]: 200, others[0]: 300}
    rig.act_through(rig.cloud, rig.cloud, lambda _: watts.get)
    rig.run()
    assert rig.disabled == set(others)
    fill(rig)
    rig.wait(1)
    assert rig.sent("enable") == [(others[1],)]


def test_hosts_are_powered_on_a_few_at_a_time():
    rig = Rig(cloud(*spread(*[0] * 13)), power=POWER | {"on_at_once": 4})
    rig.run()
    rig.wait(40)
    times = []
    rig.after("turn_on", lambda: times.append(rig.clock.now()), times=99)
    for name in rig.cloud.powered_off:
        rig.cloud.change_host(name, enabled=True, disabled_reason=None)
    rig.wait(10)
    assert (len(times), rig.cloud.powered_off) == (12, set())
    assert all(later - first >= 15 for first, later in zip(times, times[4:], strict=False))


def test_a_power_off_that_silences_another_host_is_undone_and_stops_all_others():
    rig = Rig(cloud(*spread(2, 0, 0)), power=POWER, run=ACT)
    rig.run()
    (idle,) = rig.disabled
    rig.cloud.wired_to, rig.cloud.boot_seconds = {idle: "a", "a": idle}, 30
    rig.wait(40)
    assert (rig.sent("turn_off"), rig.cloud.powered_off) == ([(idle,)], set())
    (alarm,) = rig.journal.holds(Kind.WRONG_MACHINE).all
    assert alarm.reason.startswith(
        f"nova-compute on a went down while moacs was powering off {idle}"
    )
    rig.restart()
    daemon = Daemon(rig)
    daemon.run(90)
    assert len(rig.sent("turn_off")) == 1
    assert "power" in daemon.jobs.health.problems()


@pytest.mark.parametrize(
    ("machine", "seconds", "timer_minutes"),
    [("a", 150, None), ("storage", 1200, None), ("a", 20, 60), ("a", 600, 60)],
)
def test_the_wrong_machine_is_powered_on_however_long_it_takes_to_shut_down(
    machine, seconds, timer_minutes
):
    rig = Rig(cloud(*spread(2, 0, 0)), model=SlowToShutDown, power=POWER)
    rig.run()
    rig.cloud.wired_to, rig.cloud.shutdown_seconds = dict.fromkeys(rig.disabled, machine), seconds
    statuses = set()
    for _ in range(3) if timer_minutes else ():
        rig.clock.sleep(60 * timer_minutes)
        rig.restart()
        statuses.add(run_once(rig.actor).outcome.status)
    rig.wait(0 if timer_minutes else 70)
    assert (len(rig.sent("turn_off")), len(rig.sent("turn_on"))) == (1, 1)
    assert (rig.cloud.powered_off, "failed" in statuses) == (set(), bool(timer_minutes))


def test_a_single_run_sees_its_host_go_off_so_that_the_hours_count():
    rig = Rig(cloud(*spread(2, 0, 0)), model=SlowToShutDown, power=POWER | {"off_delay_minutes": 0})
    rig.cloud.shutdown_seconds = 60
    run_once(rig.actor)
    hours = []
    for _ in range(3):
        rig.clock.sleep(12 * 3600)
        hours.append(round(savings(rig.journal, Power()).host_hours_off))
    assert hours == [12, 24, 26]  # after that, nothing says that it is still off


def test_a_host_that_reports_while_its_bmc_says_off_shows_a_machine_outside_the_cloud():
    rig = Rig(cloud(*spread(2, 0, 0)), power=POWER)
    rig.run()
    rig.cloud.wired_to = dict.fromkeys(rig.disabled, "storage")
    rig.wait(47)
    assert (rig.held(Kind.WRONG_MACHINE), rig.cloud.powered_off) == ({""}, set())


def test_a_host_that_was_down_before_is_no_sign_of_a_wrong_machine():
    rig = Rig(cloud(*spread(2, 0, 0, 0), host("dead", up=False)), power=POWER)
    rig.run()
    rig.wait(60)
    assert (rig.held(Kind.WRONG_MACHINE), len(rig.cloud.powered_off)) == (set(), 2)


@pytest.mark.parametrize(("wiring", "proven"), [({}, {"b"}), ({"b": "c"}, set())])
def test_a_proof_ends_with_every_host_on_and_enabled(wiring, proven):
    rig, outcome = Rig(cloud(*spread(2, 0, 0)), DEFAULTS, power=POWER), Outcome()
    rig.cloud.wired_to = wiring
    prove(rig.actor, "b", outcome)
    assert (rig.held(Kind.POWER_PROVEN), not outcome.errors) == (proven, bool(proven))
    assert (rig.disabled, rig.cloud.powered_off) == (set(), set())


class LateFirstAnswer(FakeCloud):
    has_answered = False

    def is_on(self, name):
        known, self.has_answered = self.has_answered, True
        return super().is_on(name) if known else None


@pytest.mark.parametrize("machine", ["b", "a", "storage"])
def test_a_proof_sends_no_second_power_off_when_a_check_has_sent_the_first(machine):
    settings = {"power": POWER | {"off_delay_minutes": 0}, "reserve": {"check_seconds": 1}}
    snapshot = cloud(*spread(2, 0, 0))
    rig, outcome = Rig(snapshot, DEFAULTS, model=LateFirstAnswer, **settings), Outcome()
    rig.cloud.wired_to, rig.cloud.boot_seconds = {"b": machine}, 30
    prove(rig.actor, "b", outcome)
    assert (rig.sent("turn_off"), rig.cloud.powered_off) == ([("b",)], set())
    assert rig.held(Kind.POWER_PROVEN) == ({"b"} if machine == "b" else set())


@pytest.mark.parametrize(("name", "why"), [("a", "not empty"), ("b", "the reserve needs it")])
def test_a_proof_is_refused_before_anything_changes(name, why):
    rig = Rig(cloud(*spread(2, 0)), power=POWER)
    with pytest.raises(MoacsError, match=why):
        prove(rig.actor, name, Outcome())
    assert rig.cloud.writes == []


class Slow:
    def __init__(self):
        self.answers, self.refuses, self.calls = threading.Event(), threading.Event(), []

    def is_on(self, name):
        self.calls.append(name)
        if name == "slow":
            self.answers.wait()
        if name == "odd":
            raise KeyError(name)
        return True

    def turn_on(self, name):
        self.calls.append(f"on {name}")

    def turn_off(self, _):
        self.refuses.wait()
        raise Refused("This account may only read.")


def test_a_slow_bmc_gets_one_call_at_a_time_and_the_others_are_answered(monkeypatch):
    monkeypatch.setattr("adapters.power.background._WAIT_SECONDS", 0.2)
    power = InBackground(driver := Slow())
    assert [power.is_on("slow"), power.is_on("slow")] == [None, None]
    power.turn_on("slow")
    assert eventually(lambda: power.is_on("quick"))
    assert set(driver.calls) == {"slow", "quick"} and driver.calls.count("slow") == 1
    driver.answers.set()
    assert eventually(lambda: power.is_on("slow"))
    assert driver.calls.count("on slow") == 1
    with pytest.raises(Unclear, match="failed for odd"):
        eventually(lambda: power.is_on("odd"))


def test_a_refusal_that_comes_late_is_in_the_history_and_is_an_alarm(monkeypatch):
    monkeypatch.setattr("adapters.power.background._WAIT_SECONDS", 0.2)
    rig = Rig(cloud(*spread(2, 0, 0)), power=POWER)
    rig.run()
    rig.act_through(rig.cloud, InBackground(driver := Slow()))
    rig.wait(32)

    def last():
        change = read_history(rig.journal, Filter()).hosts[-1]
        return change.action, change.result, change.detail

    assert last() == ("power off", "unknown", "")
    driver.refuses.set()
    eventually(lambda: rig.held(Kind.POWER_FAULT))
    rig.wait(2)
    assert last() == ("power off", "failed", "This account may only read.")
    assert rig.journal.holds(Kind.POWER_FAULT).all[0].reason == "This account may only read."


def test_many_slow_bmcs_cost_one_wait_and_their_late_answers_are_taken(monkeypatch):
    waits, driver = [], Slow()
    driver.is_on = lambda _: driver.answers.wait()
    monkeypatch.setattr("adapters.power.background._WAIT_SECONDS", 0.2)
    monkeypatch.setattr(
        "adapters.power.background.wait",
        lambda calls, seconds=None: waits.append(seconds) or wait(calls, seconds),
    )
    power, names = InBackground(driver), list(map(str, range(60)))
    assert set(map(power.is_on, names)) == {None}
    assert waits.count(0.2) == 1
    driver.answers.set()
    assert all(eventually(partial(power.is_on, name)) for name in names)


def calls_to_restore(hosts):
    rig = Rig(cloud(*(host(f"h{n}", **OURS) for n in range(hosts))), power=POWER)
    for name in rig.cloud.hosts:
        rig.cloud.turn_off(name)
    rig.clock.sleep(120)
    calls = Counter()
    for call in ("set_host", "is_on"):
        rig.before(call, partial(calls.update, [call]), times=10**9)
    assert len(restore(rig.actor).outcome.woken) == hosts
    return calls


def test_powering_on_four_times_the_hosts_takes_under_five_times_the_writes_and_queries():
    few, many = calls_to_restore(10), calls_to_restore(40)
    assert many["set_host"] < 5 * few["set_host"]
    assert many["is_on"] < min(5 * few["is_on"], 15 * 40)
