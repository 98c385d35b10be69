"""Hosts that run other services, or that `[scope] keep_on` names."""

import pytest

from adapters.errors import MoacsError, Unavailable
from moacs_operator.execution.outcome import Outcome
from moacs_operator.operations.requests.prove_power import prove
from moacs_operator.operations.single_run import run_once
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.report.bug_report import without_names
from tests.support.clouds import BARE, OURS, cloud, configured, decision, host, server, spread
from tests.support.over_time import live
from tests.support.processes import inline_json, quick_conf
from tests.support.rig import Rig

POWER = {"driver": "ironic"}
GATEWAY = "OVN Controller Gateway agent"
WAYS = [
    *(({"services": (name,)}, ()) for name in (GATEWAY, "cinder-volume", "nova-conductor")),
    ({}, ("osd-1",)),
    ({"aggregates": ("ceph",)}, ("ceph",)),
    ({}, ("ods-1",)),  # mistyped
    ({}, ("osd-1 osd-2",)),  # with no comma
]


@pytest.mark.parametrize(("fields", "keep_on"), WAYS)
def test_it_stays_enabled_and_on_and_is_the_spare(fields, keep_on):
    needed = host("osd-1", watts=300, **fields)  # or else it would be the first to go
    snapshot = cloud(*spread(0, 0), needed, server("a1", "a", locked=True))
    rig = Rig(snapshot, power=POWER, scope={"keep_on": keep_on})
    live(rig, hours=1)
    assert (rig.disabled, rig.cloud.powered_off) == ({"b"}, {"b"})


def test_an_empty_one_takes_servers_so_that_other_hosts_go_off():
    decided = decision(cloud(*spread(2, 1), host("gw", services=(GATEWAY,))))
    plan = decided.plan
    assert (set(plan.released), plan.objective, plan.optimal) == ({"a", "b"}, "power", True)
    assert {move.destination for move in plan.migrations} == {"gw"}
    assert f"{GATEWAY} on gw" in plan.notes[0]
    assert decided.find("gw").reasons == (f"gw stays on, because it runs {GATEWAY}",)


@pytest.mark.parametrize("name", ["moacs-paper", "best-fit"])
def test_the_other_solvers_fill_it_too(name):
    plan = decision(cloud(*spread(2), host("gw", services=(GATEWAY,))), solver={"name": name}).plan
    assert plan.released == ("a",)


def test_it_is_not_filled_for_nothing():
    plan = decision(cloud(*spread(8, 8), host("gw", 4, services=(GATEWAY,)))).plan
    assert (plan.migrations, plan.objective, plan.disable) == ((), "hosts", ())


def test_a_service_that_the_operator_ignores_keeps_no_host_on():
    snapshot = cloud(*spread(1), host("b", services=("DHCP agent",)))
    assert decision(snapshot, scope={"ignore_services": ("DHCP*",)}).plan.disable == ("b",)


def test_a_host_that_an_earlier_release_powered_off_is_brought_back():
    rig = Rig(cloud(*spread(1, 0), host("z", services=("cinder-volume",), **OURS)), power=POWER)
    rig.cloud.turn_off("z")
    rig.clock.sleep(600)
    live(rig, hours=0.2)
    assert ("z" in rig.disabled, rig.cloud.powered_off) == (False, set())


def test_a_service_that_comes_after_the_plan_is_seen_before_the_power_off():
    rig = Rig(cloud(*spread(1, 0)), BARE, power=POWER)
    rig.after("disable", lambda: rig.cloud.change_host("b", services=("manila-share",)))
    run_once(rig.actor)
    assert (rig.disabled, rig.sent("turn_off")) == ({"b"}, [])
    assert rig.run().woken == ["b"]


def test_nothing_is_powered_off_until_every_project_answers():
    rig = Rig(cloud(*spread(1, 0, 0, 0)), power=POWER)
    rig.before("other_services", Unavailable("Cannot reach Cinder."), times=2)
    live(rig, hours=0.75)
    (alarm, _) = rig.journal.holds(Kind.POWER_FAULT).all
    assert ("Cannot reach Cinder" in alarm.reason, rig.sent("turn_off")) == (True, [])
    live(rig, hours=0.5)
    assert (len(rig.cloud.powered_off), rig.held(Kind.POWER_FAULT)) == (2, set())


@pytest.mark.parametrize(("fields", "keep_on"), WAYS[1::2])
def test_its_power_is_not_proven(fields, keep_on):
    snapshot = cloud(*spread(1, 0), host("osd-1", **fields))
    rig = Rig(snapshot, power=POWER, scope={"keep_on": keep_on})
    with pytest.raises(MoacsError, match="osd-1 stays on, because"):
        prove(rig.actor, "osd-1", Outcome())
    assert rig.cloud.writes == []


def test_a_bug_report_keeps_the_same_hosts_on():
    config = configured(scope={"keep_on": ("b",)})
    assert without_names(cloud(*spread(1, 0)), config).notes[0].endswith("keep_on = host00002")


def test_doctor_names_each_service_and_says_that_ceph_is_not_shown(serve, tmp_path):
    serve(cloud(host("a", services=(GATEWAY, "cinder-volume")), host("b")))
    checks = inline_json("doctor", *quick_conf(tmp_path))["checks"]
    (detail,) = (check["detail"] for check in checks if check["name"] == "Other services")
    assert all(words in detail for words in (f"{GATEWAY} on a", "cinder-volume on a", "keep_on"))


def test_one_that_never_boots_raises_an_alarm_and_does_not_hold_back_the_others():
    rig = Rig(cloud(*spread(1, 1, 0, 0), host("z", services=("DHCP agent",), **OURS)), power=POWER)
    rig.cloud.turn_off("z")
    rig.cloud.never_boots.add("z")
    rig.clock.sleep(600)
    live(rig, hours=4)
    assert (rig.held(Kind.POWER_FAULT), len(rig.cloud.powered_off)) == ({"z"}, 2)


def test_one_that_stays_disabled_for_its_dead_agent_says_so():
    gateway = host("z", services=(GATEWAY,), dead_agent=GATEWAY, **OURS)
    assert f"no live {GATEWAY} on z" in " ".join(decision(cloud(gateway)).find("z").reasons)


def test_a_service_to_ignore_that_no_host_runs_is_named():
    plan = decision(cloud(*spread(1)), scope={"ignore_services": ("DCHP agent",)}).plan
    assert "[scope] ignore_services: 'DCHP agent' matches nothing" in plan.notes[0]
