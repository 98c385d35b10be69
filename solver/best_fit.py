"""Best-fit decreasing: the plain baseline, and the first plan of the default solver."""

from functools import cached_property

import numpy as np

from solver.bounds import slack
from solver.frontier import Frontier
from solver.kernels.compiled import kernel
from solver.kernels.packing import (
    NOWHERE,
    Packing,
    can_spare,
    eta,
    lift,
    new_packing,
    permitted,
    put,
    reset,
)
from solver.model.neighborhood import Layout
from solver.model.problem import Flags, Floats, Ints


class BestFit(Frontier):
    """Empties the least loaded hosts first, largest server first, into the fullest host."""

    @cached_property
    def packing(self) -> Packing:
        return new_packing(self.hood.layout)

    @cached_property
    def _greedy(self) -> tuple[Ints, Ints]:
        """The hosts that it empties, in order, and where that leaves each server."""
        hood, layout = self.hood, self.hood.layout
        hosts = np.argsort(self._emptying_order(), kind="stable")
        hosts = hosts[hood.releasable[hosts]]
        by_host = layout.largest_first[np.argsort(layout.home[layout.largest_first], kind="stable")]
        starts = np.searchsorted(layout.home[by_host], np.arange(len(hood.hosts) + 1))
        is_open = hood.occupied.copy()
        drain_in_turn(layout, self.packing, hosts, by_host, starts, is_open, slack(hood))
        return hosts[~is_open[hosts]], self.packing.where.copy()

    def _emptying_order(self) -> Floats:
        return self.hood.load @ self.hood.layout.unit + self.hood.reluctance

    def search(self, most_hosts: int, share: float) -> None:
        emptied, where = self._greedy
        home, release = self.hood.layout.home, np.zeros(len(self.hood.hosts), np.bool_)
        release[emptied[:most_hosts]] = True
        self.offer(np.where(release[home], where, home), release)


@kernel
def drain_in_turn(
    layout: Layout,
    packing: Packing,
    hosts: Ints,
    by_host: Ints,
    starts: Ints,
    is_open: Flags,
    slack: Ints,
) -> None:
    reset(layout, packing)
    for host in hosts:
        first, last = starts[host], starts[host + 1]
        # A host that has taken servers in stays, so that no server moves twice.
        if packing.held[host] > last - first or not can_spare(layout, slack, host):
            continue
        is_open[host] = False
        for index in range(first, last):
            server = by_host[index]
            fullest, choice = 0.0, NOWHERE
            for other in range(len(is_open)):
                fill = eta(layout, packing, server, other) if is_open[other] else 0.0
                if fill > fullest and permitted(layout, packing, server, other):
                    fullest, choice = fill, other
            if choice == NOWHERE:
                is_open[host] = True
                for undo in range(first, index):
                    lift(layout, packing, by_host[undo])
                    put(layout, packing, by_host[undo], host)
                break
            lift(layout, packing, server)
            put(layout, packing, server, choice)
        if not is_open[host]:
            for d in range(len(slack)):
                slack[d] -= layout.capacity[host, d]
