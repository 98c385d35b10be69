"""What a caller gives the solver. Hosts and servers are positions in arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
# A kernel must know which of its arrays have two dimensions.
IntTable = Annotated[Ints, 2]
FlagTable = Annotated[Flags, 2]
FloatTable = Annotated[Floats, 2]

# Sums over a neighborhood must stay exact in a float64.
LARGEST_SIZE = 2**40


@dataclass(frozen=True)
class Group:
    """Servers that must stay apart, or together.

    Members of an affinity group never move: the first to leave would split it.
    """

    members: Sequence[int]
    policy: Literal["anti-affinity", "affinity"] = "anti-affinity"
    max_per_host: int = 1

    def __post_init__(self) -> None:
        if self.policy not in ("anti-affinity", "affinity") or self.max_per_host < 1:
            raise ValueError(
                "a group must be 'anti-affinity' or 'affinity', with max_per_host >= 1"
            )


class Problem:
    """Servers on hosts, and the rules for moving them.

    capacity      hosts x dimensions, whole numbers
    demand        servers x dimensions, whole numbers
    home          the host of each server
    neighborhood  a label for each host; no server leaves its own (default: one for all)
    movable       which servers may move (default: all)
    accepts       which hosts may receive servers (default: all)
    releasable    which hosts may be released (default: all)
    allowed       server -> the only hosts that it may move to
    platform      a label for each host; a hop stays on the platform of its start or its end
    memory        what each server costs to copy, to break ties (default: the last dimension)
    spare         neighborhood -> capacity that must stay free on its occupied hosts that accept
    """

    def __init__(
        self,
        capacity: ArrayLike,
        demand: ArrayLike,
        home: ArrayLike,
        *,
        neighborhood: ArrayLike | None = None,
        movable: ArrayLike | None = None,
        accepts: ArrayLike | None = None,
        releasable: ArrayLike | None = None,
        allowed: Mapping[int, frozenset[int]] | None = None,
        groups: Sequence[Group] = (),
        platform: ArrayLike | None = None,
        memory: ArrayLike | None = None,
        spare: Mapping[int, Sequence[int]] | None = None,
    ) -> None:
        shape = np.shape(capacity)
        if len(shape) != 2 or shape[1] == 0:
            raise ValueError("capacity must be a table of hosts x dimensions")
        hosts, servers = shape[0], np.size(home)
        self.capacity = _whole("capacity", capacity, shape)
        self.demand = _whole("demand", demand, (servers, shape[1]))
        self.home = _whole("home", home, (servers,))
        self.neighborhood = _whole("neighborhood", _or(neighborhood, 0, hosts), (hosts,))
        self.platform = _whole("platform", _or(platform, 0, hosts), (hosts,))
        self.movable = _flags("movable", movable, servers)
        self.accepts = _flags("accepts", accepts, hosts)
        self.releasable = _flags("releasable", releasable, hosts)
        self.memory = _whole("memory", self.demand[:, -1] if memory is None else memory, (servers,))
        self.allowed = {server: frozenset(to) for server, to in (allowed or {}).items()}
        self.groups = tuple(groups)
        self.spare = {n: _whole("spare", free, shape[1:]) for n, free in (spare or {}).items()}
        if (self.demand < 0).any() or (self.memory < 0).any():
            raise ValueError("demand and memory cannot be negative")
        _within("home", self.home, hosts)
        _within("allowed", list(self.allowed), servers)
        _within("allowed", [host for to in set(self.allowed.values()) for host in to], hosts)
        _within("groups", [server for group in groups for server in group.members], servers)


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Limits on a whole plan. None is no limit."""

    migrations: int | None = None
    migrations_per_host: float | None = None
    """Migrations may number at most this many times the hosts released."""
    hosts: int | None = None

    def __post_init__(self) -> None:
        if any(limit is not None and not limit >= 0 for limit in vars(self).values()):
            raise ValueError("a budget cannot be negative; use None for no limit")


@dataclass(frozen=True, kw_only=True)
class Params:
    """The colonies' settings. The defaults are those of the paper's Table 3."""

    alpha: float = 0.1
    beta: float = 2.0
    rho: float = 0.1
    q0: float = 0.9
    ants: int = 10
    generations: int = 2
    """For the paper's three systems; `moacs` runs until its effort is spent."""
    effort: float = 1.0
    """Scales the work that `moacs` may do. Work is counted, not timed, so plans repeat."""
    pheromone: bool = True
    local_search: bool = True

    def __post_init__(self) -> None:
        if not (0 < self.alpha <= 1 and 0 < self.rho <= 1 and 0 <= self.q0 <= 1):
            raise ValueError("alpha and rho must be in (0, 1], and q0 in [0, 1]")
        if not (self.beta > 0 and self.effort > 0 and self.ants > 0 and self.generations > 0):
            raise ValueError("beta, effort, ants and generations must be above zero")


def _or(values: ArrayLike | None, default: int, length: int) -> ArrayLike:
    return np.full(length, default) if values is None else values


def _flags(name: str, values: ArrayLike | None, length: int) -> Flags:
    return _whole(name, _or(values, 1, length), (length,)).astype(np.bool_)


def _whole(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Ints:
    array = np.asarray(values)
    if array.size == 0 and 0 in shape:
        return np.zeros(shape, np.int64)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but {shape} is needed")
    if array.dtype.kind not in "biuf" or not (np.abs(array) <= LARGEST_SIZE).all():
        raise ValueError(f"{name} must contain numbers of at most 2**40")
    whole = array.astype(np.int64)
    if (whole != array).any():
        raise ValueError(f"{name} must contain whole numbers; use a smaller unit")
    return whole


def _within(name: str, positions: ArrayLike, count: int) -> None:
    array = np.asarray(positions)
    if array.size and not (array.min() >= 0 and array.max() < count):
        raise ValueError(f"{name} contains an index outside 0..{count - 1}")
