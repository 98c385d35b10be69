"""One step of local search: the best exchange of servers between a host and a few others.

Each side gives a subset of no, one or two servers, which covers shifts and swaps. An
exchange is scored by the weighted overload that it leaves, plus a price for each server
that ends away from home. Offers lie in flat float32 rows, so that the processor scores
many at once; the loads themselves stay exact.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from solver.kernels.compiled import Random, below, helper, plain
from solver.kernels.packing import Packing, lift, permitted, put
from solver.model.neighborhood import MOST_KINDS, Layout
from solver.model.problem import Floats, Ints, IntTable

Singles = NDArray[np.float32]
SingleTable = Annotated[Singles, 2]

NONE = -1
MOST_PARTNERS = 24
_ENOUGH_OFFERS = 96
_MOST_SINGLES = 24
_MOST_PAIRS = 8
_WIDTH = _ENOUGH_OFFERS + 2 * (_MOST_SINGLES + _MOST_PAIRS + 1) + 16
_FORBIDDEN = 1e30


class Exchanges(NamedTuple):
    subsets: IntTable  # [offer, 2]: the host's own first, then its partners'
    partners: Ints
    starts: Ints  # where each partner's offers begin
    seen: Ints  # the last listing that met each kind; the final entry counts listings
    size: SingleTable  # [dimension, offer]
    excess: SingleTable  # the partner's, without the subset
    weight: SingleTable
    base: Singles
    score: Singles
    best: Singles
    best_with: NDArray[np.int32]


def new_exchanges(dimensions: int) -> Exchanges:
    return Exchanges(
        subsets=np.zeros((_WIDTH, 2), np.int64),
        partners=np.zeros(MOST_PARTNERS, np.int64),
        starts=np.zeros(MOST_PARTNERS + 1, np.int64),
        seen=np.zeros(MOST_KINDS + 1, np.int64),
        size=np.zeros((dimensions, _WIDTH), np.float32),
        excess=np.zeros((dimensions, _WIDTH), np.float32),
        weight=np.zeros((dimensions, _WIDTH), np.float32),
        base=np.zeros(_WIDTH, np.float32),
        score=np.zeros(_WIDTH, np.float32),
        best=np.zeros(_WIDTH, np.float32),
        best_with=np.zeros(_WIDTH, np.int32),
    )


@helper
def penalty(packing: Packing, weight: Floats, host: int) -> float:
    total = 0.0
    for d in range(weight.shape[1]):
        total += weight[host, d] * max(packing.excess[host, d], 0)
    return total


@helper
def at_home(layout: Layout, packing: Packing, server: int, host: int, ahead: int) -> int:
    """1 if the host would count this server as its own after `ahead` more of its kind."""
    kind = layout.kind[server]
    if kind < 0:
        return 1 if layout.home[server] == host else 0
    return 1 if packing.surplus[host, kind] + ahead <= 0 else 0


@helper
def _natives(
    layout: Layout, packing: Packing, exchanges: Exchanges, offer: int, host: int, arriving: int
) -> int:
    """How many of a subset are at home on a host that they leave (0) or arrive at (1)."""
    first, second = exchanges.subsets[offer, 0], exchanges.subsets[offer, 1]
    if first == NONE:
        return 0
    count = at_home(layout, packing, first, host, arriving)
    if second != NONE:
        twin = 1 if layout.kind[first] == layout.kind[second] else 0
        count += at_home(layout, packing, second, host, arriving + twin * (2 * arriving - 1))
    return count


@helper
def _barred(layout: Layout, packing: Packing, exchanges: Exchanges, offer: int, host: int) -> bool:
    barred = False
    for side in range(2):
        server = exchanges.subsets[offer, side]
        if server != NONE:
            barred |= not permitted(layout, packing, server, host)
    return barred


@helper
def _list_subsets(
    layout: Layout,
    packing: Packing,
    exchanges: Exchanges,
    random: Random,
    host: int,
    end: int,
    guests_only: bool,
) -> int:
    """Add the empty subset, a sample of distinct servers, and some pairs of those."""
    exchanges.subsets[end, 0] = exchanges.subsets[end, 1] = NONE
    start = end = end + 1
    exchanges.seen[MOST_KINDS] += 1
    count = packing.held[host]
    slot = below(random, count)
    for _ in range(min(count, 4 * _MOST_SINGLES)):
        slot = slot + 1 if slot + 1 < count else 0
        server = plain(packing.slots[host, slot])
        if guests_only and at_home(layout, packing, server, host, plain(0)):
            continue
        kind = layout.kind[server]
        if kind >= 0:
            if exchanges.seen[kind] == exchanges.seen[MOST_KINDS]:
                continue
            exchanges.seen[kind] = exchanges.seen[MOST_KINDS]
        exchanges.subsets[end, 0], exchanges.subsets[end, 1] = server, NONE
        end += 1
        if end - start == _MOST_SINGLES:
            break
    singles = end - start
    for _ in range(min(singles // 2, _MOST_PAIRS)):
        first = exchanges.subsets[start + below(random, singles), 0]
        second = exchanges.subsets[start + below(random, singles), 0]
        # `permitted` looks at one server, so two that may share a group cannot go together.
        if first != second and layout.groups_from[first] == layout.groups_from[first + 1]:
            exchanges.subsets[end, 0], exchanges.subsets[end, 1] = first, second
            end += 1
    for offer in range(start - 1, end):
        first, second = exchanges.subsets[offer, 0], exchanges.subsets[offer, 1]
        for d in range(len(layout.unit)):
            size = 0 if first == NONE else layout.demand[first, d]
            exchanges.size[d, offer] = size if second == NONE else size + layout.demand[second, d]
    return end


@helper
def exchange(
    layout: Layout,
    packing: Packing,
    exchanges: Exchanges,
    weight: Floats,
    random: Random,
    host: int,
    partner_count: int,
    price: float,
    guests_only: bool,
) -> tuple[int, int, int]:
    """Make the best exchange between the host and `exchanges.partners`, if one gains.

    Returns the partner (or NONE), the change in servers away from home, and the work done.
    """
    own = end = _list_subsets(layout, packing, exchanges, random, host, plain(0), guests_only)
    strict = len(layout.members) > 0 or len(layout.mask) > 1
    listed = 0
    while listed < partner_count and end - own < _ENOUGH_OFFERS:
        partner = exchanges.partners[listed]
        exchanges.starts[listed] = start = end
        end = _list_subsets(layout, packing, exchanges, random, partner, end, guests_only)
        now = penalty(packing, weight, partner)
        for offer in range(start, end):
            moves = _natives(layout, packing, exchanges, offer, partner, plain(0))
            moves -= _natives(layout, packing, exchanges, offer, host, plain(1))
            exchanges.base[offer] = price * moves - now
            if strict and _barred(layout, packing, exchanges, offer, host):
                exchanges.base[offer] = _FORBIDDEN
            exchanges.best[offer] = _FORBIDDEN
            for d in range(len(layout.unit)):
                exchanges.excess[d, offer] = packing.excess[partner, d] - exchanges.size[d, offer]
                exchanges.weight[d, offer] = weight[partner, d]
        listed += 1
    exchanges.starts[listed] = end
    for mine in range(own):
        _score(layout, packing, exchanges, weight, host, mine, listed, price, strict)

    now = penalty(packing, weight, host)
    # The slight noise lets a search drift across exchanges that change nothing.
    lowest, theirs, partner = now * (1 - 1e-5) - 1e-5 * price, NONE, NONE
    for index in range(listed):
        for offer in range(exchanges.starts[index], exchanges.starts[index + 1]):
            if exchanges.best[offer] < lowest:
                other = exchanges.partners[index]
                if not (
                    _barred(layout, packing, exchanges, offer, host)
                    or _barred(layout, packing, exchanges, plain(exchanges.best_with[offer]), other)
                ):
                    lowest, theirs, partner = exchanges.best[offer], offer, other
    work = (end - own) * (own + 24) * len(layout.unit) // 16 + (own + 8) * listed + 40
    if partner == NONE:
        return NONE, 0, work
    change = 0
    for step in range(4):
        offer = plain(exchanges.best_with[theirs]) if step < 2 else theirs
        server = exchanges.subsets[offer, step % 2]
        if server != NONE:
            target = partner if step < 2 else host
            change += at_home(layout, packing, server, packing.where[server], plain(0))
            change -= at_home(layout, packing, server, target, plain(1))
            lift(layout, packing, server)
            put(layout, packing, server, target)
    return partner, change, work


@helper
def _score(
    layout: Layout,
    packing: Packing,
    exchanges: Exchanges,
    weight: Floats,
    host: int,
    mine: int,
    listed: int,
    price: float,
    strict: bool,
) -> None:
    """Score one of the host's subsets against every offer, and keep each offer's best."""
    # Unsigned indices need no check for wrap-around, which lets the loops vectorise.
    start, end = np.uint64(exchanges.starts[0]), np.uint64(exchanges.starts[listed])
    zero = np.float32(0)
    leaving = np.float32(price * _natives(layout, packing, exchanges, mine, host, plain(0)))
    for offer in range(start, end):
        exchanges.score[offer] = exchanges.base[offer] + leaving
    for index in range(listed):
        partner = exchanges.partners[index]
        bonus = price * _natives(layout, packing, exchanges, mine, partner, plain(1))
        if strict and _barred(layout, packing, exchanges, mine, partner):
            bonus = -_FORBIDDEN
        if bonus != 0:
            for place in range(exchanges.starts[index], exchanges.starts[index + 1]):
                exchanges.score[place] -= bonus
    for d in range(len(layout.unit)):
        size = exchanges.size[d, mine]
        rest = np.float32(packing.excess[host, d] - size)
        here = np.float32(weight[host, d])
        for offer in range(start, end):
            mine_after, theirs_after = (
                rest + exchanges.size[d, offer],
                exchanges.excess[d, offer] + size,
            )
            exchanges.score[offer] += here * (mine_after if mine_after > zero else zero)
            exchanges.score[offer] += exchanges.weight[d, offer] * (
                theirs_after if theirs_after > zero else zero
            )
    for offer in range(start, end):
        score, best, best_with = (
            exchanges.score[offer],
            exchanges.best[offer],
            exchanges.best_with[offer],
        )
        exchanges.best_with[offer] = np.int32(mine) if score < best else best_with
        exchanges.best[offer] = score if score < best else best
