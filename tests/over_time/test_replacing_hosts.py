"""A daemon replaces wasteful hosts with efficient hosts, together with its other features."""

from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from adapters.fake.cloud import Fault
from moacs_operator.journal.event_kinds import EventKind
from moacs_operator.operations.approval import approve
from moacs_operator.operations.savings import savings
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import OURS, THEIRS, cloud, configured, group
from tests.support.hardware import filled, hosts, refresh
from tests.support.operator_requests import stop
from tests.support.over_time import HOUR, Daemon, Meter, busy
from tests.support.rig import Crash, Rig

POWER = {"driver": "ironic"}


def cycles(rig, count, minutes=10):
    for _ in range(count):
        rig.run()
        rig.clock.sleep(60 * minutes - 30)
        rig.wait(0.5)


def with_new_hosts_off(snapshot=None, **sections):
    rig = Rig(snapshot or refresh(), power=POWER, **sections)
    rig.cloud.boot_seconds = 480
    rig.wait(40)
    assert len(rig.cloud.powered_off) == 3
    return rig


def reload(rig, **sections):
    rig.config = configured(rig.config, **sections)
    rig.restart()


def enabled(rig):
    return sorted(name[:3] for name in rig.cloud.hosts.keys() - rig.disabled)


def migrated(rig):
    return [id_ for id_, _ in rig.sent("migrate")]


def test_one_cycle_powers_on_the_replacements_and_disables_the_old_hosts():
    rig = with_new_hosts_off()
    outcome = rig.run()
    assert (outcome.errors, len(outcome.woken), len(outcome.disabled)) == ([], 2, 9)
    assert rig.held(Kind.WOKEN) == set()


@pytest.mark.parametrize("cooldown", [0, 12])
@pytest.mark.parametrize(("most", "has_peaks"), [(4, True), (25, False)])
def test_a_step_that_exceeds_the_budget_gets_done_with_no_server_moved_twice(
    most, has_peaks, cooldown
):
    snapshot = refresh()
    if not has_peaks:
        snapshot = replace(
            snapshot, hosts=tuple(replace(h, peak_watts=None) for h in snapshot.hosts)
        )
    budget = {"max_migrations": most, "server_cooldown_hours": cooldown}
    rig = with_new_hosts_off(snapshot, budget=budget)
    cycles(rig, 2 + 80 // most)
    settled = migrated(rig)
    cycles(rig, 2, minutes=13 * 60)
    assert (enabled(rig), len(rig.sent("turn_on"))) == (["new", "new"], 2)
    assert len(migrated(rig)) == len(settled) == len(set(settled)) == 60


def test_on_equal_hosts_too_a_host_with_more_servers_than_the_budget_is_emptied():
    rig = Rig(cloud(*filled(hosts("cmp", 3), 8, gib=4)), budget={"max_migrations": 3})
    cycles(rig, 4)
    assert (len(rig.disabled), len(migrated(rig))) == (1, 8)


@pytest.mark.parametrize("hindrance", ["pause", "window", "approval"])
def test_no_replacement_is_powered_on_while_migrations_may_not_start(hindrance):
    rig = with_new_hosts_off()
    if hindrance == "pause":
        rig.journal.hold(Hold(Kind.PAUSED))
    else:
        change = (
            {"approval": True} if hindrance == "approval" else {"windows": ("Sun 03:00-03:01",)}
        )
        reload(rig, run=change)
    cycles(rig, 2)
    assert rig.sent("turn_on") == rig.sent("migrate") == []


def test_an_approved_plan_powers_on_its_replacements():
    rig = with_new_hosts_off(run={"approval": True})
    rig.run()
    approve(rig.journal, None, "operator")
    assert len(rig.run().disabled) == 9


@pytest.mark.parametrize("change", ["wake", "new failure domain"])
def test_an_approved_plan_enables_no_replacement_if_it_could_not_disable_a_host(change):
    rig = with_new_hosts_off(run={"approval": True})
    rig.run()
    approve(rig.journal, None, "operator")
    if change == "wake":
        rig.ask("wake", "new2")
    else:
        reload(rig, neighborhoods={"failure_domains": ("old*",)})
    notes = " ".join(rig.run().notes)
    assert (len(rig.sent("turn_on")), migrated(rig)) == (1, [])
    assert "is no longer valid: the plan would enable new" in notes


def test_an_approved_plan_does_not_leave_the_enabled_hosts_in_one_failure_domain():
    parts = *filled(hosts("a", 4), 6), *hosts("b", 3)
    rig = Rig(cloud(*parts), run={"approval": True}, neighborhoods={"failure_domains": ("b*",)})
    rig.run()
    (kept,) = {"b0", "b1", "b2"} - set(approve(rig.journal, None, "operator").plan.disable)
    rig.cloud.change_host(kept, **THEIRS)
    assert "would be in one failure domain" in " ".join(rig.run().notes)
    assert rig.disabled == {kept}


def test_an_approved_plan_does_not_bring_a_group_into_one_failure_domain():
    parts = *filled(hosts("a", 3), 6), *filled(hosts("b", 1), 1), *filled(hosts("c", 1), 12)
    both = {"scope": {"keep_on": ("a*",)}, "run": {"approval": True}}
    rig = Rig(
        cloud(*parts, *hosts("bb", 1, **OURS), group("anti-affinity", "a0-0", "b0-0")), **both
    )
    rig.run()
    approve(rig.journal, None, "operator")
    rig.cloud.enable("bb0")
    reload(rig, neighborhoods={"failure_domains": ("b*",)})
    assert "all members of anti-affinity group" in " ".join(rig.run().notes)
    assert migrated(rig) == []


def test_after_a_crash_during_the_boot_the_same_replacements_are_filled():
    rig = with_new_hosts_off()
    rig.after("turn_on", Crash(), skip=1)
    with pytest.raises(Crash):
        rig.run()
    rig.restart()
    cycles(rig, 4)
    assert (enabled(rig), len(rig.sent("turn_on")), len(migrated(rig))) == (["new", "new"], 2, 60)


@pytest.mark.parametrize("cut", ["reload", "standby"])
@pytest.mark.parametrize(
    ("call", "skip"),
    [("turn_on", 0), ("turn_on", 1), ("enable", 0), ("disable", 0), ("migrate", 20)],
)
def test_after_a_reload_or_a_takeover_the_same_step_is_finished(cut, call, skip):
    """The standby shares the journal, so it takes over as a new process does."""
    rig = with_new_hosts_off(run={"dry_run": False})
    rig.after(call, stop(rig) if cut == "reload" else lambda: setattr(rig, "has_lock", False), skip)
    Daemon(rig).run(minutes=0.5)
    assert len(migrated(rig)) < 60
    rig.has_lock = True
    rig.restart()
    Daemon(rig).run(minutes=45)
    assert (enabled(rig), len(rig.sent("turn_on"))) == (["new", "new"], 2)
    assert len(migrated(rig)) == len(set(migrated(rig))) == 60


def test_a_replacement_that_does_not_boot_costs_no_migration_and_another_takes_its_place():
    rig = with_new_hosts_off()
    rig.before("turn_on", lambda: rig.cloud.kill("new0", "nova-compute"))
    rig.after("turn_on", lambda: rig.cloud.kill("new0", "nova-compute"))
    assert (rig.run().status, migrated(rig)) == ("failed", [])
    cycles(rig, 3)
    assert (enabled(rig), "new0" in rig.disabled, len(migrated(rig))) == (["new", "new"], True, 60)


def test_measurements_under_load_find_the_wasteful_hardware_and_then_move_nothing():
    parts = (
        *filled(hosts("old", 4, vcpus=48), 3, vcpus=8, cpu_used=4),
        *filled(hosts("new", 4), 2, vcpus=8, cpu_used=4),
    )
    rig = Rig(cloud(*parts))
    Meter(rig)

    def watts(name):
        return (330 if name.startswith("old") else 120) + 5 * busy(rig.cloud, name)

    rig.act_through(rig.cloud, meter=lambda _: watts)
    cycles(rig, 2)
    settled = len(migrated(rig))
    cycles(rig, 4, minutes=4 * 24 * 60)
    assert (set(enabled(rig)), len(migrated(rig))) == ({"new"}, settled)


def test_each_model_of_hardware_is_measured_in_the_first_cycle():
    rig = Rig(cloud(*hosts("a", 40), *hosts("z", 1, vcpus=128)))
    rig.act_through(rig.cloud, meter=lambda _: lambda name: 200)
    rig.run()
    measured = {each.host for each in rig.journal.energy.watts()}
    assert ("z0" in measured, len(measured)) == (True, 32)


def test_savings_count_the_watts_that_the_operator_gave_for_an_aggregate():
    parts = *filled(hosts("a", 2, aggregates=("all",)), 4), *hosts("b", 1, aggregates=("all",))
    rig = Rig(cloud(*parts), power=POWER | {"host_watts": ("all:500",), "price_per_kwh": 2})
    cycles(rig, 5)
    rig.clock.sleep(HOUR)
    saved = savings(rig.journal, rig.config.power)
    assert [(each.idle_watts, each.watts_are) for each in saved.hosts] == [(500, "configured")]
    assert saved.money == pytest.approx(saved.host_hours_off) != 0


def test_no_replacement_is_powered_on_in_the_last_minutes_of_a_window():
    rig = with_new_hosts_off()
    end = datetime.fromtimestamp(rig.clock.now() + 6 * 60, UTC)
    window = f"{end - timedelta(hours=1):%a %H:%M}-{end:%H:%M}"
    reload(rig, run={"windows": (window,)})
    assert ("the window could end" in rig.run().notes[-1], rig.sent("turn_on")) == (True, [])


def test_a_crash_right_after_a_replacement_is_enabled_does_not_delay_the_step():
    rig = with_new_hosts_off()
    rig.after("enable", Crash())
    with pytest.raises(Crash):
        rig.run()
    rig.restart()
    cycles(rig, 3)
    assert enabled(rig) == ["new", "new"]


def test_an_empty_host_that_a_later_stage_fills_is_not_disabled_meanwhile():
    snapshot = refresh(old=24, new=4, each=10)
    snapshot = replace(snapshot, hosts=tuple(host.woken() for host in snapshot.hosts))
    rig = Rig(snapshot, budget={"max_migrations": 60})
    cycles(rig, 6)
    assert (enabled(rig), rig.sent("enable")) == (["new"] * 4, [])


def test_hosts_whose_servers_keep_failing_are_not_half_emptied_again_and_again():
    rig = with_new_hosts_off(
        refresh(old=4), budget={"max_migrations": 4}, reserve={"spare_hosts": 0, "spare_percent": 0}
    )
    rig.cloud.faults = {f"old{n}-5": Fault("rollback") for n in range(4)}
    cycles(rig, 30, minutes=120)
    first = len(migrated(rig))
    cycles(rig, 20, minutes=12 * 60)
    assert first > 20
    assert set(migrated(rig)[first:]) <= rig.cloud.faults.keys()


def test_one_host_is_enough_for_a_second_failure_domain_however_long_it_boots():
    parts = *filled(hosts("a", 3, aggregates=("a",)), 8), *hosts("b", 3, aggregates=("b",), **OURS)
    rig = Rig(cloud(*parts), power=POWER, neighborhoods={"equivalent": ("a + b",)})
    rig.cloud.boot_seconds = 800
    rig.wait(40)
    cycles(rig, 5, minutes=5)
    assert len(rig.sent("turn_on")) == 1


@pytest.mark.parametrize("approval", [False, True])
@pytest.mark.parametrize(
    ("each", "load", "settings", "said"),
    [
        (8, 0.2, {"neighborhoods": {"failure_domains": ("a*",)}}, "in one failure domain"),
        (8, 0.2, {"scope": {"keep_on": ("b0",)}}, "b0 must stay on"),
        (16, 0.2, {}, "the reserve needs more free capacity"),
        (8, 8, {}, "is overloaded"),
    ],
)
def test_the_history_says_why_a_plan_enabled_a_host(each, load, settings, said, approval):
    parts = filled(hosts("a", 3), each, vcpus=8, cpu_used=load, cpu_sustained=load)
    rig = Rig(cloud(*parts, *hosts("b", 1, **OURS)), run={"approval": approval}, **settings)
    rig.run()
    (event,) = [e for e in rig.journal.events.after(0)[0] if e.kind == EventKind.ENABLE]
    assert said in event.detail
