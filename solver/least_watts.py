"""A proven lower bound on watts. It lets hosts be partly on, and servers be split among hosts."""

import numpy as np

from solver.model.neighborhood import totals
from solver.model.problem import Floats, Problem
from solver.model.watts import Watts


def least_watts(problem: Problem, watts: Watts) -> float:
    """No plan leaves the hosts that are on consuming less. Every fillable host takes servers."""
    idle, per_core, cores = watts.arrays(problem)
    hosts, home = len(idle), problem.home
    load = totals(home, problem.demand, hosts)
    occupied = np.bincount(home, minlength=hosts) > 0
    fillable, was_on = (np.isin(np.arange(hosts), h) for h in (watts.fillable, watts.already_on))
    takes = (problem.accepts & occupied | fillable) & (load <= problem.capacity).all(axis=1)
    capacity = np.where(takes[:, None], problem.capacity, load)
    stays = (occupied | was_on) & ~problem.releasable
    stays[home[~problem.movable]] = True

    labels, label_of = np.unique(problem.neighborhood, return_inverse=True)
    flattest = np.full(len(labels), np.inf)
    np.minimum.at(flattest, label_of[takes], per_core[takes])
    at_best = np.minimum(
        per_core[home], np.where(problem.movable, flattest[label_of[home]], np.inf)
    )
    total = float(cores @ at_best)
    by_label = np.argsort(label_of, kind="stable")
    for label, own in zip(
        labels.tolist(), np.split(by_label, np.bincount(label_of).cumsum()[:-1]), strict=False
    ):
        needed = (
            load[own].sum(axis=0) + problem.spare.get(label, 0) - capacity[own[stays[own]]].sum(0)
        )
        free = own[~stays[own] & (occupied | fillable)[own]]
        covering = max(
            cheapest_cover(idle[free], capacity[free, d], n) for d, n in enumerate(needed)
        )
        # A plan that switches no host off does not have to keep the spare.
        total += idle[own[stays[own]]].sum() + min(
            covering, idle[free[(occupied | was_on)[free]]].sum()
        )
    return float(total)


def cheapest_cover(idle: Floats, sizes: Floats, needed: float) -> float:
    """The fewest idle watts for this much capacity in one dimension."""
    if needed <= 0:
        return 0
    if sizes.sum() < needed:
        return np.inf
    idle, sizes = idle[sizes > 0], sizes[sizes > 0]
    order = np.argsort(idle / sizes)
    in_parts = np.interp(
        needed, np.append(0, sizes[order].cumsum()), np.append(0, idle[order].cumsum())
    )
    fewest = np.searchsorted(np.sort(sizes)[::-1].cumsum(), needed) + 1
    return float(max(in_parts, np.sort(idle)[:fewest].sum()))
