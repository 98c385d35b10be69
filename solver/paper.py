"""The three ant systems that Ashraf and Porres compare, on one colony.

They differ in how a plan is scored and in how pheromone is laid. docs/explanation/algorithm.md
lists what the paper leaves open.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solver.bounds import slack
from solver.frontier import Frontier
from solver.kernels.compiled import Random, helper, kernel, plain, random_state, uniform
from solver.kernels.packing import Packing, can_spare, eta, lift, new_packing, permitted, put, reset
from solver.kernels.pheromone import appeal, global_update, initial_level, local_update, transition
from solver.model.dependencies import link
from solver.model.neighborhood import Layout
from solver.model.problem import Flags, Floats, Ints

_MOST_TUPLES = 300_000


class Tuples(NamedTuple):
    """T, equation 1, sorted by destination. The source of a tuple is wherever its server is."""

    server: Ints
    host: Ints
    starts: Ints  # where each destination's tuples begin
    tau: Floats
    # Scratch: each tuple's appeal, their highest and sum for each destination, the ant's moves.
    appeals: Floats
    highest: Floats
    total: Floats
    taken: Ints
    spent: Flags  # servers that this ant moves no more, equation 4


@dataclass(frozen=True)
class Tour:
    """Ψ: one ant's plan."""

    tuples: Ints
    hosts: int


@dataclass(frozen=True)
class Rules:
    score: Callable[[Tour], float]
    deposit: Callable[[Tour], float]
    max_min: bool = False


def _hosts_then_moves(tour: Tour) -> float:
    return tour.hosts + 1 / (len(tour.tuples) + 1)


def _global_best(most_hosts: Tour, fewest_moves: Tour) -> Tour:
    """Lines 5-12 of Algorithm 1: the second colony wins only with fewer moves."""
    is_better = fewest_moves.hosts >= most_hosts.hosts and len(fewest_moves.tuples) < len(
        most_hosts.tuples
    )
    return fewest_moves if is_better or not most_hosts.hosts else most_hosts


def _aggregate(tour: Tour) -> float:
    """One objective for both aims: a released host is worth 100 migrations."""
    return max(tour.hosts - len(tour.tuples) / 100, tour.hosts * 1e-3)


MOST_HOSTS = Rules(score=lambda tour: tour.hosts, deposit=lambda tour: tour.hosts)  # 3, 10
FEWEST_MOVES = Rules(_hosts_then_moves, lambda tour: 1 / max(len(tour.tuples), 1))  # 13, 15


class _Rounds(Frontier):
    """Algorithm 1: run the colonies, enforce the best plan on a copy, and go again."""

    colonies: tuple[Rules, ...]

    def search(self, most_hosts: int, share: float) -> None:
        where, hosts = self.hood.layout.home.copy(), 0
        while hosts < most_hosts and not self.halt[0]:
            tuples = self._tuples(where)
            tours = [
                self._colony(rules, tuples, where, most_hosts - hosts) for rules in self.colonies
            ]
            best = _global_best(tours[0], tours[-1])
            if not best.hosts:
                return
            where[tuples.server[best.tuples]] = tuples.host[best.tuples]
            hosts += best.hosts
            self.offer(where)

    def _tuples(self, where: Ints) -> Tuples:
        """From hosts that may be released, to occupied hosts that accept the server."""
        layout = self.hood.layout
        servers = np.flatnonzero(layout.movable & self.hood.releasable[where])
        hosts = np.unique(where)
        each = min(len(hosts), max(1, _MOST_TUPLES // max(len(servers), 1)))
        first = self.rng.integers(len(hosts), size=len(servers))
        server = np.repeat(servers, each)
        host = hosts[(first[:, None] + np.arange(each)).ravel() % len(hosts)]
        keep = layout.mask[layout.mask_of[server], host] & (host != where[server])
        kept = np.flatnonzero(keep)[np.argsort(host[keep], kind="stable")]
        every = len(self.hood.hosts)
        return Tuples(
            server[kept],
            host[kept],
            np.searchsorted(host[kept], np.arange(every + 1)),
            tau=np.zeros(len(kept)),
            appeals=np.zeros(len(kept)),
            highest=np.zeros(every),
            total=np.zeros(every),
            taken=np.zeros(len(servers), np.int64),
            spent=np.zeros(len(where), np.bool_),
        )

    def _colony(self, rules: Rules, tuples: Tuples, where: Ints, most_hosts: int) -> Tour:
        """Algorithms 2 and 3."""
        hood, params = self.hood, self.params
        tau0 = initial_level(len(where) // 2, len(hood.hosts))
        tuples.tau[:] = 1.0 if rules.max_min else tau0
        # A max-min ant always draws in proportion, and takes no pheromone away.
        q0, rho = (0.0, 0.0) if rules.max_min else (float(params.q0), float(params.rho))
        start = hood.moved_to(where)
        packing = new_packing(start.layout)
        best = Tour(np.zeros(0, np.int64), 0)
        for _ in range(params.generations):
            for _ in range(params.ants):
                if self.halt[0]:
                    return best
                length, hosts = traverse(
                    start.layout,
                    packing,
                    tuples,
                    random_state(self.rng),
                    start.occupied.copy(),
                    slack(start),
                    self.halt,
                    most_hosts,
                    float(params.beta),
                    rho,
                    q0,
                    tau0,
                )
                taken = tuples.taken[:length]
                steps = zip(tuples.server[taken].tolist(), tuples.host[taken].tolist(), strict=True)
                needed = [move.server for move in link(start, list(steps))]
                tour = Tour(taken[np.isin(tuples.server[taken], needed)], hosts)
                best = max(best, tour, key=rules.score)
            deposit = np.zeros(len(tuples.tau))
            deposit[best.tuples] = rules.deposit(best)
            tuples.tau[:] = global_update(tuples.tau, params.alpha, deposit)
            if rules.max_min:
                np.clip(tuples.tau, 0.2, 1.0, out=tuples.tau)
        return best


class MoacsPaper(_Rounds):
    colonies = (MOST_HOSTS, FEWEST_MOVES)


class Acs(_Rounds):
    colonies = (Rules(_aggregate, _aggregate),)


class FellerAco(_Rounds):
    colonies = (Rules(_aggregate, _aggregate, max_min=True),)


@kernel
def traverse(
    layout: Layout,
    packing: Packing,
    tuples: Tuples,
    random: Random,
    is_open: Flags,
    slack: Ints,
    halt: Flags,
    most_hosts: int,
    beta: float,
    rho: float,
    q0: float,
    tau0: float,
) -> tuple[int, int]:
    """One ant, lines 6-18. Returns its moves up to the last release, and the hosts released."""
    reset(layout, packing)
    for server in range(len(tuples.spent)):
        tuples.spent[server] = False
    for host in range(len(is_open)):
        _appraise(layout, packing, tuples, is_open, host, beta)
    moves = length = hosts = 0
    while hosts < most_hosts and not halt[0]:
        index = _choose(layout, packing, tuples, is_open, random, beta, q0)
        if index < 0:
            break
        server, target = tuples.server[index], tuples.host[index]
        source = packing.where[server]
        if packing.held[source] == 1:
            if not can_spare(layout, slack, source):
                tuples.spent[server] = True
                continue
            for d in range(len(slack)):
                slack[d] -= layout.capacity[source, d]
            is_open[source] = False
            hosts, length = hosts + 1, moves + 1
        lift(layout, packing, server)
        put(layout, packing, server, target)
        tuples.taken[moves] = index
        tuples.spent[server] = True
        moves += 1
        for changed in (source, target):
            _appraise(layout, packing, tuples, is_open, changed, beta)
    # The paper's ant goes on through the tuples that it cannot use, so it updates them all.
    for index in range(len(tuples.tau)):
        tuples.tau[index] = local_update(tuples.tau[index], rho, tau0)
    return length, hosts


@helper
def _appraise(
    layout: Layout, packing: Packing, tuples: Tuples, is_open: Flags, host: int, beta: float
) -> None:
    highest = total = 0.0
    for index in range(tuples.starts[host], tuples.starts[host + 1]):
        server, value = tuples.server[index], 0.0
        if is_open[host] and not tuples.spent[server]:
            value = appeal(tuples.tau[index], eta(layout, packing, server, host), beta)
            if value > 0 and not permitted(layout, packing, server, host):
                value = 0.0
        tuples.appeals[index] = value
        highest, total = max(highest, value), total + value
    tuples.highest[host], tuples.total[host] = highest, total


@helper
def _choose(
    layout: Layout,
    packing: Packing,
    tuples: Tuples,
    is_open: Flags,
    random: Random,
    beta: float,
    q0: float,
) -> int:
    """The transition rule, over destinations and then over the tuples of one.

    A spent server's tuples are struck out only when one is picked. Picking again, by the
    same branch of the rule, gives the same chances as striking them all out at once.
    """
    greedy = 1.0 if uniform(random) < q0 else 0.0
    while True:
        host = transition(tuples.highest if greedy else tuples.total, len(is_open), greedy, random)
        if host < 0:
            return -1
        start, end = tuples.starts[host], tuples.starts[host + 1]
        index = start + transition(tuples.appeals[start:end], end - start, greedy, random)
        if not tuples.spent[tuples.server[index]]:
            return plain(index)
        _appraise(layout, packing, tuples, is_open, host, beta)
