"""Local search for one set of released hosts: first fit the servers, then move fewer.

Hosts may be overloaded on the way. Each host and dimension has a weight that grows
while it stays overloaded and fades otherwise, which pushes overload around until it
meets a gap. Moving a server off a host that stays has a price. The price falls until
everything fits, so the moves that make the most room are bought first. From then on it
rises whenever the plan is no shorter than the best one.
"""

from typing import NamedTuple

import numpy as np

from solver.kernels.compiled import Random, below, helper, kernel, uniform
from solver.kernels.exchange import MOST_PARTNERS, NONE, Exchanges, exchange
from solver.kernels.packing import Packing, list_open
from solver.model.neighborhood import Layout
from solver.model.problem import Flags, Floats, FloatTable, Ints

# Results change little when any one of these is halved or doubled.
FIRST_PRICE = 0.3  # of a move, in hosts' worth of overload
_PRICE_FALL = 9.0  # e-foldings over the work allowed for fitting
_PRICE_STEP = 0.6  # e-foldings in one exchange for each host
_MENDING = 0.7  # the share of exchanges that start from an overloaded host
_GUESTS_ONLY = 0.5  # the share that look only at servers which are moving anyway
_BUMP = 0.3
_FADE = 0.05
_AMBITION = 0.02  # how far below the best plan to aim, as a share of its extra moves


class Search(NamedTuple):
    weight: FloatTable
    open_hosts: Ints
    overloaded: Ints
    place_of: Ints  # a host's place in `overloaded`, or NONE
    best: Ints  # the best placement that fits


def new_search(layout: Layout) -> Search:
    hosts = len(layout.capacity)
    return Search(
        weight=np.zeros(layout.capacity.shape),
        open_hosts=np.zeros(hosts, np.int64),
        overloaded=np.zeros(hosts, np.int64),
        place_of=np.zeros(hosts, np.int64),
        best=np.zeros_like(layout.home),
    )


@kernel
def improve(
    layout: Layout,
    packing: Packing,
    exchanges: Exchanges,
    search: Search,
    random: Random,
    is_open: Flags,
    halt: Flags,
    to_fit: int,
    to_shorten: int,
    enough: int,
    price: float,
) -> tuple[int, int, float]:
    """Search from `packing`, and leave the best placement that fits in `search.best`.

    Gives up after `to_fit` work without a fit; otherwise goes on for `to_shorten`, or until
    only `enough` servers are away from home. Returns the number away (or NONE), the work
    done, and the price at which the best placement was found.
    """
    hosts = list_open(is_open, search.open_hosts)
    troubled = 0
    for host in range(len(is_open)):
        search.place_of[host] = NONE
        troubled = _track(packing, search, host, troubled)
        for d in range(len(layout.unit)):
            search.weight[host, d] = layout.unit[d]
    away = _count_away(layout, packing)
    best, work, limit, good_price = NONE, 0, to_fit, price
    target = bumps = 0
    while True:
        if troubled == 0 and (best == NONE or away < best):
            if best == NONE:
                limit = work + to_shorten
            best, good_price = away, price
            target = best - 1 - int(_AMBITION * (best - enough) * (limit - work) / (to_shorten + 1))
            for server in range(len(search.best)):
                search.best[server] = packing.where[server]
            work += len(search.best) // 8
        if work >= limit or halt[0] or hosts < 2 or NONE < best <= enough:
            return best, work, good_price

        mending = troubled > 0 and (away <= enough or uniform(random) < _MENDING)
        if mending:
            host = search.overloaded[below(random, troubled)]
        else:
            host = search.open_hosts[below(random, hosts)]
        partners = _pick_partners(layout, packing, exchanges, search, random, is_open, host, hosts)
        guests_only = uniform(random) < _GUESTS_ONLY
        partner, change, spent = exchange(
            layout, packing, exchanges, search.weight, random, host, partners, price, guests_only
        )
        work += spent
        away += change
        if partner != NONE:
            troubled = _track(packing, search, host, troubled)
            troubled = _track(packing, search, partner, troubled)
        elif mending:
            bumps += 1
            _reweigh(layout, packing, search.weight, host, bumps % hosts == 0)
        if best == NONE:
            price *= 1 - _PRICE_FALL * spent / to_fit
        elif away > target:
            price = min(price * (1 + _PRICE_STEP / hosts), 100.0)
        else:
            price = max(price * (1 - _PRICE_STEP / hosts), 1e-7)


@helper
def _reweigh(layout: Layout, packing: Packing, weight: Floats, host: int, fade: bool) -> None:
    for d in range(len(layout.unit)):
        if packing.excess[host, d] > 0:
            weight[host, d] += _BUMP * layout.unit[d]
        for other in range(len(weight) if fade else 0):
            weight[other, d] += _FADE * (layout.unit[d] - weight[other, d])


@helper
def _track(packing: Packing, search: Search, host: int, troubled: int) -> int:
    """Keep the list of overloaded hosts true for one host, and return its new length."""
    over = False
    for d in range(packing.excess.shape[1]):
        over |= packing.excess[host, d] > 0
    place = search.place_of[host]
    if over and place == NONE:
        search.overloaded[troubled], search.place_of[host] = host, troubled
        return troubled + 1
    if not over and place != NONE:
        last = search.overloaded[troubled - 1]
        search.overloaded[place], search.place_of[last] = last, place
        search.place_of[host] = NONE
        return troubled - 1
    return troubled


@helper
def _count_away(layout: Layout, packing: Packing) -> int:
    away = 0
    for server in range(len(layout.home)):
        if layout.kind[server] < 0 and packing.where[server] != layout.home[server]:
            away += 1
    for host in range(len(packing.held)):
        for kind in range(packing.surplus.shape[1]):
            away += max(packing.surplus[host, kind], 0)
    return away


@helper
def _pick_partners(
    layout: Layout,
    packing: Packing,
    exchanges: Exchanges,
    search: Search,
    random: Random,
    is_open: Flags,
    host: int,
    hosts: int,
) -> int:
    """The candidate list: the home of one of the host's guests, then hosts at random."""
    count = 0
    if packing.held[host]:
        for _ in range(4):
            home = layout.home[packing.slots[host, below(random, packing.held[host])]]
            if home != host and is_open[home]:
                exchanges.partners[0], count = home, 1
                break
    place = below(random, hosts)
    stride = 1 + below(random, hosts - 1) if hosts > MOST_PARTNERS else 1
    for _ in range(min(hosts, MOST_PARTNERS - 1)):
        place += stride
        if place >= hosts:
            place -= hosts
        if search.open_hosts[place] != host:
            exchanges.partners[count] = search.open_hosts[place]
            count += 1
    return count
