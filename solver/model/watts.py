"""What hosts consume, for the objective of the fewest watts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from solver.model.neighborhood import Neighborhood
from solver.model.problem import Flags, Floats, Ints, Problem

TIE = 1e-4  # watts for each move, so that fewer moves decide between equal savings


@dataclass(frozen=True, kw_only=True)
class Watts:
    """A host that is on consumes `idle`, and `per_core` for each core that its servers use.

    idle        for each host
    per_core    for each host (default: 0)
    cores       for each server (default: 0)
    fillable    the empty hosts that a plan may switch on and fill, in order of preference
    already_on  the hosts of `fillable` that are on now
    per_move    the watts that each further move must save
    generation  a label for each host (default: 0)
    one_way     pairs of labels; a server that goes from the first to the second cannot return
    evens_out   whether to prefer, among equal plans, an even load on the hosts that stay
    leaving     the hosts that this plan must keep, but that a later plan is likely to release
    ebbing      neighborhood -> how many more hosts are likely to be released soon
    """

    idle: ArrayLike
    per_core: ArrayLike = 0
    cores: ArrayLike = 0
    fillable: Sequence[int] = ()
    already_on: Sequence[int] = ()
    per_move: float = 0
    generation: ArrayLike = 0
    one_way: Sequence[tuple[int, int]] = ()
    evens_out: bool = True
    leaving: Sequence[int] = ()
    ebbing: Mapping[int, int] = field(default_factory=dict)

    def arrays(self, problem: Problem) -> tuple[Floats, Floats, Floats]:
        """`idle`, `per_core` and `cores`. Raises ValueError if a field is not valid."""
        hosts = len(problem.capacity)
        empty = set(range(hosts)) - set(np.flatnonzero(np.bincount(problem.home)).tolist())
        if not empty >= set(self.fillable) >= set(self.already_on):
            raise ValueError("fillable must list empty hosts, and include already_on")
        if not 0 <= self.per_move < np.inf:
            raise ValueError("per_move must be zero or more")
        return (
            _amounts("idle", self.idle, hosts),
            _amounts("per_core", self.per_core, hosts),
            _amounts("cores", self.cores, len(problem.home)),
        )


def _amounts(name: str, values: ArrayLike, length: int) -> Floats:
    array = np.asarray(values, np.float64)
    if array.shape not in ((), (length,)) or not ((array >= 0) & (array < np.inf)).all():
        raise ValueError(f"{name} must be {length} numbers that are zero or more")
    return np.broadcast_to(array, length)


@dataclass(frozen=True)
class Meter:
    """The part of `Watts` for one neighborhood."""

    idle: Floats
    per_core: Floats
    cores: Floats
    home: Ints
    is_off: Flags  # before the plan
    per_move: float
    generation: Ints
    one_way: Flags  # [generation, host]
    evens_out: bool
    leaving: Flags
    ebbing: int

    @property
    def tariff(self) -> float:
        return max(self.per_move, TIE)

    def saving(self, released: Flags, where: Ints) -> float:
        idle = self.idle[released].sum() - self.idle[self.is_off].sum()
        return float(idle + self.cores @ (self.per_core[self.home] - self.per_core[where]))


def meters(problem: Problem, watts: Watts, hoods: Sequence[Neighborhood]) -> list[Meter]:
    idle, per_core, cores = watts.arrays(problem)
    is_off = np.zeros(len(idle), np.bool_)
    is_off[sorted(set(watts.fillable) - set(watts.already_on))] = True
    generation = _amounts("generation", watts.generation, len(idle)).astype(np.int64)
    one_way = np.zeros((int(generation.max(initial=0)) + 1,) * 2, np.bool_)
    for pair in watts.one_way:
        one_way[pair] = True
    return [
        Meter(
            idle[hood.hosts],
            per_core[hood.hosts],
            cores[hood.servers],
            hood.layout.home,
            is_off[hood.hosts] & hood.vacant,
            watts.per_move,
            generation[hood.hosts],
            one_way[:, generation[hood.hosts]],
            bool(watts.evens_out),
            np.isin(hood.hosts, watts.leaving),
            watts.ebbing.get(int(problem.neighborhood[hood.hosts[0]]), 0),
        )
        for hood in hoods
    ]
