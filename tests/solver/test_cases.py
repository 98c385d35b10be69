import pytest

from solver import Budget, Group, Params, Problem, solve
from tests.solver.problems import optimum, random_problem
from tests.solver.test_properties import require_safe


def score(result):
    return len(result.released), len(result.moves)


def test_it_finds_the_optimum_of_nearly_every_tiny_cluster():
    tiny = [random_problem(seed, most_hosts=4, most_servers=6) for seed in range(200)]
    assert sum(score(solve(problem)) == optimum(problem) for problem in tiny) >= 196


def test_it_makes_room_on_hosts_that_stay_where_best_fit_releases_nothing():
    problem = Problem([[10]] * 3, [[5], [3], [3], [2], [4]], [0, 1, 1, 2, 2], releasable=[1, 0, 0])
    assert score(solve(problem, solver="best-fit")) == (0, 0)
    first, second = solve(problem).moves
    assert (first.serves, second.server, second.waits_for) == ((0,), 0, (0,))


def test_a_deadlock_gets_a_hop():
    problem = Problem([[6], [10], [10]], [[2], [6], [3], [5], [4]], [0, 1, 1, 2, 2])
    result = solve(problem)
    require_safe(problem, result)
    assert len({move.server for move in result.moves}) == len(result.moves) - 1


def test_it_releases_small_hosts_although_a_large_one_is_least_loaded():
    problem = Problem([[30], [10], [10], [10]], [[1], [7], [7], [7]], [0, 1, 2, 3])
    assert solve(problem).released == (1, 2, 3)


def test_a_budget_gets_its_own_best_plan_and_not_a_longer_one_cut_short():
    # Both small hosts can go, for six moves. With two, only the large host can.
    problem = Problem(
        [[8], [4], [4], [12]], [[3]] * 2 + [[1]] * 6 + [[8]], [0, 0, 1, 1, 1, 2, 2, 2, 3]
    )
    assert solve(problem).released == (1, 2)
    result = solve(problem, budget=Budget(migrations=3))
    assert (score(result), result.released_bound) == ((1, 3), 1)


@pytest.mark.parametrize(("memory", "mover"), [([1, 9], 0), ([9, 1], 1)])
def test_among_equal_plans_it_moves_less_memory(memory, mover):
    (move,) = solve(Problem([[10]] * 2, [[3], [3]], [0, 1], memory=memory)).moves
    assert move.server == mover


def test_max_server_per_host_sets_the_bound():
    problem = Problem([[10]] * 6, [[1]] * 6, range(6), groups=[Group(range(6), max_per_host=2)])
    result = solve(problem)
    assert (len(result.released), result.released_bound) == (3, 3)


def test_a_host_that_starts_over_capacity_takes_nothing_more():
    problem = Problem([[10, 10]] * 3, [[12, 1], [0, 1], [0, 1]], [0, 1, 2])
    assert [move.destination for move in solve(problem).moves] in ([1], [2])


@pytest.mark.parametrize("halt", [{"time_limit": 0}, {"stop": lambda: True}])
def test_a_search_that_is_ended_returns_a_safe_plan_and_says_so(halt):
    problem = random_problem(3, most_hosts=200, most_servers=600)
    result = solve(problem, params=Params(effort=1000), **halt)
    require_safe(problem, result)
    assert result.stopped
    assert result.released


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Problem([[1]], [[1, 1]], [0]), "demand has shape"),
        (lambda: Problem([[1]], [[0.5]], [0]), "whole numbers"),
        (lambda: Problem([[1]], [[1]], [1]), "outside 0..0"),
        (lambda: Budget(migrations=-1), "negative"),
        (lambda: Params(q0=2), "q0"),
        (lambda: solve(Problem([[1]], [[1]], [0]), solver="magic"), "choose from moacs"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
