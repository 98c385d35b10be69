"""`moacs drain` and `moacs wake`, with the default settings."""

import pytest

from adapters.fake.cloud import Fault
from moacs_operator.journal.requests import Request
from moacs_operator.operations.restore import restore
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import OURS, THEIRS, cloud, group, host, server, spread
from tests.support.over_time import Daemon, live
from tests.support.rig import Crash, Rig, fill

POWER = {"driver": "ironic"}


def test_a_drained_host_is_never_woken_filled_powered_or_restored_until_it_is_asked_for():
    rig = Rig(cloud(*spread(2, 1, 1)), power=POWER)
    assert rig.ask("drain", "a", reason="new disks").status == "done"
    assert rig.cloud.hosts["a"].disabled_reason == "moacs drain: new disks"
    rig.cloud.writes.clear()
    fill(rig)
    live(rig, hours=2)
    assert "moacs wake" in restore(rig.actor).outcome.summary()
    assert (rig.cloud.writes, rig.cloud.residents["a"]) == ([], {})
    assert (rig.ask("wake", "a").woken, rig.disabled) == (["a"], set())


def test_it_wakes_a_host_for_the_room_whatever_the_window_budget_and_cooldowns():
    limits = {"run": {"windows": ("Sun 03:00-04:00",)}, "budget": {"max_migrations": 1}}
    rig = Rig(cloud(*spread(4, 5), host("z", **OURS)), power=POWER, **limits)
    rig.cloud.turn_off("z")
    rig.journal.hold(Hold(Kind.SERVER_COOLDOWN, "a1"))
    outcome = rig.ask("drain", "a")
    assert (outcome.errors, outcome.woken, len(outcome.moved)) == ([], ["z"], 4)


@pytest.mark.parametrize(
    ("blocker", "said"),
    [
        (
            {"status": "SHUTOFF"},
            "a9 is SHUTOFF, and [scope] also_move does not include stopped. Add stopped",
        ),
        ({"vcpus": 11}, "a9 has no valid destination: b lacks"),
        (
            {"required_traits": ("CUSTOM_X",)},
            "b lacks the trait CUSTOM_X. If the traits of a host are",
        ),
    ],
)
def test_it_starts_nothing_that_it_cannot_finish_unless_told_to(blocker, said):
    rig = Rig(cloud(*spread(1, 1), server("a9", "a", **blocker)))
    outcome = rig.ask("drain", "a")
    assert (said in outcome.errors[0], rig.cloud.writes) == (True, [])
    outcome = rig.ask("drain", "a", partial=True)
    assert (outcome.status, list(rig.cloud.residents["a"]), rig.disabled) == (
        "failed",
        ["a9"],
        {"a"},
    )


def test_a_server_with_one_possible_host_gets_it_before_a_larger_one_does():
    guests = server("big", "a", 8), server("apart", "a", 4), server("b1", "b", 4), server("c1", "c")
    rig = Rig(cloud(*map(host, "abc"), *guests, group("anti-affinity", "apart", "c1")))
    assert (rig.ask("drain", "a").errors, rig.where["apart"], rig.where["big"]) == ([], "b", "c")


def test_a_host_that_the_operator_has_disabled_is_emptied_and_keeps_their_reason():
    rig = Rig(cloud(host("a", **THEIRS), host("b"), server("a1", "a")))
    assert (rig.ask("drain", "a").errors, rig.where) == ([], {"a1": "b"})
    assert "Someone else disabled a" in rig.ask("wake", "a").errors[0]
    assert rig.cloud.hosts["a"].disabled_reason == THEIRS["disabled_reason"]


def test_a_host_that_is_off_stays_off_when_drained_and_is_powered_on_when_woken():
    rig = Rig(cloud(*spread(1, 0), host("z", **OURS)), power=POWER)
    rig.wait(40)
    rig.ask("drain", "z")
    fill(rig)
    rig.wait(10)
    assert rig.cloud.powered_off == {"z"}
    assert rig.ask("wake", "z").woken == ["z"]
    assert (rig.cloud.powered_off, rig.cloud.in_maintenance) == (set(), set())


@pytest.mark.parametrize("obstacle", ["pause", "scope"])
def test_a_pause_or_the_scope_refuses_it(obstacle):
    rig = Rig(cloud(*spread(1, 1)), scope={"exclude_hosts": ("a",) * (obstacle == "scope")})
    rig.journal.hold(*[Hold(Kind.PAUSED)] * (obstacle == "pause"))
    assert ("Nothing was changed" in rig.ask("drain", "a").errors[0], rig.cloud.writes) == (
        True,
        [],
    )


def test_a_server_that_lands_as_the_host_is_disabled_is_moved_too():
    rig = Rig(cloud(*spread(1, 1)))
    rig.before("disable", lambda: rig.cloud.add_server(server("new", "a")))
    assert (rig.ask("drain", "a").errors, rig.cloud.residents["a"]) == ([], {})


def test_after_a_move_fails_the_others_stay_moved_and_a_second_drain_finishes():
    rig = Rig(cloud(*spread(3, 1)))
    rig.cloud.faults["a2"] = Fault("rollback", times=3)
    assert (rig.ask("drain", "a").status, list(rig.cloud.residents["a"])) == ("failed", ["a2"])
    assert "moacs status --clear" in rig.ask("drain", "a").errors[0]
    rig.journal.release(rig.journal.holds(Kind.FAILING_SERVER).all)
    assert (rig.ask("drain", "a").errors, rig.cloud.residents["a"]) == ([], {})


def test_a_long_drain_is_measured_again_and_goes_on():
    rig = Rig(cloud(*spread(4, 1)), migrate_seconds=320)
    assert (rig.ask("drain", "a").errors, rig.cloud.residents["a"]) == ([], {})


def test_a_cycle_gives_way_to_a_request_and_the_daemon_resumes_it_after_a_crash():
    rig = Rig(
        cloud(*spread(*[2] * 8), host("z"), server("z1", "z"), server("z2", "z")),
        run={"dry_run": False},
    )
    request = Request(action="drain", hosts=("z",))
    rig.after("describe_cycle", lambda: rig.journal.requests.add(request))
    jobs = Daemon(rig).jobs
    jobs.run(jobs.cycle)
    assert rig.sent("migrate") == []
    rig.after("migrate", Crash())
    with pytest.raises(Crash):
        jobs.run(jobs.serve)
    rig.restart()
    jobs = Daemon(rig).jobs
    jobs.run(jobs.check)
    jobs.run(jobs.serve)
    assert (rig.cloud.residents["z"], len(rig.sent("migrate"))) == ({}, 2)
    assert '"status":"done"' in rig.journal.requests.result(request.id)


@pytest.mark.parametrize("named", [{"host_projects": ("ops",)}, {"host_flavors": ("canary*",)}])
def test_a_canary_never_moves_and_its_host_is_disabled_but_stays_on(named):
    canaries = (server(f"on-{n}", n, 1, project="ops", flavor="canary.s") for n in "abcd")
    rig = Rig(cloud(*spread(1, 1, 1, 0), *canaries), scope=named, power=POWER)
    live(rig, hours=2)
    assert (len(rig.disabled), rig.sent("enable"), rig.cloud.powered_off) == (2, [], set())
    assert rig.ask("drain", in_use := rig.where["a1"]).errors == []
    assert list(rig.cloud.residents[in_use]) == [f"on-{in_use}"]
    assert not any(id_.startswith("on-") for id_, _ in rig.sent("migrate"))


def test_an_allocation_that_holds_the_host_blocks_the_drain_before_it_begins():
    rig = Rig(cloud(host("a", leaked={"resize-7": {"VCPU": 1}}), host("b"), server("a1", "a")))
    assert ("for resize-7" in rig.ask("drain", "a").errors[0], rig.cloud.writes) == (True, [])


def test_a_tight_fit_is_found():
    guests = (
        server(f"a{n}", "a", size, cpu_used=0, memory_mb=1)
        for n, size in enumerate([5, 4, 3, 3, 3])
    )
    rig = Rig(cloud(host("a", 32), host("b", 9), host("c", 9), *guests))
    assert rig.ask("drain", "a").errors == []


@pytest.mark.parametrize(("enabled", "left"), [(False, 0), (True, 2)])
def test_a_daemon_that_is_restarted_goes_on_unless_the_host_has_been_enabled(enabled, left):
    rig = Rig(cloud(*spread(3, 1)), run={"dry_run": False})
    rig.journal.requests.add(Request(action="drain", hosts=("a",)))
    rig.after("migrate", lambda: setattr(rig.control, "stop_reason", "SIGTERM"))
    for _ in range(2):
        jobs = Daemon(rig).jobs
        jobs.run(jobs.check)
        jobs.run(jobs.serve)
        rig.restart()
        if enabled:
            rig.cloud.change_host("a", enabled=True, disabled_reason=None)
    assert len(rig.cloud.residents["a"]) == left


def test_a_wake_confirms_the_cold_migration_of_a_drain_that_was_killed():
    rig = Rig(cloud(*spread(0, 1), server("a1", "a", status="SHUTOFF")))
    rig.after("migrate_cold", Crash())
    with pytest.raises(Crash):
        rig.ask("drain", "a", also_move=("stopped",))
    rig.restart()
    rig.ask("wake", "a")
    assert rig.cloud.whereabouts("a1").status == "SHUTOFF"


def test_neither_command_reports_success_for_a_host_in_the_wrong_state():
    rig = Rig(cloud(*spread(1, 1)))
    rig.after("migrate", lambda: rig.cloud.enable("a"))
    assert "Someone enabled a during the drain" in rig.ask("drain", "a").errors[0]
    rig.ask("drain", "a")
    rig.cloud.change_host("a", forced_down=True)
    assert "a is enabled, but it is down" in rig.ask("wake", "a").errors[0]


def test_no_server_is_sent_to_the_canary_that_it_must_keep_apart_from():
    canary, apart = server("on-b", "b", flavor="canary"), group("anti-affinity", "a1", "on-b")
    rig = Rig(cloud(*spread(1, 3, 2), canary, apart), scope={"host_flavors": ("canary",)})
    assert (rig.run().failed_attempts, rig.where["a1"] != "b") == ([], True)
    assert rig.ask("drain", rig.where["a1"]).failed_attempts == []
