"""Consolidate servers for the fewest hosts or watts, in the fewest moves. Arrays in, moves out."""

from solver.model.problem import Budget, Group, Params, Problem
from solver.model.result import Move, Result
from solver.model.watts import Watts
from solver.solving import SOLVERS, solve, warm_up

__all__ = [
    "SOLVERS",
    "Budget",
    "Group",
    "Move",
    "Params",
    "Problem",
    "Result",
    "Watts",
    "solve",
    "warm_up",
]
