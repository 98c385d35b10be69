"""Which moves wait for which, and which released hosts each move serves."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from solver.model.neighborhood import Neighborhood
from solver.model.ordering import Cloud, Step


class Link(NamedTuple):
    """A `Move` in the numbering of its neighborhood."""

    server: int
    source: int
    destination: int
    waits_for: tuple[int, ...]
    serves: tuple[int, ...]


def link(hood: Neighborhood, steps: list[Step]) -> list[Link]:
    """Turn safe steps into moves that finish one host after another.

    Steps that no released host needs are dropped. Any order that respects `waits_for`
    is safe, and so is running unrelated moves at once.
    """
    homes: list[int] = hood.layout.home[[server for server, _ in steps]].tolist()
    if _only_empties_hosts(hood, steps, homes):  # the usual case, in which no step waits
        size = Counter(homes)
        in_order = sorted(zip(homes, steps, strict=True), key=lambda each: (size[each[0]], each[0]))
        return [Link(server, home, host, (), (home,)) for home, (server, host) in in_order]
    sources, waits, end = _waits(hood, steps)
    released = set(homes) - set(end)
    onward = {
        earlier: i
        for i, (server, _) in enumerate(steps)
        for earlier in waits[i]
        if steps[earlier][0] == server
    }
    leaving = defaultdict(list)
    for index, source in enumerate(sources):
        if source in released and source == homes[index]:
            leaving[source].append(index)
    needs = {host: _closure(first, waits, onward) for host, first in leaving.items()}
    serves = defaultdict(list)
    for host in sorted(needs):
        for index in needs[host]:
            serves[index].append(host)
    place: dict[int, int] = {}
    for host in sorted(needs, key=lambda host: (len(needs[host]), host)):
        for index in sorted(needs[host]):
            place.setdefault(index, len(place))
    return [
        Link(
            server=steps[index][0],
            source=sources[index],
            destination=steps[index][1],
            waits_for=tuple(sorted(place[earlier] for earlier in waits[index])),
            serves=tuple(serves[index]),
        )
        for index in place
    ]


def _only_empties_hosts(hood: Neighborhood, steps: list[Step], homes: list[int]) -> bool:
    """Whether each step takes another server from a host that ends empty to a host that stays."""
    sources = set(homes)
    held = np.bincount(hood.layout.home)[list(sources)].sum()
    servers, destinations = {server for server, _ in steps}, {host for _, host in steps}
    return bool(held == len(servers) == len(steps)) and sources.isdisjoint(destinations)


def _closure(first: list[int], waits: list[set[int]], onward: dict[int, int]) -> set[int]:
    """These steps, all that they wait for, and the second half of each hop among them."""
    found, stack = set(first), list(first)
    while stack:
        index = stack.pop()
        new = (waits[index] | {onward.get(index, index)}) - found
        found |= new
        stack.extend(new)
    return found


def _waits(hood: Neighborhood, steps: list[Step]) -> tuple[list[int], list[set[int]], list[int]]:
    """Each step's source and the earlier steps that it waits for, and the final placement.

    A host's arrivals are charged in order, and its departures credited only once an
    arrival cannot do without them. An arrival waits for all that are credited so far,
    so the room that it counts on is there whichever arrivals have started.
    """
    cloud = Cloud(hood)
    uncredited: dict[int, list[int]] = defaultdict(list)
    credited: dict[int, set[int]] = defaultdict(set)
    previous: dict[int, int] = {}
    sources, waits = [], []

    def adjust(server: int, host: int, sign: int) -> None:
        for d, amount in enumerate(cloud.demand[server]):
            cloud.free[host][d] += sign * amount
        for group in cloud.groups.get(server, ()):
            cloud.present[group, host] -= sign

    for index, (server, host) in enumerate(steps):
        if not cloud.fits(server, host):
            for earlier in uncredited[host]:
                adjust(steps[earlier][0], host, +1)
            for earlier in uncredited.pop(host)[::-1]:
                adjust(steps[earlier][0], host, -1)
                if cloud.fits(server, host):
                    uncredited[host].insert(0, earlier)
                else:
                    adjust(steps[earlier][0], host, +1)
                    credited[host].add(earlier)
        adjust(server, host, -1)
        waits.append(credited[host] | ({previous[server]} if server in previous else set()))
        sources.append(cloud.where[server])
        uncredited[cloud.where[server]].append(index)
        cloud.where[server], previous[server] = host, index
    return sources, waits, cloud.where
