"""A placement under construction, and the small steps that every kernel takes on it."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from solver.kernels.compiled import helper
from solver.model.neighborhood import MOST_KINDS, Layout
from solver.model.problem import Flags, Ints, IntTable

NOWHERE = -1
_MOST_SLOTS = 30_000_000


class Packing(NamedTuple):
    where: Ints
    excess: IntTable  # load - capacity: above zero is overload
    held: Ints  # movable servers on each host
    slots: Annotated[NDArray[np.int32], 2]  # slots[host, :held[host]] are those servers
    slot_of: Ints
    surplus: Annotated[NDArray[np.int32], 2]  # [host, kind]: how many more than at the start


def new_packing(layout: Layout) -> Packing:
    hosts, servers = len(layout.capacity), len(layout.home)
    smallest = np.sort(layout.demand.T.copy()).cumsum(axis=1)  # a row is quicker than a column
    most_that_fit = int((smallest <= layout.capacity.max(axis=0)[:, None]).sum(axis=1).min())
    most_now = int(np.bincount(layout.home).max())
    width = max(min(most_that_fit, _MOST_SLOTS // hosts), most_now) + 8
    return Packing(
        where=np.zeros(servers, np.int64),
        excess=np.zeros_like(layout.capacity),
        held=np.zeros(hosts, np.int64),
        slots=np.zeros((hosts, width), np.int32),
        slot_of=np.zeros(servers, np.int64),
        surplus=np.zeros((hosts, min(MOST_KINDS, int(layout.kind.max()) + 2)), np.int32),
    )


@helper
def reset(layout: Layout, packing: Packing) -> None:
    """Put every server at home."""
    for host in range(len(packing.held)):
        packing.held[host] = 0
        for d in range(len(layout.unit)):
            packing.excess[host, d] = -layout.capacity[host, d]
    for server in range(len(layout.home)):
        put(layout, packing, server, layout.home[server])
    for host in range(len(packing.held)):
        for kind in range(packing.surplus.shape[1]):
            packing.surplus[host, kind] = 0


@helper
def lift(layout: Layout, packing: Packing, server: int) -> None:
    host = packing.where[server]
    packing.where[server] = NOWHERE
    for d in range(len(layout.unit)):
        packing.excess[host, d] -= layout.demand[server, d]
    packing.held[host] -= 1
    last = packing.slots[host, packing.held[host]]
    packing.slots[host, packing.slot_of[server]] = last
    packing.slot_of[last] = packing.slot_of[server]
    if layout.kind[server] >= 0:
        packing.surplus[host, layout.kind[server]] -= 1


@helper
def put(layout: Layout, packing: Packing, server: int, host: int) -> None:
    packing.where[server] = host
    for d in range(len(layout.unit)):
        packing.excess[host, d] += layout.demand[server, d]
    if layout.movable[server]:
        packing.slots[host, packing.held[host]] = server
        packing.slot_of[server] = packing.held[host]
        packing.held[host] += 1
    if layout.kind[server] >= 0:
        packing.surplus[host, layout.kind[server]] += 1


@helper
def permitted(layout: Layout, packing: Packing, server: int, host: int) -> bool:
    """Do the server's mask and groups let it join this host? Room is another matter."""
    if not layout.mask[layout.mask_of[server], host] and host != layout.home[server]:
        return False
    for entry in range(layout.groups_from[server], layout.groups_from[server + 1]):
        group = layout.groups[entry]
        present = 0
        for member in range(layout.members_from[group], layout.members_from[group + 1]):
            if packing.where[layout.members[member]] == host:
                present += 1
        if present >= layout.group_limit[group]:
            return False
    return bool(packing.held[host] + 2 <= packing.slots.shape[1])


@helper
def eta(layout: Layout, packing: Packing, server: int, host: int) -> float:
    """η, equation 8: how full the destination would be, or 0 if it would overflow.

    The ratio of vectors is taken as their mean, as in the authors' code.
    """
    fill = 0.0
    for d in range(len(layout.unit)):
        after = packing.excess[host, d] + layout.demand[server, d]
        if after > 0:
            return 0.0
        fill += 1 + after / max(layout.capacity[host, d], 1)
    return max(fill / len(layout.unit), 1e-9)


@helper
def can_spare(layout: Layout, slack: Ints, host: int) -> bool:
    """Would the hosts that stay keep their spare capacity without this one?"""
    short = False
    for d in range(len(slack)):
        short |= layout.capacity[host, d] > slack[d]
    return not short


@helper
def list_open(is_open: Flags, into: Ints) -> int:
    count = 0
    for host in range(len(is_open)):
        if is_open[host]:
            into[count] = host
            count += 1
    return count
