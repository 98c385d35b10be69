"""A cloud with several cells, which no aggregate declares."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from moacs_operator.operations.single_run import run_once
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import ROUTINE, Hold, Holds, Kind
from moacs_operator.policy.cloud.view import CloudView
from tests.support.clouds import BARE, DEFAULTS, cloud, decision, host, server, spread
from tests.support.rig import Rig


def with_cells(snapshot, second, base=BARE, **sections):
    rig = Rig(snapshot, base, **sections)
    rig.cloud.cell_of = dict.fromkeys(second, "cell2")
    return rig


def refusals(*pairs):
    return [Hold(Kind.OTHER_CELL, source, other=destination) for source, destination in pairs]


@pytest.mark.parametrize("status", ["ACTIVE", "SHUTOFF"])
def test_one_refusal_is_enough_and_the_servers_go_to_their_own_cell(status):
    guests = [server(f"a{n}", "a", status=status) for n in range(2)]
    guests += [server("b1", "b", 10, locked=True), server("c1", "c", locked=True)]
    rig = with_cells(cloud(*map(host, "abc"), *guests), "c", scope={"also_move": ("stopped",)})
    outcome = rig.ask("drain", "a")
    (failure,) = outcome.failed_attempts
    assert "c is in another cell. Declare the cells" in failure.detail
    assert (outcome.errors, rig.where["a0"], rig.where["a1"]) == ([], "b", "b")


def test_it_is_remembered_and_no_host_is_blamed():
    rig = with_cells(cloud(*spread(2, 5)), "b", budget={"host_cooldown_hours": 1000})
    assert "another cell" in rig.run().summary()
    rig.restart()
    rig.clock.sleep(30 * 86_400)
    assert (rig.run().errors, len(rig.sent("migrate"))) == ([], 1)
    kinds = {hold.kind for hold in rig.journal.holds().all}
    assert (kinds, read_status(rig.journal).healthy) == ({Kind.OTHER_CELL}, False)
    assert "nova-manage cell_v2 list_hosts" in rig.ask("drain", "a").errors[0]


def test_a_cells_only_spare_is_not_powered_off_for_room_in_another_cell():
    snapshot = cloud(*spread(1, 0), host("c", 64), server("c1", "c", locked=True))
    rig = with_cells(snapshot, "c", DEFAULTS, power={"driver": "ironic", "off_delay_minutes": 0})
    rig.journal.hold(Hold(Kind.SERVER_COOLDOWN, "a1"))
    rig.run()
    assert rig.disabled == {"b"}
    rig.journal.hold(*refusals("ac"))
    rig.reserve_check.check()
    assert (rig.disabled, rig.sent("turn_off")) == (set(), [])
    run_once(rig.actor)
    assert rig.disabled == set()


def test_the_hold_ends_once_aggregates_declare_the_cells():
    rig = with_cells(cloud(*spread(1, 5, 3, 4)), "bd")
    rig.journal.hold(*refusals("ab"))
    for name in "abcd":
        rig.cloud.change_host(name, aggregates=(rig.cloud.cell_of.get(name, "cell1"),))
    outcome = rig.run()
    assert (outcome.failed_attempts, outcome.disabled) == ([], ["a"])
    assert {hold.kind for hold in rig.journal.holds().all} <= set(ROUTINE)


def test_a_host_that_is_refused_everywhere_is_the_odd_one():
    plan = decision(cloud(*spread(1, 1, 1, 1)), holds=refusals("da", "db")).plan
    assert (len(plan.released), "d" in plan.released) == (2, False)
    assert "from d to a, d to b" in plan.notes[0]


def test_a_wrong_guess_does_not_stop_a_rollback():
    rig = with_cells(cloud(*spread(2, 4, 0)), "c")
    rig.after("migrate", lambda: rig.journal.hold(*refusals("cb")))
    outcome = rig.run()
    assert (len(outcome.rolled_back), rig.where["a1"], rig.where["a2"]) == (1, "a", "a")


def test_two_large_cells_end_consolidation_until_they_are_declared():
    holds = refusals(*zip("abcdefghij", "klmnopqrst", strict=True))
    decided = decision(cloud(*spread(*[1] * 20)), holds=holds)
    assert (decided.plan.migrations, decided.find("a").rule) == ((), "other cell")


@given(st.sets(st.sampled_from(list(itertools.permutations("abcdef", 2))), max_size=9))
def test_no_refused_pair_shares_a_neighborhood(pairs):
    pool_of = CloudView(
        cloud(*spread(*[0] * 7)), BARE, Holds(refusals(*pairs))
    ).neighborhoods.pool_of
    assert all(pool_of[source] != pool_of[destination] for source, destination in pairs)


def test_the_hold_ends_once_one_of_its_hosts_is_gone():
    rig = Rig(cloud(*spread(1)))
    rig.journal.hold(*refusals("az"))
    rig.run()
    assert not rig.held(Kind.OTHER_CELL)
