"""The transition rule and the pheromone updates, against the paper's equations."""

import numba
import numpy as np
import pytest

from solver import Problem
from solver.compiler import inline_helpers
from solver.kernels.packing import eta, new_packing, reset
from solver.kernels.pheromone import appeal, global_update, initial_level, local_update, transition
from solver.model.neighborhood import split
from solver.paper import Tour, _global_best

inline_helpers()


@numba.njit
def _draw(tau, fill, beta, q0, draws):
    random, counts = np.array([12345], np.uint64), np.zeros(len(tau) + 1)
    appeals = np.array([appeal(tau[i], fill[i], beta) for i in range(len(tau))])
    for _ in range(draws):
        counts[transition(appeals, len(tau), q0, random)] += 1
    return counts / draws


def _eta(layout, packing, server, host):
    reset(layout, packing)
    return eta(layout, packing, server, host)


TAU, FILL = np.array([1.0, 3.0, 0.5, 9.0]), np.array([0.9, 0.4, 0.8, 0.0])


@pytest.mark.parametrize("beta", [1.0, 2.0, 3.5])
@pytest.mark.parametrize("q0", [0.0, 0.9, 1.0])
def test_an_ant_takes_the_best_tuple_with_chance_q0_and_else_draws_in_proportion(q0, beta):
    weights = TAU * FILL**beta
    expected = (1 - q0) * weights / weights.sum() + q0 * (weights == weights.max())
    assert _draw(TAU, FILL, beta, q0, 200_000)[:-1] == pytest.approx(expected, abs=0.004)


def test_an_ant_takes_nothing_where_every_destination_would_overflow():
    assert _draw(TAU, FILL * 0, 2.0, 0.5, 100)[-1] == 1


def test_eta_is_the_mean_fill_of_the_destination_or_zero_if_it_overflows():
    problem = Problem([[10, 20], [10, 20], [10, 20]], [[2, 4], [3, 10], [9, 9]], [0, 1, 2])
    layout = next(split(problem)).layout
    assert _eta(layout, new_packing(layout), 0, 1) == pytest.approx((5 / 10 + 14 / 20) / 2)
    assert _eta(layout, new_packing(layout), 0, 2) == 0


def test_the_global_update_evaporates_all_tuples_and_rewards_those_of_the_best_plan():
    assert global_update(np.array([2.0, 2.0]), 0.1, np.array([7.0, 0])) == pytest.approx([2.5, 1.8])


def test_the_local_update_draws_a_tuple_towards_the_initial_level():
    tau0 = initial_level(moves=50, hosts=20)
    assert tau0 == pytest.approx(0.001)
    assert local_update(0.5, 0.1, tau0) == pytest.approx(0.4501)


@pytest.mark.parametrize(
    ("hosts", "moves", "wins"),
    [(2, 4, True), (3, 4, True), (2, 5, False), (3, 6, False), (1, 1, False)],
)
def test_the_second_colony_wins_only_with_as_many_hosts_and_fewer_moves(hosts, moves, wins):
    second = Tour(np.arange(moves), hosts)
    assert (_global_best(Tour(np.arange(5), 2), second) is second) == wins
