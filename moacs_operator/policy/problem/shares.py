"""How much each neighborhood keeps free, because the solver plans each neighborhood by itself.

Most neighborhoods keep some free capacity anyway, because it is less than a host. A shared spare
uses that capacity first, so that it keeps as few hosts enabled as possible.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from solver.model.problem import Ints


class Shares(NamedTuple):
    """By neighborhood."""

    amounts: dict[str, Ints]
    least: dict[str, Ints]  # however the spare is divided
    preferred: set[str]  # these may empty a host, for which another neighborhood keeps a host


def share_out(needed: Ints, free: Mapping[str, Ints], hosts: Iterable[tuple[str, Ints]]) -> Shares:
    """`free` is by neighborhood. `hosts` could be emptied, and the easiest come first.

    Each host is given as its neighborhood, and the free capacity that emptying it would cost.
    """
    if len(free) == 1:
        return Shares(dict.fromkeys(free, needed), dict.fromkeys(free, needed), set())
    left, total = dict(free), np.sum(list(free.values()), axis=0)
    least = {pool: (needed - total + own).clip(0) for pool, own in free.items()}
    chosen, passed_over = set(), set()
    for pool, size in hosts:
        if (left[pool] < size).any():
            continue
        if (total - size < needed).any():
            passed_over.add(pool)
            continue
        left[pool], total = left[pool] - size, total - size
        chosen.add(pool)
    amounts = {
        pool: np.where(total > 0, np.ceil(needed * (own / total.clip(1)) - 1e-6), needed)
        for pool, own in left.items()
    }
    return Shares(
        {pool: amount.astype(np.int64) for pool, amount in amounts.items()},
        least,
        chosen if passed_over - chosen else set(),
    )
