"""The amount that must be free, in all, on the hosts of a neighborhood or of one kind in it."""

import math
from collections.abc import Collection, Iterable, Mapping

from adapters.snapshot import Resources
from moacs_operator.config import options
from moacs_operator.policy.cloud.resources import MEMORY_LOAD
from moacs_operator.policy.reserve.room import Room


class Spare:
    def __init__(
        self,
        name: str,
        capacity: Mapping[str, Resources],  # of each of its hosts
        ours: Collection[str],
        classes: Iterable[str],
        settings: options.Reserve,
    ) -> None:
        """`ours` includes the hosts that we disabled, or it would shrink with each of them."""
        self.name, self.capacity, self.classes = name, capacity, list(classes)
        sizes = [size for host, size in capacity.items() if host in ours]
        self._amounts = {
            r: max(
                settings.spare_hosts * max((size[r] for size in sizes), default=0),
                settings.spare_percent / 100 * sum(size[r] for size in sizes),
            )
            for r in self.classes
        }
        self._margin = settings.sleep_margin_percent / 100 if is_on(settings) else 0

    def needed(self, room: Room, *, to_disable: bool) -> dict[str, int]:
        """Disabling asks for more than waking, so that hosts do not flap."""
        needed, hosts = dict(self._amounts), self._hosts(room)
        for r in self.classes if to_disable else ():
            used = sum(self.capacity[host][r] - usable(room.free[host], r) for host in hosts)
            needed[r] += self._margin * used
        return {r: math.ceil(amount) for r, amount in needed.items()}

    def shortfall(self, room: Room, *, to_disable: bool) -> dict[str, int]:
        """By how much each class misses it; below zero where it has more."""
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
    """Memory that a host has promised beyond what it has must be there on the others."""
    return free.get(resource, 0) if resource == MEMORY_LOAD else max(free.get(resource, 0), 0)


def is_on(settings: options.Reserve) -> bool:
    return settings.spare_hosts > 0 or settings.spare_percent > 0
