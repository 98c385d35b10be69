"""The ant colony system's rules, shared by every colony. Numbers are the paper's equations."""

from typing import TypeVar

from solver.kernels.compiled import Random, helper, uniform
from solver.model.problem import Floats

Level = TypeVar("Level", float, Floats)


def initial_level(moves: int, hosts: int) -> float:
    """τ0 = 1 / (|Ψ|·|P|), equation 12, from any rough guess at the plan's length."""
    return 1 / (max(moves, 1) * hosts)


def global_update(tau: Level, alpha: float, deposit: Level) -> Level:
    """τ := (1 - α)·τ + α·Δ, equations 9 and 14. Δ is zero outside the best plan."""
    return (1 - alpha) * tau + alpha * deposit


@helper
def local_update(tau: Level, rho: float, tau0: float) -> Level:
    """τ := (1 - ρ)·τ + ρ·τ0, equation 11, for what an ant has just used."""
    return (1 - rho) * tau + rho * tau0


@helper
def appeal(tau: float, eta: float, beta: float) -> float:
    """τ·η^β, the weight of a tuple in equations 6 and 7."""
    return tau * (eta * eta if beta == 2 else float(eta**beta))


@helper
def transition(appeals: Floats, count: int, q0: float, random: Random) -> int:
    """The pseudo-random-proportional rule, equations 6 and 7; -1 if nothing appeals."""
    total, highest, choice = 0.0, 0.0, -1
    for index in range(count):
        total += appeals[index]
        if appeals[index] > highest:
            highest, choice = appeals[index], index
    if uniform(random) >= q0:
        left = uniform(random) * total
        for index in range(count):
            left -= appeals[index]
            if left < 0:
                return index
    return choice
