"""The total that must be free in a neighborhood, or on its hosts with a trait or class."""

import math
from collections.abc import Callable, Mapping

from adapters.snapshot import Resources
from moacs_operator.config import options
from moacs_operator.policy.cloud.resources import MEMORY_LOAD
from moacs_operator.policy.reserve.room import Room

# Given the capacity of each host, and a resource class: how much of it must stay free in total.
Required = Callable[[Mapping[str, Resources], str], float]


def as_configured(settings: options.Reserve) -> Required:
    def required(hosts: Mapping[str, Resources], resource: str) -> float:
        sizes = [size[resource] for size in hosts.values()]
        by_hosts = settings.spare_hosts * max(sizes, default=0)
        return max(by_hosts, settings.spare_percent / 100 * sum(sizes))

    return required


class Spare:
    def __init__(
        self,
        name: str,
        capacity: Mapping[str, Resources],  # of each of its hosts
        amounts: Mapping[str, float],
        margin: float,  # the share of what is used that must also be free to disable a host
    ) -> None:
        self.name, self.capacity, self.classes = name, capacity, list(amounts)
        self._amounts, self._margin = amounts, margin

    def needed(self, room: Room, *, to_disable: bool) -> dict[str, int]:
        """Disabling a host needs more free capacity than enabling, so that hosts do not flap."""
        needed, hosts = dict(self._amounts), self._hosts(room)
        for r in self.classes if to_disable else ():
            used = sum(self.capacity[host][r] - usable(room.free[host], r) for host in hosts)
            needed[r] += self._margin * used
        return {r: math.ceil(amount) for r, amount in needed.items()}

    def shortfall(self, room: Room, *, to_disable: bool) -> dict[str, int]:
        """The missing amount of each resource class. It is negative if there is a surplus."""
        if (self, to_disable) not in room.shortfalls:
            hosts = self._hosts(room)
            room.shortfalls[self, to_disable] = {
                r: needed - sum(usable(room.free[host], r) for host in hosts)
                for r, needed in self.needed(room, to_disable=to_disable).items()
            }
        return room.shortfalls[self, to_disable]

    def _hosts(self, room: Room) -> list[str]:
        return [host for host in self.capacity if host in room.free]


def usable(free: Resources, resource: str) -> int:
    """Memory that a host has overcommitted must be free on other hosts, so it counts below zero."""
    return free.get(resource, 0) if resource == MEMORY_LOAD else max(free.get(resource, 0), 0)
