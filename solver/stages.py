"""Cut one budget's worth out of the way to the fewest watts.

Switching on a large host pays only after several small hosts are off, so a search within the budget
would never begin. Each stage is therefore a part of the plan that has no budget. It makes the rest
of that plan shorter, so the next stage goes on in the same direction.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from solver.bounds import slack
from solver.destinations import settled
from solver.frontier import Draft
from solver.model.dependencies import Link, link
from solver.model.problem import Budget, Flags
from solver.power import Target


@dataclass(frozen=True)
class Stage:
    moves: list[Link]
    off: Flags  # afterwards


@dataclass(eq=False)
class _Way:
    """The moves to one target, and the part of them that this stage has taken."""

    target: Target
    moves: list[Link]
    needs: dict[int, set[int]]  # by host to switch off
    taken: set[int] = field(default_factory=set)
    hosts: set[int] = field(default_factory=set)


def stages(targets: Sequence[Target], budget: Budget) -> list[Stage]:
    ways = [_way_to(target) for target in targets]
    most_moves, most_hosts, for_each = (
        math.inf if limit is None else limit
        for limit in (budget.migrations, budget.hosts, budget.migrations_per_host)
    )
    moves, hosts = sum(len(way.moves) for way in ways), sum(len(way.needs) for way in ways)
    emptied = sum(bool(needs) for way in ways for needs in way.needs.values())
    if moves <= min(most_moves, for_each * max(emptied, 1)) and hosts <= most_hosts:
        return [Stage(way.moves, way.target.draft.released) for way in ways]

    def rank(step: tuple[_Way, int]) -> tuple[bool, float]:
        way, host = step
        size = len(way.needs[host])
        share = size / max(min(most_moves, for_each * hosts), 1) + 1 / max(most_hosts, 1)
        return not size, share / max(_saving_of(way, host), 1e-9)

    steps = sorted(((way, host) for way in ways for host in way.needs), key=rank)
    moves = hosts = emptied = 0
    for way, host in steps:
        more = way.needs[host] - way.taken
        taken = way.taken | more
        served = {host, *(other for index in more for other in way.moves[index].serves)}
        done = {other for other in served - way.hosts if way.needs[other] <= taken}
        now_empty = emptied + sum(bool(way.needs[other]) for other in done)
        allowed = min(most_moves, for_each * max(now_empty, 1))
        if moves + len(more) <= allowed and hosts + len(done) <= most_hosts:
            way.taken, way.hosts = taken, way.hosts | done
            moves, hosts, emptied = moves + len(more), hosts + len(done), now_empty
    begun = None
    if not moves and hosts < most_hosts:
        large = (step for step in steps if most_moves < len(step[0].needs[step[1]]) <= for_each)
        begun = next(large, None)
    return [
        _begin(way, begun[1], int(most_moves)) if begun and way is begun[0] else _finish(way)
        for way in ways
    ]


def _way_to(target: Target) -> _Way:
    hood, draft = target.search.hood, target.draft
    moves, needs = link(hood, draft.steps), defaultdict(set)
    for index, move in enumerate(moves):
        for host in move.serves:
            needs[host].add(index)
    to_switch_off = np.flatnonzero(draft.released & ~target.meter.is_off).tolist()
    return _Way(target, moves, {host: needs[host] for host in to_switch_off})


def _saving_of(way: _Way, host: int) -> float:
    meter, moves = way.target.meter, (way.moves[index] for index in way.needs[host])
    steeper = (
        meter.cores[m.server] * (meter.per_core[m.source] - meter.per_core[m.destination])
        for m in moves
    )
    return float(meter.idle[host] + sum(steeper))


def _finish(way: _Way) -> Stage:
    if not way.hosts:
        return Stage([], way.target.meter.is_off)
    draft = _with_few_new_hosts(way, way.taken, way.hosts)
    return Stage(link(way.target.search.hood, draft.steps), draft.released)


def _begin(way: _Way, host: int, most: int) -> Stage:
    """The first moves for a host that needs more than the budget.

    They end where no server is on a hop, and no host is empty while it waits for its new servers.
    """
    draft = _with_few_new_hosts(way, way.needs[host], {host})
    moves = link(way.target.search.hood, draft.steps)
    left, held = Counter(move.server for move in moves), Counter(way.target.meter.home.tolist())
    on_a_hop, waiting, end = set[int](), set[int](), 0
    for index, move in enumerate(moves[:most], 1):
        left[move.server] -= 1
        on_a_hop = on_a_hop | {move.server} if left[move.server] else on_a_hop - {move.server}
        held.update({move.source: -1, move.destination: 1})
        waiting = {each for each in (*waiting, move.source) if not held[each]}
        end = end if on_a_hop or waiting else index
    off = way.target.meter.is_off.copy()
    off[[move.destination for move in moves[:end]]] = False
    return Stage(moves[:end], off)


def _with_few_new_hosts(way: _Way, taken: set[int], hosts: set[int]) -> Draft:
    """Switch on only as many of the target's hosts as these moves, and the spare, need."""
    search, meter, target = way.target.search, way.target.meter, way.target.draft
    hood, layout = search.hood, search.hood.layout
    steps = [(way.moves[index].server, way.moves[index].destination) for index in sorted(taken)]
    where, released = layout.home.copy(), meter.is_off & target.released
    for server, host in steps:
        where[server] = host
    released[list(hosts)] = True
    draft = Draft(where, steps, released, int(released.sum()), len(steps))
    new = np.flatnonzero(meter.is_off & ~target.released)
    size = (layout.capacity[new] * layout.unit).min(axis=1)
    new = new[np.lexsort((-hood.reluctance[new], meter.idle[new] / np.maximum(size, 1e-9)))]
    stay = hood.occupied & ~target.released
    for count in range(len(new)):
        unwanted = np.isin(np.arange(len(released)), new[count:])
        wanted, left = stay & ~unwanted, slack(hood) - layout.capacity[released | unwanted].sum(0)
        free = (layout.capacity - hood.load)[wanted].sum(axis=0)
        if (left < 0).any() or (free < hood.load[released].sum(axis=0)).any():
            continue
        fewer = settled(search, meter, draft, wanted, unwanted)
        if not unwanted[[host for _, host in fewer.steps]].any():
            return Draft(fewer.where, fewer.steps, released | unwanted, 0, fewer.move_cost)
    return draft
