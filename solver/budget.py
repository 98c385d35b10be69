"""Share one budget among neighborhoods, each of which is searched for its own share."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from solver.bounds import Bounds
from solver.frontier import Draft, Frontier
from solver.model.problem import Budget, Floats

_ROUNDS = 12
_LATER_EFFORT = 0.2

SearchAll = Callable[[list[tuple[Frontier, int]], float], None]


def spend(
    frontiers: Sequence[Frontier], budget: Budget, search: SearchAll
) -> tuple[list[Draft], int]:
    """The best plans that fit the budget together, and a bound on the hosts they release.

    Each round shares the budget by estimated cost, and searches the shares that are new.
    What it finds corrects the estimates, until the best share-out is one already in hand.
    """
    most_hosts, most_moves = _limit(budget.hosts), _limit(budget.migrations)
    floors = [frontier.bounds.floors(most_hosts, most_moves) for frontier in frontiers]
    searched: list[set[int]] = [{0} for _ in frontiers]
    for turn in range(_ROUNDS):
        for caution in (1.0, 0.5, 0.0):
            estimates = [
                _estimate(*own, caution) for own in zip(frontiers, floors, searched, strict=True)
            ]
            shares = _share_out(estimates, budget)
            if new := [(i, hosts) for i, hosts in enumerate(shares) if hosts not in searched[i]]:
                break
        else:
            break
        search([(frontiers[i], hosts) for i, hosts in new], _LATER_EFFORT if turn else 1.0)
        for i, hosts in new:
            searched[i].add(hosts)
            searched[i].add(frontiers[i].best(hosts).hosts)
    found = [{hosts: draft.move_cost for hosts, draft in f.drafts.items()} for f in frontiers]
    drafts = [
        f.drafts[hosts] for f, hosts in zip(frontiers, _share_out(found, budget), strict=True)
    ]
    return drafts, _bound(floors, budget)


def within_budget(bounds: Sequence[Bounds], budget: Budget) -> int:
    """A bound on the hosts that one plan can release."""
    limits = _limit(budget.hosts), _limit(budget.migrations)
    return _bound([own.floors(*limits) for own in bounds], budget)


def reachable(bounds: Sequence[Bounds], budget: Budget | None) -> int:
    """A bound on the hosts that one plan after another can release, each with this budget."""
    if not budget or budget.migrations_per_host is None:
        return sum(own.most_hosts for own in bounds)
    return within_budget(bounds, Budget(migrations_per_host=budget.migrations_per_host))


def fewest_moves(bounds: Sequence[Bounds], hosts: int, moves: int) -> int:
    """No plan releases this many hosts in fewer, however it shares them out. One takes `moves`."""
    if hosts == sum(own.most_hosts for own in bounds):
        return int(sum(own.fewest_moves(own.most_hosts) for own in bounds))
    tables = [dict(enumerate(own.floors(hosts, moves).tolist())) for own in bounds]
    shares = _share_out(tables, Budget(hosts=hosts))
    return int(sum(table[share] for table, share in zip(tables, shares, strict=True)))


def _bound(floors: Sequence[Floats], budget: Budget) -> int:
    return sum(_share_out([dict(enumerate(floor.tolist())) for floor in floors], budget))


def _limit(limit: float | None) -> float:
    return math.inf if limit is None else limit


def _estimate(
    frontier: Frontier, floors: Floats, searched: set[int], caution: float
) -> dict[int, float]:
    """The likely moves for each number of hosts: the floor, plus what nearby searches needed.

    With no caution, a count is hoped to need no more extra moves than the last one below it.
    """
    known = sorted(hosts for hosts in searched if hosts in frontier.drafts)
    reach = min(searched - set(known), default=len(floors))
    excess = [len(frontier.drafts[hosts].steps) - floors[hosts] for hosts in known]
    counts = np.arange(len(floors))
    hoped = np.array(excess)[np.searchsorted(known, counts, "right") - 1]
    curve = np.floor(floors + hoped + caution * (np.interp(counts, known, excess) - hoped))
    return dict(enumerate(curve[:reach].tolist())) | {
        h: frontier.drafts[h].move_cost for h in known
    }


def _share_out(costs: Sequence[Mapping[int, float]], budget: Budget) -> list[int]:
    """Pick hosts from each table of {hosts: cost}: the most in all, then the least cost."""
    cheapest = np.zeros(1)
    picks = []
    for table in costs:
        size = int(min(len(cheapest) + max(table), _limit(budget.hosts) + 1))
        merged, pick = np.full(size, np.inf), np.zeros(size, np.int32)
        for hosts, move_cost in table.items():
            option = cheapest[: max(size - hosts, 0)] + move_cost
            better = np.flatnonzero(option < merged[hosts : hosts + len(option)])
            merged[hosts + better], pick[hosts + better] = option[better], hosts
        cheapest = merged
        picks.append(pick)
    moves = np.floor(cheapest)
    allowed = np.isfinite(moves) & (moves <= _limit(budget.migrations))
    if budget.migrations_per_host is not None:
        allowed[1:] &= moves[1:] <= budget.migrations_per_host * np.arange(1, len(moves))
    total = int(np.flatnonzero(allowed)[-1])
    shares = []
    for pick in reversed(picks):
        shares.append(int(pick[total]))
        total -= shares[-1]
    return shares[::-1]
