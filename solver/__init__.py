"""Consolidate servers onto fewer hosts with the fewest moves. Arrays in, moves out."""

from solver.model.problem import Budget, Group, Params, Problem
from solver.model.result import Move, Result
from solver.solving import SOLVERS, solve
from solver.warm_up import warm_up

__all__ = [
    "SOLVERS",
    "Budget",
    "Group",
    "Move",
    "Params",
    "Problem",
    "Result",
    "solve",
    "warm_up",
]
