"""`solve`: search every neighborhood, on all cores, and join their plans."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from solver.best_fit import BestFit
from solver.bounds import Bounds
from solver.budget import fewest_moves, reachable, spend, within_budget
from solver.frontier import Frontier
from solver.moacs import FULL_PATIENCE_UP_TO, Moacs, effort
from solver.model.dependencies import Link, link
from solver.model.neighborhood import Neighborhood, split
from solver.model.problem import Budget, Flags, Params, Problem
from solver.model.result import Move, Result
from solver.model.watts import Meter, Watts, meters
from solver.native import library
from solver.paper import Acs, FellerAco, MoacsPaper
from solver.power import Target, search_for, share_of_effort, skipped_by, target_of
from solver.stages import stages
from solver.workers import Workers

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
    watts: Watts | None = None,
) -> Result:
    """Release the most hosts, or with `watts` save the most power, with the fewest moves.

    The same seed gives the same plan on any number of threads, unless the search is
    ended by `time_limit` (seconds) or by `stop`, which is asked about 20 times a second.
    Then the best plan so far is returned. Neither ends a wait for the compiler; see `warm_up`.
    """
    _require_known(solver)
    if seed < 0:
        raise ValueError("the seed cannot be negative")
    if watts and solver != "moacs":
        raise ValueError(f"the solver {solver!r} only counts hosts, so it takes no watts")
    settings, budget = params or Params(), budget or Budget()
    with Workers(threads, time_limit, stop) as workers:

        def arguments(hood: Neighborhood) -> tuple[Params, np.random.Generator, Flags]:
            return settings, np.random.default_rng([seed, int(hood.hosts[0])]), workers.halt

        if watts:
            return _for_watts(problem, watts, budget, workers, arguments)
        kind = _SOLVERS[solver]
        frontiers = workers.map(lambda hood: kind(hood, *arguments(hood)), split(problem))
        return _for_hosts(frontiers, budget, workers)


def warm_up(
    solver: str = "moacs",
    *,
    announce: Callable[[], object] = lambda: None,
    stop: Callable[[], bool] = lambda: False,
) -> bool:
    """Load the kernels ahead of a timed search. If they have to be compiled, call `announce` first.

    Returns False, with the work unfinished, as soon as `stop` says so.
    """
    _require_known(solver)
    return library.load(announce, stop)


def _require_known(solver: str) -> None:
    if solver not in _SOLVERS:
        raise ValueError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")


def _for_hosts(frontiers: list[Frontier], budget: Budget, workers: Workers) -> Result:
    def search(shares: list[tuple[Frontier, int]], part: float) -> None:
        largest_first = sorted(shares, key=lambda share: -len(share[0].hood.servers))
        workers.map(lambda share: share[0].search(share[1], part), largest_first)

    _share_patience(frontiers)
    if budget == Budget():
        shares = [(frontier, frontier.bounds.most_hosts) for frontier in frontiers]
        search(shares, 1.0)
        drafts = [frontier.best(most) for frontier, most in shares]
        bound = sum(most for _, most in shares)
    else:
        drafts, bound = spend(frontiers, budget, search)
    stopped = bool(workers.halt[0])
    moves = _join((f.hood, link(f.hood, d.steps)) for f, d in zip(frontiers, drafts, strict=True))
    released = sorted({host for move in moves for host in move.serves})
    bounds = [frontier.bounds for frontier in frontiers]
    fewest = fewest_moves(bounds, len(released), len(moves))
    return Result(tuple(moves), tuple(released), bound, stopped, reachable(bounds, budget), fewest)


def _for_watts(
    problem: Problem,
    watts: Watts,
    budget: Budget,
    workers: Workers,
    arguments: Callable[[Neighborhood], tuple[Params, np.random.Generator, Flags]],
) -> Result:
    watts.arrays(problem)
    hoods = list(split(problem, watts.fillable))
    parts = list(zip(hoods, meters(problem, watts, hoods), strict=True))
    parts.sort(key=lambda part: -len(part[0].servers))

    def prepare(part: tuple[Neighborhood, Meter]) -> tuple[Moacs, Meter]:
        hood, meter = part
        return search_for(hood, meter, *arguments(hood)), meter

    searches = workers.map(prepare, parts)
    _share_patience([search for search, _ in searches])
    share = share_of_effort((search for search, _ in searches), budget)
    targets = workers.map(lambda part: target_of(part[0], part[1], share), searches)
    targets.sort(key=lambda target: target.search.hood.hosts[0])
    stopped, cut = bool(workers.halt[0]), stages(targets, budget)
    moves = _join((t.search.hood, stage.moves) for t, stage in zip(targets, cut, strict=True))
    on, off = _switched(targets, [stage.off for stage in cut])
    on_in_the_end, off_in_the_end = _switched(targets, [t.draft.released for t in targets])
    served = {host for move in moves for host in move.serves}
    bounds = [_of_emptying(t.search.hood, t.search.bounds) for t in targets]
    most, in_all, fewest = _figures(bounds, budget, len(served & off), len(moves))
    return Result(
        tuple(moves),
        tuple(sorted(served & off)),
        most,
        stopped,
        in_all,
        fewest,
        switched_on=tuple(sorted(on)),
        switched_off=tuple(sorted(off - served)),
        begun=tuple(sorted(served - off)),
        postponed=tuple(sorted(off_in_the_end - off)),
        awaited=tuple(sorted(on_in_the_end - on)),
        skipped=tuple(filter(None, map(skipped_by, targets))),
    )


def _switched(targets: list[Target], ends: list[Flags]) -> tuple[set[int], set[int]]:
    """The hosts that go on and those that go off, if `ends` are off afterwards."""
    on, off = set[int](), set[int]()
    for target, is_off in zip(targets, ends, strict=True):
        hosts, was_off = target.search.hood.hosts, target.meter.is_off
        on.update(hosts[was_off & ~is_off].tolist())
        off.update(hosts[is_off & ~was_off].tolist())
    return on, off


def _share_patience(frontiers: Sequence[Frontier]) -> None:
    whole = sum(effort(frontier.hood) for frontier in frontiers)
    for frontier in frontiers:
        frontier.patience = FULL_PATIENCE_UP_TO / max(whole, FULL_PATIENCE_UP_TO)


def bounds_of(
    problem: Problem, budget: Budget, hosts: int = 0, moves: int = 0, fillable: Sequence[int] = ()
) -> tuple[int, int, int]:
    """With no search: `released_bound`, `reachable_bound`, and `moves_bound` for such a plan."""
    return _figures(list(map(_of_emptying, split(problem, fillable))), budget, hosts, moves)


def _of_emptying(hood: Neighborhood, known: Bounds | None = None) -> Bounds:
    """The bounds on hosts that have servers now. They suppose that all vacant hosts are on."""
    if known and not hood.vacant.any():
        return known
    return Bounds(replace(hood, releasable=hood.releasable & ~hood.vacant))


def _figures(bounds: list[Bounds], budget: Budget, hosts: int, moves: int) -> tuple[int, int, int]:
    most = reachable(bounds, budget)
    bound = most if budget == Budget() else within_budget(bounds, budget)
    return bound, most, fewest_moves(bounds, hosts, moves) if hosts else 0


def _join(plans: Iterable[tuple[Neighborhood, list[Link]]]) -> list[Move]:
    moves: list[Move] = []
    for hood, own in plans:
        hosts, servers, offset = hood.hosts.tolist(), hood.servers.tolist(), len(moves)
        moves += [
            Move(
                servers[server],
                hosts[source],
                hosts[destination],
                waits_for and tuple([offset + earlier for earlier in waits_for]),
                tuple(map(hosts.__getitem__, serves)),
            )
            for server, source, destination, waits_for, serves in own
        ]
    return moves
