"""The solvers' names, for the options and the flags. The solver itself takes a second to import."""

from typing import Literal

SolverName = Literal["moacs", "moacs-paper", "acs", "feller-aco", "best-fit"]
Objective = Literal["power", "hosts"]
