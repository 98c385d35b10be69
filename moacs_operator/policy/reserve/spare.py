"""The total that must be free in a neighborhood, or on its hosts with a trait or class."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from adapters.snapshot import MEMORY_MB, Resources
from moacs_operator.policy.cloud.outlook import Growth
from moacs_operator.policy.cloud.resources import MEMORY_LOAD
from moacs_operator.policy.reserve.room import Room

HOUR_AHEAD = 60  # minutes; a host that is needed again sooner saves too little


@dataclass(frozen=True, eq=False)
class Spare:
    name: str
    capacity: Mapping[str, Resources]  # of each of its hosts
    largest: Resources  # of one host; its keys are the resource classes that the spare covers
    least: Mapping[str, float]  # what the settings ask for
    margin: float  # the share of what is used that must be free beyond that, to disable a host
    growth: Mapping[str, Growth]  # what moacs has learned
    slot: int  # of the present time

    @property
    def classes(self) -> list[str]:
        return list(self.largest)

    def learned(self, resource: str, *, to_disable: bool = False) -> float:
        if not (growth := self.growth.get(MEMORY_MB if resource == MEMORY_LOAD else resource)):
            return 0
        if not to_disable:
            return growth.recurs(self.slot) + growth.bursts
        margin = min(growth.bursts, self.largest[resource] / 2)
        return growth.recurs(self.slot, HOUR_AHEAD) + growth.bursts + margin

    def needed(self, room: Room, *, to_disable: bool) -> dict[str, int]:
        """Disabling a host needs more free capacity than enabling, so that hosts do not flap."""
        needed, hosts = {}, self._hosts(room) if to_disable else ()
        for r, least in self.least.items():
            used = sum(self.capacity[host][r] - usable(room.free[host], r) for host in hosts)
            learned = self.learned(r, to_disable=to_disable)
            needed[r] = math.ceil(max(least + self.margin * used, learned))
        return needed

    def margin_in(self, room: Room, not_long_free: Resources) -> dict[str, int]:
        """The part of the margin that this capacity provides, once the spare is learned.

        Both stay free in case demand returns, so their sum would guard against that twice.
        """
        if not (self.growth and not_long_free):
            return {}
        bare, with_margin = (self.shortfall(room, to_disable=each) for each in (False, True))
        return {r: min(with_margin[r] - bare[r], not_long_free.get(r, 0)) for r in bare}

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
