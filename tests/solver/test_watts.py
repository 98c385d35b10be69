"""The objective of the fewest watts, against a judge that shares no code with the solver."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from solver import Budget, Problem, Watts, solve
from solver.least_watts import least_watts
from tests.solver.problems import fewest_watts, may_move, problems, random_watts, watts_of
from tests.solver.test_properties import budgets

seeds = st.integers(0, 10**9)


def carried_out(problem, watts, result):
    """The placement and the hosts that are on, after a plan whose every step is safe."""
    where, before = problem.home.copy(), {*problem.home.tolist(), *watts.already_on}
    for move in result.moves:
        assert where[move.server] == move.source
        assert may_move(problem, where, move.server, move.destination)
        assert move.destination in {*before, *result.switched_on} or (
            move.destination not in watts.fillable
        )
        where[move.server] = move.destination
    assert set(result.released) == set(problem.home.tolist()) - set(where.tolist())
    assert len(result.released) <= result.released_bound
    return where, before.union(result.switched_on) - {*result.released, *result.switched_off}


def watts_now(problem, watts):
    return watts_of(problem, watts, problem.home, {*problem.home.tolist(), *watts.already_on})


@settings(max_examples=200)
@given(problems(most_hosts=4, most_servers=5), seeds)
def test_exhaustive_search_never_beats_the_bound_on_watts(problem, seed):
    watts = random_watts(problem, seed)
    assert least_watts(problem, watts) <= fewest_watts(problem, watts) + 1e-6


@settings(max_examples=150)
@given(problems(most_servers=16), seeds)
def test_a_plan_is_safe_and_saves_more_than_the_price_of_its_moves(problem, seed):
    watts = random_watts(problem, seed)
    result = solve(problem, watts=watts)
    after = watts_of(problem, watts, *carried_out(problem, watts, result))
    assert after >= least_watts(problem, watts) - 1e-6
    if result.moves or result.switched_on or result.switched_off:
        assert after + watts.per_move * len(result.moves) < watts_now(problem, watts)


@settings(max_examples=200)
@given(problems(most_servers=16), seeds, budgets)
def test_a_stage_is_safe_and_keeps_within_any_budget(problem, seed, budget):
    watts = random_watts(problem, seed)
    result = solve(problem, watts=watts, budget=budget)
    assert watts_of(problem, watts, *carried_out(problem, watts, result)) is not None
    moves, hosts = len(result.moves), len(result.released) + len(result.begun)
    assert budget.migrations is None or moves <= budget.migrations
    assert budget.hosts is None or hosts + len(result.switched_off) <= budget.hosts
    assert budget.migrations_per_host is None or moves <= budget.migrations_per_host * hosts


@settings(max_examples=20)
@given(problems(most_hosts=30, most_servers=120), seeds)
def test_a_seed_gives_the_same_plan_for_watts_on_any_number_of_threads(problem, seed):
    watts = random_watts(problem, seed)
    assert solve(problem, watts=watts, threads=1) == solve(problem, watts=watts, threads=4)


def test_busy_servers_go_to_the_host_that_needs_fewer_watts_for_a_core():
    problem = Problem([[4], [3], [3]], [[1]] * 6, [0, 0, 0, 0, 1, 2], releasable=[1, 0, 0])
    watts = Watts(idle=100, per_core=[5, 5, 1], cores=[0, 9, 0, 9, 0, 0])
    moves = solve(problem, watts=watts).moves
    assert {move.server: move.destination for move in moves} == {0: 1, 1: 2, 2: 1, 3: 2}


def test_large_servers_keep_enough_of_the_wasteful_hosts_on_which_alone_they_fit():
    capacity = [[100]] * 6 + [[30]] * 20
    demand, home = [[45]] * 6 + [[5]] * 20, list(range(26))
    result = solve(Problem(capacity, demand, home), watts=Watts(idle=[900] * 6 + [100] * 20))
    assert (sum(host < 6 for host in result.released), len(result.released)) == (3, 20)


def test_a_last_host_that_needs_many_other_servers_moved_is_skipped_at_a_price():
    """Host 0 has one server, for which ten servers of host 2 would have to make way."""
    demand = [[20], [1]] + [[1]] * 180
    home = [0, 1] + [2] * 90 + [3] * 90
    problem = Problem([[101]] * 4, demand, home)
    free, priced = (solve(problem, watts=Watts(idle=15, per_move=price)) for price in (0, 2))
    assert (free.released, free.skipped) == ((0, 1), ())
    assert (len(priced.released), len(priced.moves)) == (1, 1)
    assert [(round(step.watts), step.moves) for step in priced.skipped] == [
        (15, len(free.moves) - 1)
    ]


def test_a_stage_switches_on_only_the_hosts_that_it_needs():
    problem = Problem([[10]] * 12 + [[40]] * 4, [[2]] * 60, np.repeat(range(12), 5))
    watts = Watts(idle=[150] * 12 + [200] * 4, fillable=range(12, 16))
    whole, stage = (solve(problem, watts=watts, budget=Budget(migrations=n)) for n in (None, 20))
    assert [(len(r.switched_on), len(r.released)) for r in (whole, stage)] == [(3, 12), (1, 4)]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"idle": [1, 2, 3]}, "idle must be 2 numbers"),
        ({"per_core": float("nan")}, "per_core must be"),
        ({"fillable": [0]}, "fillable must list empty hosts"),
        ({"already_on": [1]}, "include already_on"),
        ({"per_move": -1}, "per_move"),
    ],
)
def test_wrong_watts_are_refused_with_their_cause(wrong, cause):
    with pytest.raises(ValueError, match=cause):
        solve(Problem([[2]] * 2, [[1]], [0]), watts=dataclasses.replace(Watts(idle=1), **wrong))
