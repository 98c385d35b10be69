"""An ant of the default solver: it finds a host for each server that has to leave."""

from typing import NamedTuple

import numpy as np

from solver.kernels.compiled import Random, below, helper, kernel
from solver.kernels.packing import NOWHERE, Packing, eta, lift, list_open, permitted, put, reset
from solver.kernels.pheromone import appeal, local_update, transition
from solver.model.neighborhood import Layout
from solver.model.problem import Flags, Floats, Ints

_CANDIDATES = 48


class Trail(NamedTuple):
    """Sparse pheromone: one destination for each server. Every other tuple is at τ0 = 1."""

    host: Ints
    tau: Floats
    # Scratch.
    open_hosts: Ints
    candidates: Ints
    appeals: Floats


def new_trail(layout: Layout) -> Trail:
    return Trail(
        host=layout.home.copy(),
        tau=np.ones(len(layout.home)),
        open_hosts=np.zeros(len(layout.capacity), np.int64),
        candidates=np.zeros(_CANDIDATES + 1, np.int64),
        appeals=np.zeros(_CANDIDATES + 1),
    )


@kernel
def walk(
    layout: Layout,
    packing: Packing,
    trail: Trail,
    random: Random,
    is_open: Flags,
    beta: float,
    rho: float,
    q0: float,
) -> int:
    """Place every server on an open host, overloading one where none has room.

    Returns NOWHERE, or a server that no open host is permitted to take.
    """
    reset(layout, packing)
    hosts = list_open(is_open, trail.open_hosts)
    for server in layout.largest_first:
        home, marked_host = layout.home[server], trail.host[server]
        if not is_open[home] or (is_open[marked_host] and marked_host != home):
            lift(layout, packing, server)
    # Servers with a trail go first, so that the others do not take their places.
    for turn in range(2):
        for server in layout.largest_first:
            marked = is_open[trail.host[server]]
            if packing.where[server] != NOWHERE or (turn == 0 and not marked):
                continue
            count = min(hosts, _CANDIDATES)
            start = below(random, hosts)
            for index in range(count + marked):
                host = trail.host[server]
                if index < count:
                    host = trail.open_hosts[(start + index) % hosts]
                fill = eta(layout, packing, server, host)
                if fill > 0 and not permitted(layout, packing, server, host):
                    fill = 0.0
                trail.candidates[index] = host
                trail.appeals[index] = appeal(
                    trail.tau[server] if index == count else 1, fill, beta
                )
            choice = transition(trail.appeals, count + marked, q0, random)
            if choice == count:
                trail.tau[server] = local_update(trail.tau[server], rho, 1.0)
            if choice >= 0:
                host = trail.candidates[choice]
            else:
                host = _least_harm(layout, packing, trail, server, hosts)
                if host == NOWHERE:
                    host = _oust_rival(layout, packing, trail, server, is_open, hosts)
                if host == NOWHERE:
                    return int(server)
            put(layout, packing, server, host)
    return NOWHERE


@helper
def _least_harm(layout: Layout, packing: Packing, trail: Trail, server: int, hosts: int) -> int:
    least, choice = np.inf, NOWHERE
    for index in range(hosts):
        host = trail.open_hosts[index]
        harm = 0.0
        for d in range(len(layout.unit)):
            harm += max(packing.excess[host, d] + layout.demand[server, d], 0) * layout.unit[d]
        if harm < least and permitted(layout, packing, server, host):
            least, choice = harm, host
    return choice


@helper
def _oust_rival(
    layout: Layout, packing: Packing, trail: Trail, server: int, is_open: Flags, hosts: int
) -> int:
    """Move on a member of the server's group that has more choice, and return its host."""
    for entry in range(layout.groups_from[server], layout.groups_from[server + 1]):
        group = layout.groups[entry]
        for member in range(layout.members_from[group], layout.members_from[group + 1]):
            rival = layout.members[member]
            host = packing.where[rival]
            if host == NOWHERE or not layout.movable[rival] or not is_open[host]:
                continue
            refuge = _least_harm(layout, packing, trail, rival, hosts)
            if refuge != NOWHERE and refuge != host:
                lift(layout, packing, rival)
                freed = permitted(layout, packing, server, host)
                put(layout, packing, rival, refuge if freed else host)
                if freed:
                    return int(host)
    return NOWHERE
