"""The reserve that moacs learns from Nova's records, and patience with freed capacity."""

from dataclasses import replace

import pytest

from adapters.errors import Unavailable
from moacs_operator.journal.database import JournalError
from moacs_operator.operations.cycle import dry_run
from moacs_operator.operations.planning import make_plan, observe
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.simulation.workload import A_MONDAY, DAY
from tests.support.clouds import cloud, configured, host, server, spread
from tests.support.over_time import HOUR, MINUTE, Daemon, live, site_of
from tests.support.rig import Rig, fill

POWER = {"driver": "ironic"}


def office(*others, days=8, rush=32, on="a", fields=(), **sections):
    """Each morning at 08:00, `rush` servers came for a few hours. Now it is 05:00 on a workday.

    A host has room for eight of them.
    """
    rig = Rig(cloud(*spread(2, 0, 0, 0, 0, 0, 0, 0), *others), **sections)
    rig.clock.time = A_MONDAY + days * DAY + 5 * HOUR
    for day in range(days):
        for number in range(rush):
            guest = server(f"{day}-{number}", on, **dict(fields))
            rig.cloud.lifetimes.begin(guest, A_MONDAY + day * DAY + 8 * HOUR)
            rig.cloud.lifetimes.end(guest, A_MONDAY + day * DAY + 12 * HOUR)
    rig.cloud.boot_seconds = 480
    rig.restart()
    return rig


def enabled(rig):
    return len(rig.cloud.hosts) - len(rig.disabled)


def until(rig, hour):
    """Only the reserve check runs, as with a nightly cycle."""
    while rig.clock.now() % DAY < hour * HOUR:
        rig.clock.sleep(2 * MINUTE)
        rig.reserve_check.check()


def size(rig):
    return read_status(rig.journal).reserves[0]


def test_hosts_are_on_before_the_first_morning_and_off_again_after_it():
    rig = office(power=POWER)
    rig.run()
    until(rig, 6.9)
    assert (enabled(rig), len(rig.cloud.powered_off)) == (2, 6)
    until(rig, 7.7)
    assert (enabled(rig), len(rig.cloud.powered_off)) == (5, 3)
    rig.run()
    assert (size(rig).hosts, size(rig).is_learned) == (4, True)
    assert "usually rises by 64 vCPUs" in size(rig).text
    until(rig, 9)
    rig.run()
    assert (enabled(rig), size(rig).is_learned) == (2, False)


def test_a_host_that_is_needed_within_the_hour_is_not_disabled():
    rig = office(power=POWER)
    rig.clock.sleep(1.5 * HOUR)
    rig.run()
    assert enabled(rig) == 5


def test_the_measured_boot_time_replaces_the_assumed_time():
    rig = office(power=POWER)
    rig.run()
    until(rig, 7.9)
    rig.run()
    assert "up to 9 minutes to be ready, with a measured boot time of 480 s" in size(rig).why


def test_hosts_that_boot_ahead_of_a_rise_are_no_shortage():
    rig = office(power=POWER)
    rig.run()
    until(rig, 7.25)
    assert rig.actor.hosts.on_their_way()
    assert rig.reserve_check.short == 0


@pytest.mark.parametrize(
    ("sections", "hosts"),
    [
        ({"reserve": {"learn": False}}, 2),
        ({"reserve": {"spare_hosts": 0, "spare_percent": 0}}, 1),
        ({"reserve": {"spare_hosts": 5}}, 6),
        ({"days": 1}, 2),
    ],
    ids=["off", "no reserve at all", "the operator's spare is a floor", "short history"],
)
def test_settings_and_a_short_history_limit_what_is_learned(sections, hosts):
    rig = office(**sections)
    rig.clock.sleep(2.9 * HOUR)
    rig.run()
    assert enabled(rig) == hosts


def test_what_was_learned_outlasts_a_restart_and_the_archiving_of_deleted_servers():
    rig = office()
    dry_run(rig.context)
    rig.cloud.lifetimes.archive()
    rig.restart()
    rig.clock.sleep(2.9 * HOUR)
    planned = make_plan(observe(rig.context), bool)
    assert planned.find("h").reserves[0].hosts == 4
    rig.run()
    assert (enabled(rig), size(rig).history_hours) == (5, 187)


def test_days_from_before_the_oldest_deletion_do_not_count_as_calm():
    rig = office()
    rig.cloud.lifetimes.archive()
    rig.run()
    assert (size(rig).history_hours, "no history" in size(rig).why) == (0, True)


def test_a_new_process_follows_the_learned_reserve_before_its_first_cycle():
    rig = office()
    rig.run()
    rig.restart()
    until(rig, 7.9)
    assert enabled(rig) == 5


def test_the_learned_reserve_holds_while_the_journal_is_down_and_during_a_pause():
    rig = office()
    rig.run()
    rig.actor.records.hold(Kind.PAUSED, "", "for a test", None)
    rig.journal.demand.watch = rig.journal.holds = lambda *_: fail(JournalError("It is down."))
    until(rig, 7.9)
    assert enabled(rig) == 5


def fail(error):
    raise error


def test_a_failure_to_read_the_past_is_told_and_the_next_cycle_catches_up():
    rig = office()
    rig.before("past", Unavailable("Nova answered 503."))
    outcome = rig.run()
    assert (outcome.status, "past servers: Nova answered 503" in outcome.notes[0]) == ("done", True)
    rig.run()
    assert size(rig).history_hours > 180


def test_moacs_learns_again_after_its_clock_was_far_ahead():
    rig = office()
    rig.journal.clock.offset = 100 * DAY
    rig.run()
    rig.journal.clock.offset = 0
    rig.restart()
    rig.run()
    assert size(rig).history_hours > 180


def test_a_rush_for_a_trait_enables_the_hosts_that_have_it():
    needs = {"required_traits": ("CUSTOM_NVME",)}
    fast = [host(f"n{n}", traits=("CUSTOM_NVME",)) for n in range(5)]
    rig = office(*fast, server("db", "n0", **needs), rush=24, on="n0", fields=needs)
    rig.run()
    until(rig, 7.9)
    assert sum(name[0] == "n" for name in rig.cloud.hosts.keys() - rig.disabled) == 4


@pytest.mark.parametrize(
    ("sections", "cooldown"), [({}, False), ({"budget": {"host_cooldown_hours": 3}}, True)]
)
def test_a_learned_reserve_has_short_delays_unless_the_operator_sets_them(sections, cooldown):
    rig = office(**sections)
    rig.run()
    until(rig, 7.9)
    assert (rig.held(Kind.WOKEN), bool(rig.held(Kind.HOST_COOLDOWN))) == (set(), cooldown)
    rig.ask("wake", name := min(rig.disabled))
    assert name in rig.held(Kind.HOST_COOLDOWN), "a host that a person asks for keeps its cooldown"


def shrinking(**sections):
    """Four hosts that are all needed, and a function that deletes most of their servers."""
    rig = Rig(cloud(*spread(6, 6, 6, 6)), **sections)
    return rig, lambda: [rig.cloud.delete_server(f"{h}{n}") for h in "abcd" for n in range(1, 5)]


def test_capacity_must_stay_free_for_two_hours_before_servers_migrate_to_it():
    rig, shrink = shrinking()
    live(rig, hours=0.1)
    rig.cloud.advance()
    shrink()
    live(rig, hours=1.9)
    assert rig.sent("migrate") == []
    assert make_plan(observe(rig.context), bool).find("a").rule == "patience"
    live(rig, hours=0.4)
    assert len(rig.disabled) == 1


@pytest.mark.parametrize(
    ("days", "before", "rule"), [(3, 5, None), (3, 6, "patience"), (0, 5, "patience")]
)
def test_freed_capacity_counts_as_the_margin_of_a_learned_reserve_but_not_as_the_reserve(
    days, before, rule
):
    """Without a sixth host, 16 slots stay free. The reserve needs 8, and its margin needs 6."""
    rig = Rig(cloud(*spread(*[before] * 6)), reserve={"sleep_margin_percent": 25})
    if days:
        rig.cloud.lifetimes.begin(old := server("old", "a"), rig.clock.now() - days * DAY)
        rig.cloud.lifetimes.end(old, rig.clock.now() - days * DAY + HOUR)
    assert rig.run().disabled == []
    rig.clock.sleep(MINUTE)
    rig.cloud.advance()
    for name in "abcdef":
        for number in range(4, before):
            rig.cloud.delete_server(f"{name}{number + 1}")
    rig.clock.sleep(MINUTE)
    if rule:
        assert make_plan(observe(rig.context), bool).find("a").rule == rule
    assert len(rig.run().disabled) == (0 if rule else 1)


@pytest.mark.parametrize("earlier_look", [None, 3 * HOUR], ids=["first look", "after a long break"])
def test_capacity_that_is_free_when_moacs_begins_to_look_is_used_at_once(earlier_look):
    rig, shrink = shrinking()
    if earlier_look:
        rig.run()
        rig.clock.sleep(earlier_look)
    rig.cloud.advance()
    shrink()
    rig.clock.sleep(1)
    assert len(rig.run().disabled) == 1


def test_a_deletion_does_not_delay_the_use_of_other_capacity():
    rig = Rig(cloud(*spread(1, 1, 1, 1, 8)))
    dry_run(rig.context)
    rig.clock.sleep(MINUTE)
    rig.cloud.advance()
    for number in range(1, 9):
        rig.cloud.delete_server(f"e{number}")
    assert len(rig.run().disabled) == 3


def test_patience_never_delays_an_approved_plan():
    rig = Rig(cloud(*spread(1, 3, 3)), run={"approval": True})
    rig.run()
    rig.journal.approvals.approve(rig.journal.approvals.waiting().id, "me")
    rig.clock.sleep(MINUTE)
    rig.cloud.advance()
    fill(rig)
    for id_ in [id_ for id_ in rig.where if id_.startswith("new")]:
        rig.clock.sleep(1)
        rig.cloud.advance()
        rig.cloud.delete_server(id_)
    assert make_plan(observe(rig.context), bool).plan.migrations == ()
    assert rig.run().disabled == ["a"]


@pytest.mark.parametrize(
    ("before", "after"), [((), ("rack",)), (("rack",), ()), (("rack",), ("renamed",))]
)
def test_the_history_follows_hosts_into_other_aggregates_and_counts_once(before, after):
    rig = office()
    rig.clock.sleep(2.9 * HOUR)
    for aggregates in (before, after):
        for name in "ab":
            rig.cloud.change_host(name, aggregates=aggregates)
        dry_run(rig.context)
        assert size(rig).hosts == 4
    rig.cloud.lifetimes.archive()
    for name in rig.cloud.hosts:
        rig.cloud.change_host(name, aggregates=("all",))
    dry_run(rig.context)
    assert size(rig).hosts == 4


def test_a_reload_keeps_the_learned_reserve_while_the_journal_is_down():
    rig = office(run={"dry_run": False})
    daemon = Daemon(rig)
    daemon.run(0.5)
    rig.journal.demand.watch = lambda: fail(JournalError("It is down."))
    rig.restart()
    daemon.jobs.switch(site_of(rig))
    until(rig, 7.9)
    assert enabled(rig) == 5


def test_a_dry_run_with_other_settings_does_not_change_what_the_daemon_knows():
    rig, shrink = shrinking(run={"dry_run": False})
    Daemon(rig).run(0.5)
    shrink()
    other = configured(rig.config, reserve={"spare_hosts": 3}, budget={"patience_minutes": 0})
    dry_run(replace(rig.context, config=other))
    assert size(rig).hosts == 1
    assert rig.run().moved == []


def test_the_boot_time_includes_the_wait_for_a_turn_to_power_on():
    rig = office(power=POWER | {"on_at_once": 1})
    rig.run()
    until(rig, 7.9)
    assert sorted(rig.journal.demand.boot_seconds().values()) == [480, 600, 720]
