"""Whose fault a failed migration was, and what is held for how long."""

from types import SimpleNamespace

import pytest

from adapters.errors import Forbidden
from moacs_operator.execution.migration.failures import FailurePolicy
from moacs_operator.execution.states import AttemptState
from moacs_operator.journal.store import Intent
from moacs_operator.policy.cloud.holds import ROUTINE, Hold, Kind
from tests.support.clouds import cloud
from tests.support.logs import logged
from tests.support.rig import Rig

HOUR, DAY = 3600, 86_400


class Cycles:
    """Feeds the policy with attempts, such as "a1>b". Servers are named after their sources."""

    def __init__(self, **migration):
        self.rig, self.number = Rig(cloud(), migration=migration), 0
        self.next()

    def next(self, seconds=0):
        self.rig.clock.sleep(seconds)
        self.number += 1
        self.policy = FailurePolicy(self.rig.context, str(self.number))

    def begin(self, move, purpose="drain"):
        server, destination = move.split(">")
        self.rig.clock.sleep(1)
        intent = Intent(
            cycle=str(self.number),
            server=server,
            name=server,
            source=server[0],
            destination=destination,
            purpose=purpose,
            after_record=0,
            started=self.rig.clock.now(),
            deadline=0,
        )
        return SimpleNamespace(intent=intent, entry=self.rig.journal.begin_move(intent))

    def end(self, attempt, state):
        attempt.state, attempt.detail = AttemptState(state), "why"
        self.policy.record(attempt)

    def __call__(self, state, *moves, purpose="drain"):
        for move in moves:
            self.end(self.begin(move, purpose), state)

    def held(self, *kinds):
        """With `until` as seconds from now."""
        now = self.rig.clock.now()
        holds = self.rig.journal.holds(*kinds or set(Kind) - set(ROUTINE)).all
        return {
            Hold(h.kind, h.subject, h.reason, h.until and h.until - now, h.other) for h in holds
        }

    def subjects(self, *kinds):
        return {hold.subject for hold in self.held(*kinds)}


@pytest.fixture
def run():
    return Cycles()


def test_a_move_rests_its_server_unless_it_has_further_to_go(run):
    config = run.rig.config
    left = Hold(Kind.LEFT, "a", "", config.usage.window_hours * HOUR, "a1")
    rest = config.budget.server_cooldown_hours * HOUR
    run("completed", "a1>b", purpose="hop")
    assert run.held(*Kind) == {left}
    run("completed", "a1>c")
    assert run.held(*Kind) == {left, Hold(Kind.SERVER_COOLDOWN, "a1", "migrated to c", rest)}


def test_an_outcome_is_in_the_journal(run):
    run("failed", "a1>b")
    (move,) = run.rig.journal.history(9)["moves"]
    assert (move["outcome"], move["detail"], run.held()) == ("failed", "why", set())


def test_a_stalled_migration_stays_open_until_it_ends(run):
    attempt = run.begin("a1>b")
    run.end(attempt, "stalled")
    assert run.held() == {Hold(Kind.STALLED, "a1", "a1 from a to b: why")}
    assert list(run.rig.journal.open_moves()) == [attempt.entry]
    run.end(attempt, "completed")
    assert (run.held(), run.rig.journal.open_moves()) == (set(), {})


def test_after_harm_one_migration_runs_at_a_time_until_one_works(run):
    assert run.policy.slots() == 4
    run("broken", "a1>b")
    why = "a1 from a to b: why"
    assert run.held() == {
        Hold(Kind.SERVER_QUARANTINE, "a1", why),
        Hold(Kind.HOST_QUARANTINE, "a", why),
        Hold(Kind.HOST_QUARANTINE, "b", why),
        Hold(
            Kind.ONE_AT_A_TIME,
            "",
            f"until a migration succeeds, because of the failed migration of {why}",
        ),
    }
    run("failed", "c1>d")
    assert (run.policy.slots(), run.policy.breaker) == (1, None)
    run.next(30 * DAY)
    assert run.policy.slots() == 1
    run("completed", "c1>d")
    assert run.policy.slots() == 4


@pytest.mark.parametrize("what", ["began before the harm", "is from an earlier run", "goes back"])
def test_a_success_proves_nothing_if_it(run, what):
    attempt = run.begin("c1>d")
    run("broken", "a1>b")
    if what != "began before the harm":
        attempt = run.begin("c1>d", "return" if what == "goes back" else "drain")
    if what == "is from an earlier run":
        run.next()
    run.end(attempt, "completed")
    assert run.policy.slots() == 1


def test_a_second_harm_opens_the_breaker_for_good_whatever_fails_next():
    run = Cycles(breaker_failures=3)
    run("broken", "a1>b")
    run.next(DAY)
    run("broken", "c1>d")
    run("failed", "e1>f", "e1>f", "e1>f")
    why = "two migrations in a row left a server in ERROR, in an unknown place or without network"
    assert (run.held(Kind.BREAKER), run.policy.breaker) == ({Hold(Kind.BREAKER, "", why)}, why)


def test_harm_that_comes_now_and_then_opens_the_breaker_at_the_fifth_guest(run):
    for number in range(5):
        assert not run.held(Kind.BREAKER)
        run("completed", "c1>d")
        run("broken", f"a{number}>b")
    why = "migrations have left 5 servers in ERROR, in an unknown place or without network"
    assert run.held(Kind.BREAKER) == {Hold(Kind.BREAKER, "", why)}


def test_ports_that_stay_down_are_one_harm_for_each_destination(run):
    run("ports-down", "a1>b")
    why = "a1 from a to b: why"
    assert run.held() == {
        Hold(Kind.NETWORK_FAULT, "b", f"{why}. Check the Neutron agent on b"),
        Hold(Kind.PORTS_DOWN, "a1", why, other="a"),
        Hold(
            Kind.ONE_AT_A_TIME,
            "",
            f"until a migration succeeds, because of the failed migration of {why}",
        ),
    }
    run("ports-down", "a2>b")
    assert not run.held(Kind.BREAKER)
    run("ports-down", "a3>c")
    assert run.held(Kind.BREAKER)


@pytest.mark.parametrize("state", ["failed", "refused", "not-sent", "forbidden", "completed"])
def test_a_guest_without_its_network_is_owed_its_way_back_until_it_has_moved(run, state):
    run.rig.journal.hold(*(Hold(Kind.PORTS_DOWN, s, other="a") for s in ("b1", "b2")))
    run(state, "b1>a", purpose="return")
    assert run.subjects(Kind.PORTS_DOWN) == ({"b2"} if state == "completed" else {"b1", "b2"})


def test_ports_that_stay_down_on_the_way_back_are_not_that_hosts_fault(run):
    run("ports-down", "b1>a", purpose="return")
    why = "b1 from b to a: why"
    assert run.held() == {
        Hold(Kind.SERVER_QUARANTINE, "b1", why),
        Hold(
            Kind.ONE_AT_A_TIME,
            "",
            f"until a migration succeeds, because of the failed migration of {why}",
        ),
    }


def test_a_failing_server_is_left_alone_for_twice_as_long_each_time_up_to_a_limit(run):
    for days in (1, 2, 4, 8, 16, 16):
        run("failed", "a1>b", "a1>b")
        run.policy.give_up("a1", "spent")
        assert run.held() == {Hold(Kind.FAILING_SERVER, "a1", "spent", days * DAY)}
        run.next(days * DAY + 1)
    assert run.policy.has_failed_before("a1")
    assert not run.policy.has_failed_before("a2")
    run("completed", "a1>b")
    assert not run.policy.has_failed_before("a1")


def test_a_refused_pair_backs_off_by_its_own_history_alone(run):
    run("refused", "a1>c", "d1>b")
    for days in (1, 2):
        run.next(days * DAY + 1)
        run("refused", "a1>b")
        assert run.held() == {Hold(Kind.REFUSED_PAIR, "a1", "why", days * DAY, "b")}


def test_three_servers_that_fail_to_reach_a_host_show_that_it_is_the_host(run):
    run("refused", "a1>x")
    run("failed", "b1>x", "b1>x", "d1>y")
    for server in ("b1", "d1"):
        run.policy.give_up(server, "spent")
    assert not run.policy.is_failing_destination("x")
    run("failed", "c1>x")
    run.policy.give_up("c1", "spent")
    why = "4 migrations of 3 servers to this host failed: why"
    assert run.held(Kind.FAILING_DESTINATION) == {Hold(Kind.FAILING_DESTINATION, "x", why, DAY)}
    assert run.subjects() == {"x", "d1"}
    assert [run.policy.is_failing_destination(name) for name in "xy"] == [True, False]
    assert not run.policy.has_failed_before("a1")
    run.next(DAY + 1)
    run("failed", "e1>x")
    assert [hold.until for hold in run.held(Kind.FAILING_DESTINATION)] == [2 * DAY]


def test_a_success_clears_a_destinations_record(run):
    run("failed", "a1>x", "b1>x")
    run("completed", "d1>x")
    run("failed", "c1>x")
    assert run.held() == set()


@pytest.mark.parametrize(("others", "blamed"), [("failed", {"x"}), ("completed", set())])
def test_a_server_that_fails_anywhere_is_no_witness_against_a_destination(run, others, blamed):
    run("failed", "a1>y")
    run(others, "d1>y")
    run("failed", "a1>x", "b1>x", "c1>x")
    assert run.subjects() == blamed


@pytest.mark.parametrize(
    ("moves", "blamed"),
    [
        (("a1>x", "a1>y", "a2>x", "a2>x"), True),
        (("a1>x", "a1>y", "a2>x"), False),
        (("a1>x", "a1>y", "a1>z", "a1>w"), False),
        (("a1>x", "a1>x", "a2>y", "a2>y"), False),
        (("a1>x", "a1>y", "b1>x", "b1>y"), False),
    ],
)
def test_a_source_is_blamed_only_if_neither_a_server_nor_a_destination_explains_it(
    run, moves, blamed
):
    run("failed", *moves)
    why = "4 migrations of 2 servers from this host failed: why"
    assert run.held() == ({Hold(Kind.FAILING_SOURCE, "a", why, DAY)} if blamed else set())
    assert run.policy.has_failed_before("a1") != blamed


@pytest.mark.parametrize(("servers", "blamed"), [("123", set()), ("1234", {"a"})])
def test_a_source_is_blamed_if_its_only_destination_takes_servers_from_others(run, servers, blamed):
    for number in servers:
        run("failed", f"a{number}>b", f"a{number}>b")
        run("completed", f"c{number}>b")
    assert run.subjects() == run.subjects(Kind.FAILING_SOURCE) == blamed


@pytest.mark.parametrize(
    ("before", "after", "kind", "host"),
    [("1", "234", Kind.FAILING_DESTINATION, "b"), ("12", "34", Kind.FAILING_SOURCE, "a")],
)
def test_one_old_failure_does_not_clear_a_destination_that_breaks(run, before, after, kind, host):
    run("failed", *(f"a{number}>b" for number in before))
    run("completed", "c1>b")
    run("failed", *(f"a{number}>b" for number in after))
    assert run.subjects() == run.subjects(kind) == {host}


def test_a_source_is_in_doubt_until_another_server_leaves_it_in_the_same_cycle(run):
    run("completed", "a2>x")
    run.next()
    assert not run.policy.could_be_the_source("a1", "a")
    run("failed", "a1>x")
    run("completed", "b1>x")
    assert run.policy.could_be_the_source("a1", "a")
    run("completed", "a3>x")
    assert not run.policy.could_be_the_source("a1", "a")


def test_many_failures_open_the_breaker_for_longer_each_time():
    run = Cycles(breaker_failures=2)
    for hours in (1, 2):
        run("deleted", "a2>b", "a3>b")
        run("failed", f"a{hours}0>b")
        assert not run.held()
        run("failed", f"a{hours}0>b")
        why = "2 migrations failed in one cycle"
        assert (run.held(), run.policy.breaker) == (
            {Hold(Kind.BREAKER, "", why, hours * HOUR)},
            why,
        )
        run.next(hours * HOUR + 1)


@pytest.mark.parametrize(("one", "blamed"), [("completed", {"x"}), ("deleted", set())])
def test_when_nothing_works_no_host_is_blamed(one, blamed):
    run = Cycles(breaker_failures=4)
    run(one, "e1>y")
    run("failed", "a1>x", "b1>x", "c1>x", "d1>y")
    assert run.subjects(Kind.FAILING_DESTINATION) == blamed


def test_a_403_for_two_servers_is_a_missing_permission_until_nova_accepts_one(run):
    run("not-sent", "c1>b")
    run("forbidden", "a1>b", "a1>c")
    run.policy.require_permission()
    run("forbidden", "a2>b")
    with pytest.raises(Forbidden, match=r"^why$"):
        run.policy.require_permission()
    assert run.held() == {Hold(Kind.MISSING_PERMISSION, "", "why", DAY)}
    run("not-sent", "c1>b")
    assert run.held(Kind.MISSING_PERMISSION)
    run("failed", "a1>b")
    run.policy.require_permission()
    assert run.held() == set()


def test_a_403_among_accepted_migrations_is_about_its_server(run):
    run("completed", "a1>b")
    run("forbidden", "a2>b")
    assert run.held() == {Hold(Kind.FAILING_SERVER, "a2", "why", DAY)}


def test_a_403_for_three_servers_in_a_row_is_a_lost_permission(run):
    run("completed", "a1>b")
    run("forbidden", "c1>b", "c2>b")
    run("completed", "a2>b")
    earlier = run.begin("a3>b")
    run("forbidden", "d1>b", "d2>b")
    assert run.subjects() == {"c1", "c2", "d1", "d2"}
    run("forbidden", "d3>b")
    run.end(earlier, "completed")
    assert run.subjects() == {"c1", "c2", ""}
    with pytest.raises(Forbidden):
        run.policy.require_permission()


def test_tries_that_each_cycle_cuts_short_add_up(run):
    run("failed", "a1>b", "a1>b", purpose="relief")
    assert run.subjects() == set()
    run.next(600)
    run("failed", "a1>b", purpose="relief")
    assert run.subjects(Kind.FAILING_SERVER) == {"a1"}


def test_four_servers_that_fail_to_leave_show_a_bad_source_though_each_had_one_way(run):
    run("failed", "a1>b", "a2>c", "a3>b", "a3>b")
    assert run.subjects() == set()
    run("failed", "a4>c")
    assert run.subjects() == run.subjects(Kind.FAILING_SOURCE) == {"a"}


def test_the_log_names_a_stalled_server_and_a_failing_host(run):
    with logged() as lines:
        run("stalled", "d1>y")
        run("failed", "a1>x", "b1>x", "c1>x")
    why = "3 migrations of 3 servers to this host failed: why"
    error = {"log_level": "error"}
    assert lines == [
        error | {"event": "A migration is stalled", "server": "d1", "why": "why"},
        error | {"event": "Migrations keep failing on a host", "host": "x", "why": why},
    ]
