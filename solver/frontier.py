"""What every solver has in common: it fills a table of the best plan for each number of hosts."""

from dataclasses import dataclass, replace

import numpy as np

from solver.bounds import Bounds, slack
from solver.model.neighborhood import Neighborhood
from solver.model.ordering import Step, match_homes, order
from solver.model.problem import Flags, Ints, Params
from solver.model.watts import Meter


@dataclass(frozen=True)
class Draft:
    where: Ints
    steps: list[Step]
    released: Flags
    hosts: int
    move_cost: float  # the number of moves, and a small part for their memory

    def worth(self, meter: Meter, price: float) -> float:
        """The watts that it saves, less the price of each move."""
        return meter.saving(self.released, self.where) - price * len(self.steps)


class Frontier:
    """The best plans found so far in one neighborhood. Solvers subclass it and add `search`."""

    def __init__(
        self, hood: Neighborhood, params: Params, rng: np.random.Generator, halt: Flags
    ) -> None:
        self.hood, self.params, self.rng, self.halt = hood, params, rng, halt
        self.bounds = Bounds(hood)
        self.patience = 1.0  # the share of its effort that it spends on a plan near the bound
        nothing = Draft(hood.layout.home, [], np.zeros(len(hood.hosts), np.bool_), 0, 0.0)
        self.drafts = {0: nothing}

    def search(self, most_hosts: int, share: float) -> None:
        """Look for plans that release up to this many hosts, with a share of the usual effort."""
        raise NotImplementedError

    def best(self, most_hosts: int) -> Draft:
        """Ψ+, the plan that the colonies share."""
        return self.drafts[max(hosts for hosts in self.drafts if hosts <= most_hosts)]

    def offer(self, where: Ints, release: Flags | None = None) -> Draft | None:
        """Keep a placement if it is the best of its size. Returns it as a plan, if it is one."""
        draft = self._matched(where, release)
        if draft and (
            draft.hosts not in self.drafts or draft.move_cost < self.drafts[draft.hosts].move_cost
        ):
            self.drafts[draft.hosts] = draft
        return draft

    def _matched(self, where: Ints, release: Flags | None) -> Draft | None:
        return self.draft_of(match_homes(self.hood.layout, where), release)

    def draft_of(self, where: Ints, release: Flags | None) -> Draft | None:
        """A vacant host that is not in `release` stays on, if only for the spare capacity."""
        hood, layout = self.hood, self.hood.layout
        kept = hood.vacant if release is None else hood.vacant & ~release
        if (off := hood.vacant & ~kept).any():  # not even a hop may go there
            hood = replace(hood, layout=layout._replace(mask=layout.mask & ~off))
        steps = order(hood, where)
        if steps is None:
            return None
        where = layout.home.copy()
        for server, host in steps:
            where[server] = host
        released = hood.occupied & ~kept & (np.bincount(where, minlength=len(hood.hosts)) == 0)
        given_up = layout.capacity[released].sum(axis=0)
        if (released & ~hood.releasable).any() or (given_up > slack(hood)).any():
            return None
        move_cost = layout.move_cost[[server for server, _ in steps]].sum()
        move_cost += hood.reluctance[released].sum()
        return Draft(where, steps, released, int(released.sum()), float(move_cost))
