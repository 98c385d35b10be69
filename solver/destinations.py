"""Among plans with the same hosts and moves, find the best destinations.

In order: a host from which the server can return, the fewest watts for its load, an even load.
"""

import numpy as np

from solver.best_fit import BestFit
from solver.bounds import slack
from solver.frontier import Draft
from solver.kernels.compiled import random_state
from solver.kernels.settle import Costs, settle
from solver.model.neighborhood import Neighborhood
from solver.model.problem import Flags
from solver.model.watts import Meter

_NEXT_TO_GO = 1e-3  # watts, less than any real difference
_ONE_WAY, _UNWANTED = 1e4, 1e6  # watts, more than the load of any server costs


def settled(
    search: BestFit, meter: Meter, draft: Draft, allowed: Flags, unwanted: Flags | None = None
) -> Draft:
    """Servers of released hosts may change to `allowed` hosts, and leave `unwanted` if they can."""
    hood, layout = search.hood, search.hood.layout
    guests = layout.largest_first[draft.released[layout.home[layout.largest_first]]]
    if not len(guests):
        return draft
    of_host = _ONE_WAY * meter.one_way + (0 if unwanted is None else _UNWANTED * unwanted)
    of_host = of_host + _NEXT_TO_GO * (meter.leaving | _next_to_go(hood, allowed, meter.ebbing))
    # Spare capacity is of little use if it is spread so thinly that no large server fits.
    largest = layout.demand[layout.largest_first[0]] * hood.spare.any()
    costs = Costs(
        np.ascontiguousarray(of_host),
        meter.generation[layout.home],
        meter.per_core,
        meter.cores,
        meter.evens_out,
        largest,
    )
    hosts = search.rng.permutation(np.flatnonzero(allowed))
    settle(layout, search.packing, costs, random_state(search.rng), draft.where, guests, hosts)
    where = search.packing.where
    released = _with_the_needless(search, meter, draft.released, np.bincount(where) > 0)
    better = search.draft_of(where, released)
    return better if better and len(better.steps) <= len(draft.steps) else draft


def _next_to_go(hood: Neighborhood, allowed: Flags, count: int) -> Flags:
    """The emptiest hosts. A server that evened out their load would soon have to move again."""
    hosts = np.flatnonzero(allowed & hood.releasable & ~hood.vacant)
    found = np.zeros(len(allowed), np.bool_)
    found[hosts[np.argsort(hood.load[hosts] @ hood.layout.unit, kind="stable")[:count]]] = True
    return found


def _with_the_needless(search: BestFit, meter: Meter, released: Flags, filled: Flags) -> Flags:
    """A host that was kept, and has got no server, need not be on if the others have the spare."""
    hood, released = search.hood, released.copy()
    empty = hood.vacant & hood.releasable & ~released
    empty[: len(filled)] &= ~filled
    left = slack(hood) - hood.layout.capacity[released].sum(axis=0)
    for host in sorted(np.flatnonzero(empty), key=lambda h: (-meter.idle[h], hood.reluctance[h])):
        if (hood.layout.capacity[host] <= left).all():
            released[host], left = True, left - hood.layout.capacity[host]
    return released
