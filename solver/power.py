"""The objective of the fewest watts, in one neighborhood: search, and apply the price of a move."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from solver.destinations import settled
from solver.frontier import Draft
from solver.mixed import MixedMoacs
from solver.moacs import Moacs
from solver.model.neighborhood import Neighborhood
from solver.model.problem import Budget, Flags, Params
from solver.model.result import Skipped
from solver.model.watts import Meter

_SMALLER_PLANS = 6
_THEIR_EFFORT = 0.2
_SHORT_WAY, _LEAST_EFFORT = 500, 0.02  # moves, and a share


@dataclass(frozen=True)
class Target:
    """Where a neighborhood should end, with no budget."""

    search: Moacs
    meter: Meter
    draft: Draft
    skipped: Draft | None = None  # saves more, but too little for its further moves


def search_for(
    hood: Neighborhood, meter: Meter, params: Params, rng: np.random.Generator, halt: Flags
) -> Moacs:
    """Where all hosts consume the same, the fewest watts are the fewest hosts."""
    if len(set(meter.idle[hood.releasable].tolist())) > 1 or np.ptp(meter.per_core[hood.occupied]):
        return MixedMoacs(hood, params, rng, halt, meter)
    return Moacs(hood, params, rng, halt)


def share_of_effort(searches: Iterable[Moacs], budget: Budget) -> float:
    """A target that is many stages away need not be exact yet."""
    moves = sum(each.bounds.fewest_moves(each.bounds.most_hosts) for each in searches)
    if budget.migrations is None or moves <= _SHORT_WAY:
        return 1.0
    return min(max(budget.migrations / moves, _LEAST_EFFORT), 1.0)


def target_of(search: Moacs, meter: Meter, share: float) -> Target:
    unchanged = Draft(meter.home, [], meter.is_off, int(meter.is_off.sum()), 0.0)
    search.search(search.bounds.most_hosts, share)
    if isinstance(search, MixedMoacs):
        drafts = [unchanged, *search.found]
    else:
        _try_fewer_hosts(search, meter, share)
        drafts = [unchanged, *search.drafts.values()]
    best = max(drafts, key=lambda draft: round(draft.worth(meter, meter.tariff), 6))
    most = max([best, *drafts], key=lambda draft: round(meter.saving(draft.released, draft.where)))
    skipped = (
        most
        if most is not best and (most.released & ~best.released & ~meter.is_off).any()
        else None
    )
    if not isinstance(search, MixedMoacs):
        best = settled(search, meter, best, search.hood.occupied & ~best.released)
    return Target(search, meter, best, skipped)


def skipped_by(target: Target) -> Skipped | None:
    if not (more := target.skipped):
        return None
    hood, meter, draft = target.search.hood, target.meter, target.draft
    return Skipped(
        tuple(hood.hosts[more.released & ~draft.released & ~meter.is_off].tolist()),
        meter.saving(more.released, more.where) - meter.saving(draft.released, draft.where),
        len(more.steps) - len(draft.steps),
    )


def _try_fewer_hosts(search: Moacs, meter: Meter, share: float) -> None:
    """The last hosts need the most moves. Search the smaller counts that could be worth more."""
    watts, best = meter.idle[search.hood.releasable].max(initial=0), search.best(len(meter.idle))
    hosts, off = best.hosts, int(meter.is_off.sum())
    if (
        not hosts
        or meter.per_move * (len(best.steps) - search.bounds.fewest_moves(hosts - 1)) <= watts
    ):
        return
    floors = search.bounds.floors(hosts, np.inf)
    hoped = watts * (np.arange(len(floors)) - off) - meter.tariff * floors
    for turn in range(_SMALLER_PLANS):
        highest = hosts - 2 ** max(turn - 1, 0)
        reached = max(0, *(draft.worth(meter, meter.tariff) for draft in search.drafts.values()))
        if highest < 1 or hoped[hosts := int(hoped[: highest + 1].argmax())] <= reached:
            return
        search.search(hosts, share * _THEIR_EFFORT)
