"""Choose better destinations for servers that have to move anyway.

A destination's cost comes first, and an even load second. Every step keeps the placement valid.
"""

from typing import NamedTuple

from solver.kernels.compiled import Random, below, helper, kernel
from solver.kernels.packing import NOWHERE, Packing, lift, permitted, put, reset
from solver.model.neighborhood import Layout
from solver.model.problem import Floats, FloatTable, Ints

_CANDIDATES = 64
_PARTNERS = 48
_ROUNDS = 24
_SLIGHT = 1e-6


class Costs(NamedTuple):
    of_host: FloatTable  # [sort, host]
    sort: Ints  # of each server
    per_core: Floats
    cores: Floats
    evens_out: bool
    largest: Ints  # for an even load alone, no host gives up its space for a server of this size


@kernel
def settle(
    layout: Layout,
    packing: Packing,
    costs: Costs,
    random: Random,
    where: Ints,
    guests: Ints,
    hosts: Ints,
) -> None:
    """Start from `where`, move `guests` among `hosts`, and leave the result in `packing`."""
    reset(layout, packing)
    for server in layout.largest_first:
        if where[server] != layout.home[server]:
            lift(layout, packing, server)
    for server in layout.largest_first:
        if packing.where[server] == NOWHERE:
            put(layout, packing, server, where[server])
    for _ in range(_ROUNDS):
        changes = 0
        for server in guests:
            source = packing.where[server]
            host, is_envious = _best_host(layout, packing, costs, random, server, hosts)
            if host != source:
                lift(layout, packing, server)
                put(layout, packing, server, host)
                changes += 1
            elif is_envious:
                changes += _swap(layout, packing, costs, random, server, guests)
        if changes <= len(guests) // 500:
            return


@helper
def _cost(costs: Costs, server: int, host: int) -> float:
    fixed = costs.of_host[costs.sort[server], host]
    return float(fixed + costs.per_core[host] * costs.cores[server])


@helper
def _best_host(
    layout: Layout, packing: Packing, costs: Costs, random: Random, server: int, hosts: Ints
) -> tuple[int, bool]:
    """Also says whether a host costs less than the server's present host."""
    choice = source = packing.where[server]
    least = now = _cost(costs, server, source)
    lowest, is_envious = _fill(layout, packing, server, source, 0.5) - _SLIGHT, False
    start = below(random, len(hosts))
    for index in range(min(len(hosts), _CANDIDATES)):
        host = hosts[(start + index) % len(hosts)]
        cost = _cost(costs, server, host)
        is_envious |= cost < now - _SLIGHT
        if host == source or cost > least + _SLIGHT or not _fits(layout, packing, server, host):
            continue
        if cost > now - _SLIGHT and (
            not costs.evens_out or _takes_the_last_space(layout, packing, costs, server, host)
        ):
            continue
        fill = _fill(layout, packing, server, host, -0.5)
        if (cost < least - _SLIGHT or fill < lowest) and permitted(layout, packing, server, host):
            choice, least, lowest = host, cost, fill
    return int(choice), bool(is_envious)


@helper
def _fill(layout: Layout, packing: Packing, server: int, host: int, less: float) -> float:
    """What the server adds to the host's squared fill: the fill halfway through its move."""
    total = 0.0
    for d in range(len(layout.unit)):
        size = layout.demand[server, d]
        fill = 1 + (packing.excess[host, d] - less * size) / max(layout.capacity[host, d], 1)
        total += size * layout.unit[d] * fill
    return total


@helper
def _fits(layout: Layout, packing: Packing, server: int, host: int) -> bool:
    fits = True
    for d in range(len(layout.unit)):
        fits &= packing.excess[host, d] + layout.demand[server, d] <= 0
    return fits


@helper
def _takes_the_last_space(
    layout: Layout, packing: Packing, costs: Costs, server: int, host: int
) -> bool:
    before = after = True
    for d in range(len(layout.unit)):
        before &= packing.excess[host, d] + costs.largest[d] <= 0
        after &= packing.excess[host, d] + costs.largest[d] + layout.demand[server, d] <= 0
    return before and not after


@helper
def _swap(
    layout: Layout, packing: Packing, costs: Costs, random: Random, server: int, guests: Ints
) -> int:
    """Change places with the guest, of a random sample, for which that lowers the cost most."""
    here, best, partner = packing.where[server], _SLIGHT, NOWHERE
    for _ in range(_PARTNERS):
        other = guests[below(random, len(guests))]
        there = packing.where[other]
        gain = _cost(costs, server, here) - _cost(costs, server, there)
        gain += _cost(costs, other, there) - _cost(costs, other, here)
        fits = gain > best
        for d in range(len(layout.unit)):
            change = layout.demand[server, d] - layout.demand[other, d]
            fits &= packing.excess[there, d] + change <= 0 and packing.excess[here, d] <= change
        if (
            fits
            and permitted(layout, packing, server, there)
            and permitted(layout, packing, other, here)
        ):
            best, partner = gain, other
    if partner == NOWHERE:
        return 0
    there = packing.where[partner]
    lift(layout, packing, server)
    lift(layout, packing, partner)
    put(layout, packing, server, there)
    put(layout, packing, partner, here)
    return 1
