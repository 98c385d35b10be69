"""Requests that a stop, a crash or a lost lock cuts short, and what happens before they resume."""

import pytest

from moacs_operator.journal.requests import Request
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import cloud, host, server, spread
from tests.support.machines import SlowToShutDown
from tests.support.operator_requests import result_of, stop, use_diagnostics
from tests.support.over_time import HOUR, Daemon
from tests.support.rig import Crash, Rig

ACT, POWER = {"dry_run": False}, {"driver": "ironic"}


def serve_as_daemon(rig):
    jobs = Daemon(rig).jobs
    jobs.run(jobs.check)
    jobs.run(jobs.serve)


def test_a_wake_that_was_cut_short_does_not_undo_a_later_drain():
    rig = Rig(cloud(*spread(1, 1, 1)), run=ACT, power=POWER)
    rig.ask("drain", "a")
    rig.cloud.turn_off("a")
    rig.after("turn_on", stop(rig))  # the daemon is stopped while a boots
    rig.journal.requests.add(Request(action="wake", hosts=("a",)))
    serve_as_daemon(rig)
    rig.restart()
    rig.clock.sleep(HOUR)
    assert rig.ask("drain", "a", reason="case is open").status == "done"  # with no daemon
    rig.cloud.turn_off("a")
    rig.clock.sleep(HOUR)
    rig.restart()
    Daemon(rig).run(10)
    assert ("a" in rig.cloud.powered_off, rig.cloud.hosts["a"].is_drained) == (True, True)


def test_a_drain_that_was_cut_short_does_not_undo_a_later_wake():
    rig = Rig(cloud(*spread(2, 1, 1)), run=ACT)
    rig.before("disable", Crash())
    with pytest.raises(Crash):
        rig.ask("drain", "a")
    for action in ("drain", "wake"):  # the operator does the whole maintenance
        rig.restart()
        assert rig.ask(action, "a").status == "done"
        rig.clock.sleep(HOUR)
    rig.cloud.add_server(server("new", "a"))
    rig.restart()
    serve_as_daemon(rig)
    assert (rig.cloud.hosts["a"].is_drained, rig.where["new"]) == (False, "a")


def test_a_drain_that_was_cut_short_goes_on_with_the_hosts_that_no_later_request_named():
    rig = Rig(cloud(*spread(1, 1, 1, 1)), run=ACT)
    rig.before("disable", Crash())
    rig.journal.requests.add(request := Request(action="drain", hosts=("a", "b")))
    with pytest.raises(Crash):
        serve_as_daemon(rig)
    rig.restart()
    rig.clock.sleep(HOUR)
    rig.ask("wake", "a")
    serve_as_daemon(rig)
    assert (rig.disabled, rig.where["a1"], rig.cloud.residents["b"]) == ({"b"}, "a", {})
    assert "This request skipped a" in result_of(rig, request)["errors"][0]


def overcommitted():
    """Idle guests that fit on b only as measured."""
    hosts = (host(name, cpu_allocation_ratio=4.0, memory_mb=65536) for name in "ab")
    guests = (
        server(f"{name}{n}", name, 4, memory_mb=2048, cpu_used=0.2)
        for name in "ab"
        for n in range(6)
    )
    return Rig(cloud(*hosts, *guests), run=ACT)


@pytest.mark.parametrize("is_cut_short", [False, True])
def test_a_drain_that_fits_as_measured_goes_on_after_a_reload(is_cut_short):
    rig, request = overcommitted(), Request(action="drain", hosts=("a",))
    use_diagnostics(rig)
    rig.after("migrate", stop(rig), times=is_cut_short)
    rig.journal.requests.add(request)
    for _ in range(2):
        serve_as_daemon(rig)
        rig.restart()
        use_diagnostics(rig)
    assert (result_of(rig, request)["errors"], rig.cloud.residents["a"]) == ([], {})


def test_a_drain_that_fits_as_measured_works_on_a_host_that_its_operator_has_disabled():
    rig = overcommitted()
    use_diagnostics(rig)
    rig.cloud.disable("a", "ticket 4711")
    assert rig.ask("drain", "a").errors == []


def test_a_proof_of_two_hosts_that_is_stopped_after_one_is_not_done():
    rig = Rig(cloud(*spread(1, 0, 0, 0, 0)), power=POWER)
    rig.after("enable", stop(rig))
    outcome = rig.ask("prove-power", "d", "e")
    assert (outcome.status, rig.held(Kind.POWER_PROVEN)) == ("failed", {"d"})


@pytest.mark.parametrize("is_cut_short", [False, True])
def test_a_wake_is_not_done_if_libvirt_is_dead(is_cut_short):
    rig = Rig(cloud(*spread(1, 1, 1)), run=ACT)
    rig.cloud.change_host("a", traits=("COMPUTE_NODE",))
    rig.ask("drain", "a")
    rig.cloud.kill("a", "libvirtd")
    rig.after("enable", stop(rig), times=is_cut_short)
    rig.journal.requests.add(request := Request(action="wake", hosts=("a",)))
    for _ in range(2):
        serve_as_daemon(rig)
        rig.restart()
    assert result_of(rig, request)["status"] == "failed"


def crash_a_proof_and_restart(rig):
    with pytest.raises(Crash):
        rig.ask("prove-power", "d")
    rig.restart()
    serve_as_daemon(rig)
    rig.wait(30)


def test_a_proof_that_crashes_before_the_power_off_leaves_its_host_enabled():
    rig = Rig(cloud(*spread(1, 0, 0, 0, 0)), run=ACT, power=POWER)
    rig.after("disable", Crash())
    crash_a_proof_and_restart(rig)
    assert (rig.cloud.powered_off, rig.disabled) == (set(), set())


def test_a_drain_goes_on_after_a_crash_in_which_one_of_its_servers_was_deleted():
    rig = Rig(cloud(*spread(2, 1, 1)), run=ACT)
    rig.after("migrate", lambda: rig.cloud.after(5, lambda: rig.cloud.delete_server("a1")))
    rig.after("migrate", Crash())
    with pytest.raises(Crash):
        rig.ask("drain", "a")
    rig.restart()
    serve_as_daemon(rig)
    assert rig.cloud.residents["a"] == {}


def test_a_standby_goes_on_with_a_drain_whose_daemon_has_lost_the_lock():
    rig = Rig(cloud(*spread(3, 1, 1)), run=ACT)
    rig.after("migrate", lambda: setattr(rig, "has_lock", False))
    rig.journal.requests.add(request := Request(action="drain", hosts=("a",)))
    serve_as_daemon(rig)
    rig.has_lock = True
    rig.restart()
    serve_as_daemon(rig)
    assert rig.cloud.residents["a"] == {}, result_of(rig, request)["errors"]


def test_a_new_wake_is_not_overtaken_by_an_earlier_drain_after_the_clock_is_set_back():
    rig = Rig(cloud(*spread(1, 1, 1)), run=ACT)
    rig.journal.clock.offset = HOUR
    rig.restart()
    daemon = Daemon(rig)
    daemon.run(1)
    assert rig.ask("drain", "a").status == "done"
    rig.journal.clock.offset = 0
    daemon.run(10)
    outcome = rig.ask("wake", "a")
    assert (outcome.errors, rig.cloud.hosts["a"].enabled) == ([], True)


def test_a_proof_that_crashes_as_its_host_shuts_down_leaves_it_enabled():
    rig = Rig(cloud(*spread(1, 0, 0, 0, 0)), model=SlowToShutDown, run=ACT, power=POWER)
    rig.cloud.shutdown_seconds = 90
    rig.after("turn_off", lambda: rig.before("services", Crash()))  # so no `finally` does its work
    rig.after("turn_off", Crash())
    crash_a_proof_and_restart(rig)
    assert (rig.cloud.powered_off, rig.disabled) == (set(), set())


def test_a_later_request_that_was_refused_does_not_end_a_drain():
    rig = Rig(cloud(*spread(3, 1, 1)), run=ACT, power=POWER)
    rig.after("disable", Crash())
    with pytest.raises(Crash):
        rig.ask("drain", "a")
    rig.restart()
    rig.clock.sleep(60)
    assert "not empty" in rig.ask("prove-power", "a").errors[0]
    rig.restart()
    serve_as_daemon(rig)
    assert rig.cloud.residents["a"] == {}
