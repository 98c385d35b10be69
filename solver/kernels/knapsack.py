"""The kernel that picks k hosts of least cost whose capacity the others can spare."""

from typing import NamedTuple

import numpy as np

from solver.kernels.compiled import helper, kernel, plain
from solver.model.problem import Flags, Floats, FloatTable, Ints

_PRICE_ROUNDS = 60


class Knapsack(NamedTuple):
    size: FloatTable  # [item, row]: whole numbers
    scale: Floats  # 1 / a row's mean size
    shape: Ints  # items of equal size share a number
    chosen: Flags  # the answer
    # Scratch.
    price: Floats
    step: Floats
    used: Floats
    priced: Floats
    order: Ints
    prefix: Floats
    least: FloatTable
    taken: Flags
    skipped: Ints


def new_knapsack(size: Floats) -> Knapsack:
    items, rows = size.shape
    numbers: dict[bytes, int] = {}
    return Knapsack(
        size=np.ascontiguousarray(size),
        scale=max(items, 1) / np.maximum(size.sum(axis=0), 1),
        shape=np.array([numbers.setdefault(s.tobytes(), len(numbers)) for s in size], np.int64),
        chosen=np.zeros(items, np.bool_),
        price=np.zeros(rows),
        step=np.zeros(rows),
        used=np.zeros(rows),
        priced=np.zeros(items),
        order=np.arange(items),
        prefix=np.zeros(items + 1),
        least=np.zeros((items + 1, rows)),
        taken=np.zeros(items, np.bool_),
        skipped=np.zeros(items, np.int64),
    )


@kernel
def cheapest(sack: Knapsack, cost: Floats, room: Floats, k: int, nodes: int) -> tuple[float, float]:
    """Set `sack.chosen` to the cheapest k items found that fit in `room`.

    Returns their cost, and a proven floor under the cost of any k items that fit.
    Either is infinite if there is none: found, or at all.
    """
    impossible = 1.0
    for item in range(len(cost)):
        impossible += cost[item]
    best, floor = _find_prices(sack, cost, room, k, impossible)
    if floor >= impossible:
        return np.inf, np.inf
    best = _exchange(sack, cost, room, k, best)
    best, finished = _branch(sack, cost, room, k, best, nodes)
    if best >= impossible:
        best = np.inf
    return best, best if finished else floor


@helper
def _find_prices(
    sack: Knapsack, cost: Floats, room: Floats, k: int, best: float
) -> tuple[float, float]:
    """Lagrangian relaxation: raise the price of each row that overflows, lower the others."""
    floor = 0.0
    for row in range(len(room)):
        sack.price[row] = 0.0
        sack.step[row] = 0.1 * best / len(cost) * sack.scale[row]
    for _ in range(_PRICE_ROUNDS):
        _sort_by_price(sack, cost)
        total = _take_first(sack, cost, k)
        if _overflow(sack, room) == 0 and total < best:
            best = total
            _keep(sack)
        for row in range(len(room)):
            over = sack.used[row] - room[row]
            total += sack.price[row] * over
            if over > 0 or sack.price[row] > 0:
                sack.step[row] *= 1.25 if (over > 0) == (sack.step[row] > 0) else -0.5
                sack.price[row] = max(0.0, sack.price[row] + sack.step[row])
        floor = max(floor, total)
        if floor >= best:
            break
    _sort_by_price(sack, cost)
    return best, floor


@helper
def _sort_by_price(sack: Knapsack, cost: Floats) -> None:
    for item in range(len(cost)):
        sack.priced[item] = cost[item]
        for row in range(len(sack.price)):
            sack.priced[item] += sack.price[row] * sack.size[item, row]
    # Shell sort: numba's own sorts allocate, and the order is nearly right already.
    gap = len(cost)
    while gap > 1:
        gap = max(1, gap // 3)
        for start in range(gap, len(cost)):
            item, place = sack.order[start], start
            while place >= gap and sack.priced[sack.order[place - gap]] > sack.priced[item]:
                sack.order[place] = sack.order[place - gap]
                place -= gap
            sack.order[place] = item


@helper
def _take_first(sack: Knapsack, cost: Floats, k: int) -> float:
    total = 0.0
    for row in range(len(sack.used)):
        sack.used[row] = 0.0
    for place in range(len(cost)):
        item = sack.order[place]
        sack.taken[item] = False
        if place < k:
            _toggle(sack, item)
            total += cost[item]
    return total


@helper
def _toggle(sack: Knapsack, item: int) -> None:
    sign = -1.0 if sack.taken[item] else 1.0
    sack.taken[item] = sign > 0
    for row in range(len(sack.used)):
        sack.used[row] += sign * sack.size[item, row]


@helper
def _keep(sack: Knapsack) -> None:
    for item in range(len(sack.taken)):
        sack.chosen[item] = sack.taken[item]


@helper
def _overflow(sack: Knapsack, room: Floats) -> float:
    over = 0.0
    for row in range(len(room)):
        over += max(0.0, sack.used[row] - room[row]) * sack.scale[row]
    return over


@helper
def _exchange(sack: Knapsack, cost: Floats, room: Floats, k: int, best: float) -> float:
    """Swap items near the margin: first the cheapest way to fit, then for any saving."""
    total = _take_first(sack, cost, k)
    first, last = max(0, k - 100), min(len(cost), k + 100)
    for _ in range(200):
        over = _overflow(sack, room)
        lowest, leaver, joiner = np.inf if over > 0 else -1e-12, -1, -1
        for i in range(first, last):
            out = sack.order[i]
            for j in range(first, last if sack.taken[out] else first):
                new = sack.order[j]
                if sack.taken[new]:
                    continue
                after = 0.0
                for row in range(len(room)):
                    used = sack.used[row] + sack.size[new, row] - sack.size[out, row]
                    after += max(0.0, used - room[row]) * sack.scale[row]
                change = cost[new] - cost[out]
                if over > 0:
                    change = change / (over - after) if after < over - 1e-12 else np.inf
                elif after > 0:
                    continue
                if change < lowest:
                    lowest, leaver, joiner = change, out, new
        if leaver < 0:
            break
        _toggle(sack, leaver)
        _toggle(sack, joiner)
        total += cost[joiner] - cost[leaver]
    if _overflow(sack, room) == 0 and total < best:
        _keep(sack)
        return total
    return best


@helper
def _branch(
    sack: Knapsack, cost: Floats, room: Floats, k: int, best: float, nodes: int
) -> tuple[float, bool]:
    """Depth-first branch and bound. Also says whether it saw the whole tree."""
    items = len(cost)
    total = _take_first(sack, cost, plain(0))
    for place in range(items):
        sack.prefix[place + 1] = sack.prefix[place] + sack.priced[sack.order[place]]
        sack.skipped[place] = 0
    for row in range(len(room)):
        sack.least[items, row] = 1e30
        for place in range(items - 1, -1, -1):
            size = sack.size[sack.order[place], row]
            sack.least[place, row] = min(sack.least[place + 1, row], size)
    place, missing = 0, k
    for _ in range(nodes):
        alive = place + missing <= items
        if alive:
            bound = total + sack.prefix[place + missing] - sack.prefix[place]
            for row in range(len(room)):
                bound += sack.price[row] * (sack.used[row] - room[row])
                alive &= sack.used[row] + missing * sack.least[place, row] <= room[row]
            alive &= bound < best
        if alive and missing > 0:
            item = sack.order[place]
            # Once an item is passed over, a dearer one of the same size cannot help.
            if sack.skipped[sack.shape[item]]:
                sack.skipped[sack.shape[item]] += 1
            else:
                _toggle(sack, item)
                total, missing = total + cost[item], missing - 1
            place += 1
            continue
        if alive and total < best:
            best = total
            _keep(sack)
        while place > 0 and not sack.taken[sack.order[place - 1]]:
            place -= 1
            sack.skipped[sack.shape[sack.order[place]]] -= 1
        if place == 0:
            return best, True
        item = sack.order[place - 1]
        _toggle(sack, item)
        total, missing = total - cost[item], missing + 1
        sack.skipped[sack.shape[item]] += 1
    return best, False
