"""What a caller asks of `clear`, and what it gets back."""

from dataclasses import dataclass

from solver.model.problem import Flags, Ints, Problem


@dataclass(frozen=True)
class Space:
    """Free space for `count` servers of one size."""

    size: Ints
    count: int
    most: Ints  # on each host


@dataclass(frozen=True)
class Task:
    """Hosts that take a server must be within their capacity in every dimension."""

    problem: Problem
    leaving: Flags  # the servers that must move. Other movable servers may move aside
    space: Space | None = None


@dataclass(frozen=True)
class Cleared:
    moves: tuple[tuple[int, int], ...]  # (server, destination); safe one at a time in this order
    is_complete: bool
    is_impossible: bool = False  # proven: no placement of the servers completes the task
