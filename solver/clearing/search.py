"""Try the quick programs first, and the slower ones only if those find nothing."""

import copy
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from solver.clearing.kinds import Kinds
from solver.clearing.program import Program
from solver.clearing.task import Cleared, Space, Task

_SECONDS = 30  # for all attempts together
_QUICK_SECONDS = 2
_STEPS = 3
_MOST_TURNS = 6
_RANDOM_ORDERS = 30


def clear(task: Task, stop: Callable[[], bool] = lambda: False) -> Cleared:
    """If the task cannot be completed, as many of the leaving servers as possible still move."""
    result = _at_once(task, _SECONDS, stop)
    if result.is_complete or result.is_impossible or not task.space or stop():
        return result
    return _in_steps(task, task.space, stop)


def _in_steps(task: Task, space: Space, stop: Callable[[], bool]) -> Cleared:
    """Space for a few more servers at a time is easier to find, but can cost more moves."""
    problem, moves = task.problem, list[tuple[int, int]]()
    fitting = int(Kinds(task).fitting.sum())
    counts = np.unique(np.ceil(np.linspace(fitting, space.count, _STEPS + 1)[1:]))
    if len(counts) == 1:
        return Cleared((), is_complete=False)
    for count in counts:
        part = Task(problem, task.leaving, replace(space, count=int(count)))
        if not (step := _at_once(part, _SECONDS / _STEPS, stop)).is_complete:
            return Cleared((), is_complete=False)
        moves += step.moves
        problem = copy.copy(problem)
        problem.home, problem.movable = problem.home.copy(), problem.movable.copy()
        for server, host in step.moves:
            problem.home[server], problem.movable[server] = host, False
    return Cleared(tuple(moves), is_complete=True)


def _at_once(task: Task, seconds: float, stop: Callable[[], bool]) -> Cleared:
    kinds, until = Kinds(task), time.monotonic() + seconds
    is_impossible = False
    for each, turns in _attempts(kinds):
        program = Program(each, turns, is_partial=False)
        found = program.solve(max(until - time.monotonic(), 0), stop)
        if found is not None and (moves := _in_a_safe_order(kinds, found)) is not None:
            if each is not kinds and time.monotonic() < until - seconds + _QUICK_SECONDS:
                # The servers that were left out may save a few moves.
                found = Program(kinds, _by_size(kinds), is_partial=False).solve(
                    _QUICK_SECONDS, stop
                )
                moves = min(moves, _in_a_safe_order(kinds, found or []) or moves, key=len)
            return Cleared(moves, is_complete=True)
        is_impossible = turns is None and program.is_infeasible
        if is_impossible or stop() or time.monotonic() > until:
            break
    moves = None
    if task.leaving.any() and not stop():
        found = Program(kinds, _by_size(kinds), is_partial=True).solve(_SECONDS, stop)
        moves = _in_a_safe_order(kinds, found or [])
    is_complete = moves and task.leaving[[s for s, _ in moves]].sum() == task.leaving.sum()
    return Cleared(moves or (), bool(is_complete), is_impossible and kinds.is_whole)


def _attempts(kinds: Kinds) -> Iterator[tuple[Kinds, list[int] | None]]:
    """Usually small servers make space for larger ones. Seldom is it the other way round."""
    if lean := kinds.lean():
        yield lean, _by_size(lean)
    yield kinds, (turns := _by_size(kinds))
    yield kinds, None
    yield kinds, [turn if turn == _MOST_TURNS else _MOST_TURNS - 1 - turn for turn in turns]
    rng = np.random.default_rng(0)
    for _ in range(_RANDOM_ORDERS if kinds.is_tiny else 0):
        ranks = zip(rng.permutation(len(turns)).tolist(), kinds.all, strict=True)
        yield kinds, [len(turns) if kind.is_leaving else rank for rank, kind in ranks]


def _by_size(kinds: Kinds) -> list[int]:
    """Leaving servers come last, because the space that they leave is of no use."""
    scarcity = 1 / np.maximum(kinds.free[kinds.hosts].clip(0).sum(axis=0), 1)
    sizes = [float((kind.demand * scarcity).max()) for kind in kinds.all]
    steps = np.unique([size for size, k in zip(sizes, kinds.all, strict=True) if not k.is_leaving])
    return [
        _MOST_TURNS
        if kind.is_leaving
        else int(steps.searchsorted(size)) * _MOST_TURNS // len(steps)
        for size, kind in zip(sizes, kinds.all, strict=True)
    ]


def _in_a_safe_order(
    kinds: Kinds, moves: list[tuple[int, int]]
) -> tuple[tuple[int, int], ...] | None:
    """None if the moves wait for each other. The order stays as it is if it is safe."""
    problem, free = kinds.task.problem, kinds.free.copy()
    where = problem.home.copy()

    def fits(server: int, host: int) -> bool:
        groups = (problem.groups[number] for number in kinds.groups_of.get(server, ()))
        return bool((problem.demand[server] <= free[host]).all()) and all(
            (where[list(set(group.members))] == host).sum() < group.max_per_host for group in groups
        )

    done, left = [], [(server, host) for server, host in moves if host != where[server]]
    while left:
        if not (move := next((move for move in left if fits(*move)), None)):
            return None
        server, host = move
        free[where[server]] += problem.demand[server]
        free[host] -= problem.demand[server]
        where[server] = host
        left.remove(move)
        done.append(move)
    return tuple(done)
