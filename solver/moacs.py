"""The default solver: the paper's two colonies, choosing hosts as well as destinations.

In a generation the ants pick sets of hosts to release. The most promising one places
the servers, local search mends and shortens its plan, and the best plan lays pheromone.
"""

from collections import Counter

import numpy as np

from solver.best_fit import BestFit
from solver.frontier import Draft
from solver.kernels.ant import new_trail, walk
from solver.kernels.compiled import Random, random_state
from solver.kernels.exchange import NONE, new_exchanges
from solver.kernels.local_search import FIRST_PRICE, improve, new_search
from solver.kernels.packing import NOWHERE
from solver.kernels.pheromone import global_update, local_update
from solver.model.neighborhood import Layout, Neighborhood
from solver.model.problem import Flags, Params

# Shares of a neighborhood's effort.
_FOR_MORE_HOSTS = 0.7
_TO_FIT = 0.1
_TO_TRY = 0.04
_TO_POLISH = 0.45

_NEAR = 0.01  # the bound on migrations
FULL_PATIENCE_UP_TO = 400_000_000  # the effort of a whole problem

# Δ in units of τ0. On hosts it only tips close choices. On destinations it makes an
# ant copy nearly all of the best plan, which local search then carries forward.
_HOST_DEPOSIT = 2.5
_TRAIL_DEPOSIT_PER_SERVER = 1000.0


def effort(hood: Neighborhood) -> int:
    """The work that a neighborhood gets. A unit takes 10 to 20 ns."""
    hosts = int(hood.occupied.sum())
    size = max(len(hood.servers), min(12 * hosts, 2_000))  # a few large servers are hard too
    return min(size * min(1_500 * hosts, 50_000), 250_000_000)


class Colony:
    """One colony's pheromone, in units of τ0: on hosts to release, and on destinations."""

    def __init__(self, layout: Layout) -> None:
        self.on_hosts = np.ones(len(layout.capacity))
        self.trail = new_trail(layout)
        self.price = FIRST_PRICE

    def reward(self, best: Draft, alpha: float, price: float) -> None:
        # Unlike in the paper, the rest stays at τ0: there are too many tuples to store.
        deposit = np.where(best.released, _HOST_DEPOSIT, 1.0)
        self.on_hosts = global_update(self.on_hosts, alpha, deposit)
        tau = np.where(self.trail.host == best.where, self.trail.tau, 1.0)
        deposit = np.full(len(tau), _TRAIL_DEPOSIT_PER_SERVER * len(tau))
        self.trail.tau[:] = global_update(tau, alpha, deposit)
        self.trail.host[:] = best.where
        self.price = min(price, FIRST_PRICE)


class Moacs(BestFit):
    def __init__(
        self, hood: Neighborhood, params: Params, rng: np.random.Generator, halt: Flags
    ) -> None:
        super().__init__(hood, params, rng, halt)
        self._tries: Counter[bytes] = Counter()
        self._price = FIRST_PRICE  # at which local search found the best plan
        self._effort = self._spent = 0

    def search(self, most_hosts: int, share: float) -> None:
        super().search(most_hosts, share)
        self._effort, self._spent = int(effort(self.hood) * self.params.effort * share) + 1, 0
        self._release_more(most_hosts)
        self._move_less(most_hosts)

    def _may_spend(self, share: float) -> bool:
        return self._spent < share * self._effort and not self.halt[0]

    def _release_more(self, most_hosts: int) -> None:
        """ACS_|PR|: aim at the bound, lower after each failure, and higher after a success."""
        colony, target, failures = Colony(self.hood.layout), most_hosts, 0
        while self._may_spend(_FOR_MORE_HOSTS):
            reached = self.best(most_hosts).hosts
            if reached == most_hosts:
                return
            # The cheapest hosts first; after that, hosts that leave more room to pack in.
            margin = self.rng.uniform(0.3, 1) if failures else 0.0
            release = self._choose_hosts(colony, target, margin, np.inf)
            if release is not None and self._build(colony, release, _TO_FIT, 0):
                target = min(most_hosts, target + max(1, (most_hosts - target) // 2))
                self._reward(colony, most_hosts)
            else:
                failures += 1
                lower = target - 2 ** min(failures, 20) // 4
                target = max(lower, (target + reached + 1) // 2)

    def _move_less(self, most_hosts: int) -> None:
        """ACS_nM: try other hosts for the same count, then polish the best plan."""
        colony, margin = Colony(self.hood.layout), 0.0
        enough = self._spent + self.patience * self._effort
        while self._may_spend(1) and (best := self.best(most_hosts)).hosts:
            if len(best.steps) <= (fewest := self.bounds.fewest_moves(best.hosts)):
                self._copy_less(best)
                return
            if self._spent > enough and len(best.steps) <= (1 + _NEAR) * fewest:
                return
            polishing = not self._may_spend(1 - _TO_POLISH)
            if polishing and int(self._move_cost(best.released)) < len(best.steps):
                self._reward(colony, most_hosts)
                self._build(colony, best.released, _TO_TRY, _TO_POLISH / 2)
                continue
            release = self._choose_hosts(colony, best.hosts, margin, len(best.steps))
            if release is not None:
                self._build(colony, release, _TO_TRY, _TO_TRY)
            elif polishing:
                return
            self._reward(colony, most_hosts)
            margin = self.rng.random() ** 2

    def _copy_less(self, best: Draft) -> None:
        release = self.bounds.choose(self.bounds.move_cost, best.hosts, 0)
        if release is not None and self._move_cost(release) < best.move_cost - 1e-12:
            self._build(Colony(self.hood.layout), release, _TO_TRY, _TO_TRY)

    def _reward(self, colony: Colony, most_hosts: int) -> None:
        if self.params.pheromone:
            colony.reward(self.best(most_hosts), self.params.alpha, self._price)

    def _move_cost(self, release: Flags) -> float:
        """Of the servers on these hosts: the least that releasing them can cost."""
        return float(self.bounds.move_cost[release[self.bounds.candidates]].sum())

    def _choose_hosts(
        self, colony: Colony, hosts: int, margin: float, under: float
    ) -> Flags | None:
        """Let ants pick hosts until one has a new set; failing that, take the least tried.

        With η = 1 / (servers on the host), ranking by τ·η^β is the greedy branch of the
        transition rule. Dividing by an exponential variate first makes it the
        proportional branch. The knapsack then takes the best ranked hosts that fit.
        """
        params, candidates = self.params, self.bounds.candidates
        explore = (1 - params.q0) * min(3, 30 / len(candidates))  # about three hosts an ant
        picks = []
        for ant in range(params.ants):
            tau = colony.on_hosts[candidates]
            if ant:
                luck = self.rng.exponential(size=len(tau)) + 1e-9
                tau = np.where(self.rng.random(len(tau)) < explore, tau / luck, tau)
            cost = self.bounds.move_cost * tau ** (-1 / params.beta)
            release = self.bounds.choose(cost, hosts, margin)
            self._spent += 6000 + 500 * len(candidates)
            if release is None or self.halt[0]:
                break
            if self._move_cost(release) < under:
                picks.append(release)
                if not ant and not self._tries[release.tobytes()]:
                    break
        if not picks:
            return None
        release = min(picks, key=lambda pick: (self._tries[pick.tobytes()], self._move_cost(pick)))
        colony.on_hosts[release] = local_update(colony.on_hosts[release], params.rho, 1.0)
        return release

    def _build(self, colony: Colony, release: Flags, to_fit: float, to_shorten: float) -> bool:
        """One ant places the servers, and local search goes on. True if a plan comes of it."""
        layout, params = self.hood.layout, self.params
        self._tries[release.tobytes()] += 1
        self._spent += 10_000 + 40 * len(layout.home)
        is_open, random = self.hood.occupied & ~release, random_state(self.rng)
        stuck = walk(
            layout,
            self.packing,
            colony.trail,
            random,
            is_open,
            float(params.beta),
            float(params.rho),
            float(params.q0),
        )
        if stuck != NOWHERE:
            colony.on_hosts[layout.home[stuck]] = max(colony.on_hosts[layout.home[stuck]] / 4, 1e-6)
            return False
        if not params.local_search:
            return bool(
                (self.packing.excess <= 0).all() and self.offer(self.packing.where, release)
            )
        return self._improve(colony, release, random, to_fit, to_shorten)

    def _improve(
        self, colony: Colony, release: Flags, random: Random, to_fit: float, to_shorten: float
    ) -> bool:
        layout, floor, hosts = self.hood.layout, int(self._move_cost(release)), int(release.sum())
        search = new_search(layout)
        away, work, price = improve(
            layout,
            self.packing,
            new_exchanges(len(layout.unit)),
            search,
            random,
            self.hood.occupied & ~release,
            self.halt,
            int(to_fit * self._effort) + 1,
            int(to_shorten * self._effort),
            floor,
            colony.price,
        )
        self._spent += work
        if away == NONE or (hosts in self.drafts and away > len(self.drafts[hosts].steps)):
            return False
        self._spent += 1500 * (away - floor)  # putting the moves in order
        draft = self.offer(search.best, release)
        if draft and draft is self.drafts.get(draft.hosts):
            self._price = price
        return draft is not None and draft.hosts >= hosts
