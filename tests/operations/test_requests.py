"""An operator's request beside the daemon's own work, and what each then shows."""

import pytest

from adapters.errors import MoacsError, Unavailable
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.requests import Request
from moacs_operator.operations.requests.prove_power import prove
from moacs_operator.operations.status import read_status
from moacs_operator.policy.maintenance import drain as maintenance
from tests.support.clouds import BARE, OURS, THEIRS, cloud, host, plan_of, server, spread
from tests.support.operator_requests import result_of, use_diagnostics
from tests.support.over_time import Daemon
from tests.support.rig import Rig

ACT, POWER = {"dry_run": False}, {"driver": "ironic"}


@pytest.mark.parametrize(
    ("action", "name"),
    [("drain", "z"), ("drain", "out"), ("wake", "theirs"), ("prove-power", "z")],
)
def test_a_request_that_is_refused_does_not_stop_the_approved_plan(action, name):
    others = host("z"), server("z1", "z", 16, locked=True), host("theirs", **THEIRS), host("out")
    settings = {"run": {"approval": True}, "scope": {"exclude_hosts": ("out",)}, "power": POWER}
    rig = Rig(cloud(*spread(*[2] * 6), *others), BARE, **settings)
    rig.run()
    rig.journal.approvals.approve((waiting := rig.journal.approvals.waiting()).id, "ada")
    request = Request(action=action, hosts=(name,))
    rig.after("migrate", lambda: rig.journal.requests.add(request), skip=1)
    outcome = rig.run()
    assert (outcome.status, len(outcome.moved)) == ("done", len(waiting.plan.migrations))
    assert result_of(rig, request)["status"] == "failed"


def test_a_cycle_that_gave_way_is_run_again_after_the_request():
    rig, asked = Rig(cloud(*spread(*[2] * 6)), run=ACT), []
    rig.after("migrate", lambda: rig.journal.requests.add(Request(action="drain", hosts=("f",))))
    jobs = Daemon(rig).jobs
    jobs.cycle_soon = lambda: asked.append(rig.cloud.hosts["f"].is_drained)
    for job in (jobs.cycle, jobs.serve, jobs.serve, jobs.serve):
        jobs.run(job)
    assert asked == [True]


def with_diagnostics(vcpus, busy):
    """120 hosts of 16 cores with 12 servers each, and no samples yet."""
    hosts = [host(f"h{n}", cpu_allocation_ratio=4.0, memory_mb=65536) for n in range(120)]
    guests = (
        server(f"{h.name}-{n}", h.name, vcpus, memory_mb=2048, cpu_used=busy)
        for h in hosts
        for n in range(12)
    )
    rig = Rig(cloud(*hosts, *guests), run=ACT)
    use_diagnostics(rig)
    return rig


@pytest.mark.parametrize("vcpus", [1, 4])  # with 4, no host has room until it is measured
def test_a_drain_interrupts_measuring_and_its_first_migration_starts_within_15_s(vcpus):
    rig, request, times = with_diagnostics(vcpus, 0.2), Request(action="drain", hosts=("h7",)), []

    def ask():
        times.append(rig.clock.now())
        rig.journal.requests.add(request)

    sleep = rig.clock.sleep  # the cycle's thread waits in it, and the journal is that thread's

    def sleep_and_ask(seconds):
        sleep(seconds)
        if not times and rig.clock.now() > began + 10:
            ask()

    began, rig.clock.sleep = rig.clock.now(), sleep_and_ask
    rig.before("migrate", lambda: times.append(rig.clock.now()))
    jobs = Daemon(rig).jobs
    jobs.run(jobs.cycle)
    jobs.run(jobs.serve)
    assert result_of(rig, request)["status"] == "done"
    assert times[1] - times[0] < 13  # the daemon looks for requests every 2 s


def test_a_drain_that_no_measurement_can_help_is_refused_at_once():
    rig = with_diagnostics(1, 0.2)
    rig.cloud.change_server("h7-0", locked=True)
    rig.cloud.cpu_seconds = lambda _: pytest.fail("it was measured")
    for id_ in [id_ for id_ in rig.where if id_.endswith(("-10", "-11"))]:
        rig.cloud.delete_server(id_)
    began = rig.clock.now()
    assert (rig.ask("drain", "h7").status, rig.clock.now()) == ("failed", began)


def test_a_drained_host_is_shown_with_its_reason_and_its_migrations_are_counted():
    rig = Rig(cloud(*spread(2, 1, 1)), run=ACT)
    daemon = Daemon(rig)
    value, jobs = daemon.jobs.metrics.registry.get_sample_value, daemon.jobs
    rig.journal.requests.add(Request(action="drain", hosts=("a",), reason="new disks"))
    jobs.run(jobs.check)
    jobs.run(jobs.serve)
    assert read_status(rig.journal).drained == {"a": "moacs drain: new disks"}
    assert value("moacs_host_state", {"host": "a", "state": "drained"}) == 1
    assert value("moacs_host_drained", {"host": "a", "reason": "moacs drain: new disks"}) == 1
    assert value("moacs_migrations_total", {"result": "completed"}) == 2
    daemon.run(1)
    assert value("moacs_hosts", {"state": "drained"}) == 1
    rig.cloud.enable("a")
    daemon.run(1)
    assert read_status(rig.journal).drained == {}
    assert value("moacs_host_state", {"host": "a", "state": "drained"}) is None


def test_a_host_that_was_drained_and_woken_counts_for_the_reserve():
    rig = Rig(cloud(*spread(2, 2), host("y", **OURS), host("z", **OURS)))
    rig.ask("drain", "a")
    rig.ask("wake", "a")
    enabled = len(rig.sent("enable"))
    for name in "yz":
        rig.cloud.change_host(name, **OURS)
    rig.wait(5)
    assert len(rig.sent("enable")) == enabled


CEPH = host("ceph-osd-01")


@pytest.mark.parametrize("partial", [False, True])
def test_a_mistyped_exclusion_protects_a_host_from_a_drain(partial):
    rig = Rig(cloud(*spread(1, 0), CEPH), scope={"exclude_hosts": ("ceph-ods-01",)})
    assert "exclusion" in rig.ask("drain", CEPH.name, partial=partial).errors[0]
    assert rig.cloud.writes == []


@pytest.mark.parametrize(
    ("scope", "claim", "why"),
    [
        ({"exclude_hosts": ("ceph-ods-01",)}, None, "exclusion"),
        ({"keep_on": ("ceph-*",)}, None, "keep_on"),
        ({}, "in maintenance in Masakari", "Masakari"),
    ],
)
def test_neither_a_proof_nor_a_saved_plan_takes_a_protected_host(scope, claim, why):
    rig = Rig(cloud(*spread(1, 0, 0), CEPH), scope=scope, power=POWER)
    rig.cloud.change_host(CEPH.name, claimed=claim)
    with pytest.raises(MoacsError, match=why):
        prove(rig.actor, CEPH.name, Outcome())
    assert why in rig.apply(plan_of(released=(CEPH.name,))).summary()
    assert rig.cloud.writes == []


@pytest.mark.parametrize(("vcpus", "woken"), [(16, ["z"]), (2, [])])
def test_a_new_process_that_cannot_read_a_full_cloud_still_wakes_a_host(vcpus, woken):
    ours = host("excluded", 32, **OURS), host("z", **OURS)
    rig = Rig(
        cloud(*spread(1, 1, vcpus=vcpus), *ours), scope={"exclude_hosts": ("excl*",)}, run=ACT
    )
    rig.before("snapshot", Unavailable("Nova answered 429."), times=999)
    Daemon(rig).run(5)
    assert [name for (name,) in rig.sent("enable")] == woken


def test_a_new_process_wakes_a_host_of_a_large_full_cloud_before_it_reads_it():
    full = [each for n in range(60) for each in (host(f"h{n}"), server(f"s{n}", f"h{n}", 16))]
    rig, seen = Rig(cloud(*full, host("z", **OURS))), []
    rig.before("snapshot", lambda: seen.extend(rig.sent("enable")))
    rig.reserve_check.check()
    assert seen == [("z",)]


def test_a_large_drain_with_too_little_room_is_refused_after_a_few_rounds(monkeypatch):
    rig, rounds = with_diagnostics(4, 0.2), []
    draft = maintenance.Draft
    monkeypatch.setattr(maintenance, "Draft", lambda *args: rounds.append(1) or draft(*args))
    assert rig.ask("drain", *(f"h{n}" for n in range(100))).status == "failed"
    assert len(rounds) < 10


def test_a_drain_of_a_host_that_is_drained_already_does_not_stop_the_approved_plan():
    rig = Rig(cloud(*spread(*[2] * 6), host("z")), BARE, run={"approval": True})
    rig.ask("drain", "z")
    rig.run()
    rig.journal.approvals.approve((waiting := rig.journal.approvals.waiting()).id, "ada")
    request = Request(action="drain", hosts=("z",))
    rig.after("migrate", lambda: rig.journal.requests.add(request), skip=1)
    outcome = rig.run()
    assert (outcome.status, len(outcome.moved)) == ("done", len(waiting.plan.migrations))


def test_a_drain_does_not_wait_for_a_host_that_the_cycle_is_booting():
    hot = (
        server(f"hot{n}", "hot", 4, memory_mb=1024, cpu_used=4, cpu_sustained=4) for n in range(4)
    )
    small = host("x", 4), host("y", 4), server("x1", "x", 1), server("y1", "y", 1)
    rig = Rig(cloud(host("hot"), *hot, *small, host("z", 32, **OURS)), run=ACT, power=POWER)
    rig.cloud.turn_off("z")
    rig.cloud.boot_seconds, times = 480, []
    rig.clock.sleep(120)

    def ask():
        times.append(rig.clock.now())
        rig.journal.requests.add(Request(action="drain", hosts=("x",)))

    rig.after("turn_on", ask)
    rig.before("migrate", lambda: times.append(rig.clock.now()))
    jobs = Daemon(rig).jobs
    jobs.run(jobs.cycle)
    jobs.run(jobs.serve)
    assert rig.sent("migrate")[0] == ("x1", "y")
    assert times[1] - times[0] < 15


@pytest.mark.parametrize("by", ["cycle", "prove-power"])
@pytest.mark.parametrize(
    "scope", [{"exclude_hosts": ("ceph",)}, {"exclude_aggregates": ("osd-01",)}]
)
def test_a_name_under_the_wrong_exclusion_protects_its_hosts(scope, by):
    osds = (host(f"osd-0{n}", aggregates=("ceph",)) for n in range(1, 5))
    rig = Rig(cloud(*spread(1, 0), *osds), BARE, scope=scope, power=POWER)
    if by == "cycle":
        rig.run()
        rig.wait(40)
    else:
        rig.ask(by, "osd-01")
    assert ("osd-01",) not in rig.sent("turn_off")


def test_status_forgets_a_drained_host_that_is_enabled_while_the_daemon_is_in_a_dry_run():
    rig = Rig(cloud(*spread(2, 1, 1)))
    rig.ask("drain", "a", reason="new disks")
    rig.cloud.enable("a")
    Daemon(rig).run(30)
    assert read_status(rig.journal).drained == {}
