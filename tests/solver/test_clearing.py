"""`clear` on tiny problems, against a search of every sequence of moves."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from solver import Group, Problem
from solver.clearing import search
from solver.clearing.search import clear
from solver.clearing.task import Cleared, Space, Task
from tests.solver.problems import may_move


def tight_task(seed):
    rng = np.random.default_rng(seed)
    hosts = int(rng.integers(3, 5))
    capacity = rng.integers(10, 15, (hosts, int(rng.integers(1, 3))))
    load, demand, home = np.zeros_like(capacity), [], []
    while len(home) < 7 and rng.random() < 0.98:
        size, host = rng.integers(1, 8, capacity.shape[1]), rng.integers(hosts) * bool(home)
        if (load[host] + size <= capacity[host]).all():
            load[host] += size
            demand.append(size)
            home.append(host)
    if not home:
        return tight_task(seed + 1)
    is_drain = rng.random() < 0.5
    problem = Problem(
        capacity,
        demand,
        home,
        accepts=np.arange(hosts) >= is_drain,
        groups=[Group(list({h: s for s, h in enumerate(home)}.values()))] * (rng.random() < 0.3),
    )
    if is_drain:
        return Task(problem, problem.home == 0)
    space = Space(
        rng.integers(5, 11, capacity.shape[1]), int(rng.integers(1, 3)), np.full(hosts, 9)
    )
    return Task(problem, np.zeros(len(home), bool), space)


def is_done(task, where):
    problem, space = task.problem, task.space
    if not space:
        return not (where == 0).any()
    free = [c - problem.demand[where == h].sum(axis=0) for h, c in enumerate(problem.capacity)]
    return sum((each // space.size).min() for each in free) >= space.count


def fewest(task):
    """If each server moves at most once."""
    problem = task.problem
    level, moves = {tuple(problem.home)}, 0
    while level:
        if any(is_done(task, np.array(where)) for where in level):
            return moves
        level = {
            (*where[:server], host, *where[server + 1 :])
            for where in level
            for server in np.flatnonzero(np.array(where) == problem.home)
            for host in range(len(problem.capacity))
            if may_move(problem, np.array(where), server, host)
        }
        moves += 1
    return None


@settings(max_examples=60)
@given(st.integers(0, 10**9).map(tight_task))
def test_each_move_is_safe_and_the_plan_is_as_short_as_a_full_search_finds(task):
    result, where, best = clear(task), task.problem.home.copy(), fewest(task)
    for server, host in result.moves:
        assert may_move(task.problem, where, server, host)
        where[server] = host
    assert result.is_complete == is_done(task, where) == (best is not None)
    assert not (result.is_impossible and result.is_complete)
    assert best is None or len(result.moves) <= best + 1


def test_it_proves_that_servers_do_not_fit_and_still_moves_those_that_do():
    problem = Problem([[10], [10]], [[6], [2], [5]], [0, 0, 1], accepts=[False, True])
    result = clear(Task(problem, problem.home == 0))
    assert (result.moves, result.is_complete, result.is_impossible) == (((1, 1),), False, True)


def test_a_swap_that_has_no_safe_order_is_neither_returned_nor_called_impossible():
    """The server fits only after the other two hosts swap a 5 and a 4, which they cannot."""
    sizes, home = [[2], [5], [4], [4], [5]], [0, 1, 1, 2, 2]
    problem = Problem([[10]] * 3, sizes, home, accepts=[False, True, True])
    result = clear(Task(problem, problem.home == 0))
    assert (result.moves, result.is_complete, result.is_impossible) == ((), False, False)


def test_members_of_groups_move_aside_if_no_other_server_can():
    """With this many members, the first attempt leaves them out."""
    hosts = 24
    sizes = [[4]] + [size for _ in range(1, hosts) for size in ([2], [9], [9], [9])]
    home = [0] + [host for host in range(1, hosts) for _ in range(4)]
    groups = [Group([server]) for server in range(1, len(home), 4)]
    problem = Problem([[31]] * hosts, sizes, home, accepts=np.arange(hosts) > 0, groups=groups)
    result = clear(Task(problem, problem.home == 0))
    assert (result.is_complete, len(result.moves)) == (True, 2)


def test_space_that_is_not_found_at_once_in_time_is_made_in_steps(monkeypatch):
    problem = Problem([[10]] * 6, [[4]] * 6, range(6))
    task, at_once = (
        Task(problem, np.zeros(6, bool), Space(np.array([9]), 3, np.ones(6, int))),
        search._at_once,
    )
    monkeypatch.setattr(
        search, "_at_once", lambda t, *rest: Cleared((), False) if t is task else at_once(t, *rest)
    )
    result, where = clear(task), problem.home.copy()
    for server, host in result.moves:
        assert may_move(problem, where, server, host)
        where[server] = host
    assert (result.is_complete, is_done(task, where), len(result.moves)) == (True, True, 3)
