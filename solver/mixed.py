"""MOACS for hosts that differ in their power consumption.

The first colony chooses the hosts that save the most power. The second also pays for each move,
and then shortens the best plan. An empty host that stays off counts as released.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from solver.bounds import Bounds
from solver.destinations import settled
from solver.frontier import Draft
from solver.kernels.pheromone import local_update
from solver.moacs import Colony, Moacs
from solver.model.neighborhood import Neighborhood
from solver.model.problem import Flags, Floats, Ints, Params
from solver.model.watts import TIE, Meter

# Shares of a neighborhood's effort.
_FOR_MORE_POWER = 0.5
_FOR_OTHER_HOSTS = 0.8
_TO_FIT = 0.05
_TO_SHORTEN = 0.03

_ANTS = 3
_IDLE_GENERATIONS = 4
_ALL_COUNTS_UP_TO = 16
_PHEROMONE_WEIGHT = 0.03  # watts differ by a few percent, and pheromone only tips such choices
_DOUBT = 0.01  # of the watts now: the most by which an estimate may flatter the best plan
_MOST_SIZES = 200


class MixedMoacs(Moacs):
    def __init__(
        self,
        hood: Neighborhood,
        params: Params,
        rng: np.random.Generator,
        halt: Flags,
        meter: Meter,
    ) -> None:
        super().__init__(hood, params, rng, halt)
        self.found: list[Draft] = []
        self._meter, layout = meter, hood.layout
        self._choices = Bounds(sized) if (sized := _with_sizes_as_masks(hood)) else self.bounds
        self._servers = np.bincount(layout.home, minlength=len(hood.hosts))
        self._count = 0  # of released hosts in the last choice
        held = (layout.capacity / np.maximum(hood.load.sum(axis=0), 1e-9)).min(axis=1).clip(0, 1)
        steepness = meter.per_core - meter.per_core[hood.occupied].min()
        # The watts that a host needs beyond the best host: for its own servers, and for guests.
        self._for_its_own = steepness * np.bincount(layout.home, meter.cores, len(hood.hosts))
        used = (hood.load / np.maximum(layout.capacity, 1)).max(axis=1)
        self._for_guests = steepness * held * meter.cores.sum() * (1 - used)
        self._doubt = _DOUBT * (
            meter.idle[self._servers > 0].sum() + meter.cores @ meter.per_core[layout.home]
        )

    def offer(self, where: Ints, release: Flags | None = None) -> Draft | None:
        if draft := self._matched(where, release):
            self._spent += 300 * len(draft.steps)
            draft = settled(self, self._meter, draft, self.hood.occupied & ~draft.released)
            self.found.append(draft)
        return draft

    def _emptying_order(self) -> Floats:
        size = (self.hood.layout.capacity * self.hood.layout.unit).min(axis=1)
        order: Floats = -(self._meter.idle + self._for_its_own + self._for_guests) / np.maximum(
            size, 1e-9
        )
        return order

    def _release_more(self, most_hosts: int) -> None:
        if most_hosts:
            self._choose_and_build(0.0, _FOR_MORE_POWER)

    def _move_less(self, most_hosts: int) -> None:
        tariff = self._meter.tariff
        if most_hosts and self._meter.per_move:
            self._choose_and_build(tariff, _FOR_OTHER_HOSTS)
        best, _ = self._best_at(tariff)
        if best and len(best.steps) > self._servers[best.released].sum() and not self.halt[0]:
            colony = Colony(self.hood.layout)
            self._lay_pheromone(colony, best)
            self._build(colony, best.released, _TO_FIT, 1 - _FOR_OTHER_HOSTS)

    def _choose_and_build(self, price: float, until: float) -> None:
        """The best hosts often leave no gap to pack in. So the gap follows failure and success."""
        colony, gap, fitted, idle = Colony(self.hood.layout), 0.0, 0.0, 0
        step, self._count = 0.05 + 0.002 * len(self.hood.hosts), 0
        while idle < _IDLE_GENERATIONS and (not self._count or self._may_spend(until)):
            best, to_beat = self._best_at(price)
            if self.halt[0]:
                return
            if (release := self._promising(colony, price, gap, to_beat)) is None:
                gap, idle = gap / 2, idle + 1
                continue
            left = self._choices.gap_after(release)
            if self._build(colony, release, _TO_FIT, _TO_SHORTEN):
                # Servers that must move aside are a sign that a wider gap would cost less.
                is_tight = price and len(self.found[-1].steps) > self._servers[release].sum()
                gap, fitted = left + step if is_tight else gap / 2, left
                if best := self._best_at(price)[0]:
                    self._lay_pheromone(colony, best)
            else:
                gap = (left + fitted) / 2 if fitted > left else 2 * left + step

    def _lay_pheromone(self, colony: Colony, best: Draft) -> None:
        if self.params.pheromone:
            colony.reward(best, self.params.alpha, self._price)

    def _best_at(self, price: float) -> tuple[Draft | None, float]:
        """The best plan, if it beats no change, and its worth as `_likely_saving` sees it."""
        worth = partial(Draft.worth, meter=self._meter, price=price)
        best = max(self.found, key=worth, default=None)
        if not best or worth(best) <= 0:
            return None, 0
        likely = self._likely_saving(best.released) - price * len(best.steps)
        return best, min(likely, worth(best) + self._doubt)

    def _promising(self, colony: Colony, price: float, gap: float, to_beat: float) -> Flags | None:
        """The best new set of hosts of one generation of ants, if it could beat the best plan."""
        meter, choice, to_beat = self._meter, None, to_beat + 1e-6
        for _ in range(_ANTS):
            # A host that needs many watts for a core gets the idlest servers, or stays half empty.
            busy = self.rng.uniform(0, 1.2) if self._count else 0.5
            value = meter.idle + self._for_its_own + busy * self._for_guests
            value -= max(price, TIE) * self._servers
            tau = colony.on_hosts
            luck = self.rng.exponential(size=len(tau)) + 1e-9
            explores = self.rng.random(len(tau)) < (1 - self.params.q0) * bool(self._count)
            value *= np.minimum(tau, 1) * np.where(explores, tau / luck, tau) ** _PHEROMONE_WEIGHT
            release = self._most_valuable(value - self.hood.reluctance, gap)
            if release is not None and self._tries[release.tobytes()]:
                # A wider gap does not help if one host's servers are the problem.
                value[self.rng.choice(np.flatnonzero(release))] = 0
                release = self._most_valuable(value - self.hood.reluctance, gap)
            if release is not None and not self._tries[release.tobytes()]:
                worth = self._likely_saving(release) - price * self._servers[release].sum()
                if worth > to_beat:
                    choice, to_beat = release, worth
        if choice is not None:
            laid = choice & (colony.on_hosts > 1)
            colony.on_hosts[laid] = local_update(colony.on_hosts[laid], self.params.rho, 1.0)
        return choice

    def _most_valuable(self, value: Floats, gap: float) -> Flags | None:
        """The knapsack takes a fixed number of hosts, so climb towards the best number."""
        choices, most = self._choices, self._choices.most_hosts
        own = value[choices.candidates]
        found: dict[int, tuple[float, Flags | None]] = {0: (0, None)}

        def best_of(counts: range) -> int:
            for count in counts:
                if 0 < count <= most and count not in found and not self.halt[0]:
                    self._spent += 300 * len(own)
                    release = choices.leaving(own.max() - own, count, gap)
                    found[count] = -np.inf if release is None else value[release].sum(), release
            return max(found, key=lambda count: found[count][0])

        stride = 1 if self._count else max(1, most // _ALL_COUNTS_UP_TO)
        count = best_of(
            range(self._count - 1, self._count + 2) if self._count else range(most, 0, -stride)
        )
        if not count and self._count:
            stride = max(1, most // _ALL_COUNTS_UP_TO)
            count = best_of(range(self._count, 0, -stride))
        while stride:
            last, count = count, best_of(range(count - 2 * stride, count + 3 * stride, stride))
            stride = stride // 2 if count == last else stride
        self._count = max(count, 1)
        release = found[count][1]
        if release is not None:
            release &= (value > 0) | self.hood.vacant
        return release if release is not None and release.any() else None

    def _likely_saving(self, release: Flags) -> float:
        """As if servers were a liquid, and the busiest flowed to the most efficient hosts."""
        hood, meter, layout = self.hood, self._meter, self.hood.layout
        guests, hosts = (
            np.flatnonzero(release[layout.home]),
            np.flatnonzero(hood.occupied & ~release),
        )
        hosts = hosts[np.argsort(meter.per_core[hosts], kind="stable")]
        free = (layout.capacity - hood.load)[hosts]
        scarce = (layout.demand[guests].sum(axis=0) / np.maximum(free.sum(axis=0), 1)).argmax()
        sizes, cores = layout.demand[guests, scarce] + 1e-9, meter.cores[guests]
        order = np.argsort(-cores / sizes)
        poured = np.interp(
            np.append(0, free[:, scarce].cumsum()) * (1 + 1e-6),
            np.append(0, sizes[order].cumsum()),
            np.append(0, cores[order].cumsum()),
        )
        poured[-1] = cores.sum()
        before = cores @ meter.per_core[layout.home[guests]]
        after = np.diff(poured) @ meter.per_core[hosts]
        return meter.saving(release, layout.home) + float(before - after)


def _with_sizes_as_masks(hood: Neighborhood) -> Neighborhood | None:
    """If the largest servers fit only on some hosts, enough of those hosts must stay."""
    layout = hood.layout
    takers = hood.occupied & layout.mask[0]
    smallest = layout.capacity[takers].min(axis=0, initial=np.iinfo(np.int64).max)
    large = layout.largest_first[(layout.demand[layout.largest_first] > smallest).any(axis=1)]
    if not len(large := large[:_MOST_SIZES]):
        return None
    fits = (layout.demand[large, None] <= layout.capacity).all(axis=2)
    rows, row_of = np.unique(fits & layout.mask[layout.mask_of[large]], axis=0, return_inverse=True)
    mask_of = layout.mask_of.copy()
    mask_of[large] = len(layout.mask) + row_of.ravel()
    return replace(
        hood, layout=layout._replace(mask=np.vstack([layout.mask, rows]), mask_of=mask_of)
    )
