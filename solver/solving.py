"""`solve`: search every neighborhood, on all cores, and join their plans."""

import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from solver.best_fit import BestFit
from solver.bounds import Bounds
from solver.budget import fewest_moves, reachable, spend, within_budget
from solver.frontier import Draft, Frontier
from solver.moacs import FULL_PATIENCE_UP_TO, Moacs, effort
from solver.model.dependencies import link
from solver.model.neighborhood import split
from solver.model.problem import Budget, Params, Problem
from solver.model.result import Move, Result
from solver.paper import Acs, FellerAco, MoacsPaper

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_SOLVERS: dict[str, type[Frontier]] = {
    "moacs": Moacs,
    "moacs-paper": MoacsPaper,
    "acs": Acs,
    "feller-aco": FellerAco,
    "best-fit": BestFit,
}
SOLVERS = tuple(_SOLVERS)


def solve(
    problem: Problem,
    *,
    solver: str = "moacs",
    seed: int = 0,
    budget: Budget | None = None,
    params: Params | None = None,
    time_limit: float | None = None,
    stop: Callable[[], bool] | None = None,
    threads: int | None = None,
) -> Result:
    """Release the most hosts, with the fewest moves.

    The same seed gives the same plan on any number of threads, unless the search is
    ended by `time_limit` (seconds) or by `stop`, which is asked about 20 times a second.
    Then the best plan so far is returned.
    """
    if solver not in _SOLVERS:
        raise ValueError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
    if seed < 0:
        raise ValueError("the seed cannot be negative")
    kind, settings = _SOLVERS[solver], params or Params()
    with _Workers(threads, time_limit, stop) as workers:
        frontiers = workers.map(
            lambda hood: kind(
                hood, settings, np.random.default_rng([seed, int(hood.hosts[0])]), workers.halt
            ),
            split(problem),
        )
        whole = sum(effort(frontier.hood) for frontier in frontiers)
        for frontier in frontiers:
            frontier.patience = FULL_PATIENCE_UP_TO / max(whole, FULL_PATIENCE_UP_TO)

        def search(shares: list[tuple[Frontier, int]], part: float) -> None:
            largest_first = sorted(shares, key=lambda share: -len(share[0].hood.servers))
            workers.map(lambda share: share[0].search(share[1], part), largest_first)

        if budget is None or budget == Budget():
            shares = [(frontier, frontier.bounds.most_hosts) for frontier in frontiers]
            search(shares, 1.0)
            drafts = [frontier.best(most) for frontier, most in shares]
            bound = sum(most for _, most in shares)
        else:
            drafts, bound = spend(frontiers, budget, search)
        stopped = bool(workers.halt[0])
    moves = _join(frontiers, drafts)
    released = sorted({host for move in moves for host in move.serves})
    bounds = [frontier.bounds for frontier in frontiers]
    fewest = fewest_moves(bounds, len(released), len(moves))
    return Result(tuple(moves), tuple(released), bound, stopped, reachable(bounds, budget), fewest)


def bounds_of(
    problem: Problem, budget: Budget, hosts: int = 0, moves: int = 0
) -> tuple[int, int, int]:
    """With no search: `released_bound`, `reachable_bound`, and `moves_bound` for such a plan."""
    bounds = [Bounds(hood) for hood in split(problem)]
    most = reachable(bounds, budget)
    bound = most if budget == Budget() else within_budget(bounds, budget)
    return bound, most, fewest_moves(bounds, hosts, moves) if hosts else 0


def _join(frontiers: list[Frontier], drafts: list[Draft]) -> list[Move]:
    moves: list[Move] = []
    for frontier, draft in zip(frontiers, drafts, strict=True):
        hood, offset = frontier.hood, len(moves)
        hosts, servers = hood.hosts.tolist(), hood.servers.tolist()
        moves += [
            Move(
                servers[move.server],
                hosts[move.source],
                hosts[move.destination],
                tuple(offset + earlier for earlier in move.waits_for),
                tuple(hosts[host] for host in move.serves),
            )
            for move in link(hood, draft.steps)
        ]
    return moves


class _Workers:
    """Threads that search while the caller's thread watches the clock and takes signals."""

    def __init__(
        self, threads: int | None, time_limit: float | None, stop: Callable[[], bool] | None
    ) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.halt = np.zeros(1, np.bool_)
        self._pool = ThreadPoolExecutor(threads or cores, "solver")
        self._deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
        self._stop = stop or (lambda: False)

    def __enter__(self) -> "_Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self.halt[0] = True
        self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        futures = [self._pool.submit(function, item) for item in items]
        while True:
            self.halt[0] |= time.monotonic() >= self._deadline or self._stop()
            if not wait(futures, timeout=0.05).not_done:
                return [future.result() for future in futures]
