"""The three ant systems that Ashraf and Porres compare, on one colony.

They differ in how a plan is scored and in how pheromone is laid. docs/algorithm.md
lists what the paper leaves open.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solver.bounds import slack
from solver.compiled import Random, kernel, random_state
from solver.dependencies import link
from solver.frontier import Frontier
from solver.neighborhood import Layout
from solver.packing import Packing, can_spare, eta, lift, new_packing, permitted, put, reset
from solver.pheromone import appeal, global_update, initial_level, local_update, transition
from solver.problem import Flags, Floats, Ints

_MOST_TUPLES = 300_000


class Tuples(NamedTuple):
    """T, equation 1. The source of a tuple is wherever its server is."""

    server: Ints
    host: Ints
    tau: Floats
    # Scratch: the tuples not yet traversed, their appeal, and the ant's moves.
    live: Ints
    appeals: Floats
    taken: Ints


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
            best = max(tours, key=_hosts_then_moves)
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
        count = int(keep.sum())
        return Tuples(
            server[keep], host[keep], np.zeros(count),
            np.zeros(count, np.int64), np.zeros(count), np.zeros(len(servers), np.int64),
        )  # fmt: skip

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
                    start.layout, packing, tuples, random_state(self.rng), start.occupied.copy(),
                    slack(start), self.halt, most_hosts, float(params.beta), rho, q0, tau0,
                )  # fmt: skip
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
    layout: Layout, packing: Packing, tuples: Tuples, random: Random, is_open: Flags, slack: Ints,
    halt: Flags, most_hosts: int, beta: float, rho: float, q0: float, tau0: float,
) -> tuple[int, int]:  # fmt: skip
    """One ant, lines 6-18. Returns its moves up to the last release, and the hosts released."""
    reset(layout, packing)
    live = len(tuples.tau)
    for index in range(live):
        tuples.live[index] = index
    moves = length = hosts = 0
    source = target = -1
    while hosts < most_hosts and not halt[0]:
        kept = 0
        for place in range(live):
            index = tuples.live[place]
            server, host = tuples.server[index], tuples.host[index]
            if packing.where[server] != layout.home[server] or not is_open[host]:  # equation 4
                continue
            value = tuples.appeals[place]
            if source < 0 or host == source or host == target:  # noqa: SIM109
                value = appeal(tuples.tau[index], eta(layout, packing, server, host), beta)
                if not permitted(layout, packing, server, host):
                    value = 0.0
            tuples.live[kept], tuples.appeals[kept] = index, value
            kept += 1
        live = kept
        place = transition(tuples.appeals, live, q0, random)
        if place < 0:
            break
        index = tuples.live[place]
        server, target = tuples.server[index], tuples.host[index]
        source = packing.where[server]
        if packing.held[source] == 1:
            if not can_spare(layout, slack, source):
                tuples.appeals[place], target = 0.0, source
                continue
            for d in range(len(slack)):
                slack[d] -= layout.capacity[source, d]
            is_open[source] = False
            hosts, length = hosts + 1, moves + 1
        lift(layout, packing, server)
        put(layout, packing, server, target)
        tuples.taken[moves] = index
        moves += 1
    # The paper's ant goes on through the tuples that it cannot use, so it updates them all.
    for index in range(len(tuples.tau)):
        tuples.tau[index] = local_update(tuples.tau[index], rho, tau0)
    return length, hosts
