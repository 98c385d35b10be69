"""The capacity that stays enabled and free in a neighborhood, and what that means for its hosts."""

import math
from collections.abc import Iterable, Mapping

from adapters.snapshot import DISK_GB, MEMORY_MB, VCPU, Host, Resources, Server
from moacs_operator.policy.rules import Rules

Free = Mapping[str, Resources]  # for each host that is awake


class Reserve:
    """Counts Placement's allocations. Measured load is looked after by relief."""

    def __init__(self, rules: Rules, pool: str) -> None:
        self._settings = settings = rules.config.reserve
        members = [host for host in rules.neighborhoods.pools[pool] if rules.in_scope(host)]
        self.hosts = {host.name: host for host in members}
        self._capacity = {host.name: host.capacity() for host in members}
        self.classes = [
            resource
            for resource in (VCPU, MEMORY_MB, DISK_GB)
            if all(resource in capacity for capacity in self._capacity.values())
        ]
        # Sleeping hosts count, or the reserve would shrink with each that goes to sleep.
        ours = [self._capacity[h.name] for h in members if h.enabled or h.disabled_by_us]
        self._spare = {
            r: max(
                settings.spare_hosts * max((capacity[r] for capacity in ours), default=0),
                settings.spare_percent / 100 * sum(capacity[r] for capacity in ours),
            )
            for r in self.classes
        }
        self.is_on = settings.spare_hosts > 0 or settings.spare_percent > 0
        servers = (server for host in members for server in rules.residents[host.name])
        self.largest_server: Server | None = None
        if self.is_on:
            self.largest_server = max(servers, key=lambda s: (s.memory_mb, s.vcpus), default=None)

    def needed(self, free: Free, *, to_sleep: bool) -> dict[str, int]:
        """What must stay free. Sleeping asks for more than waking, so that hosts do not flap."""
        needed = dict(self._spare)
        for r in self.classes if to_sleep and self.is_on else ():
            used = sum(self._capacity[h][r] - max(left.get(r, 0), 0) for h, left in free.items())
            needed[r] += self._settings.sleep_margin_percent / 100 * used
        return {r: math.ceil(amount) for r, amount in needed.items()}

    def shortfall(self, free: Free, *, to_sleep: bool) -> dict[str, int]:
        """By how much each class misses the reserve; below zero where it has more."""
        return {
            r: needed - sum(max(left.get(r, 0), 0) for left in free.values())
            for r, needed in self.needed(free, to_sleep=to_sleep).items()
        }

    def holds(self, free: Free, *, to_sleep: bool) -> bool:
        enough = max(self.shortfall(free, to_sleep=to_sleep).values()) <= 0
        return enough and (not self.largest_server or bool(self.can_boot_largest(free)))

    def can_boot_largest(self, free: Free) -> list[str]:
        wanted = self.largest_server.allocation() if self.largest_server else {}
        hosts = list(free)
        for r in self.classes:
            size = wanted.get(r, 0)
            hosts = [h for h in hosts if free[h].get(r, 0) >= size]
            hosts = [h for h in hosts if self.hosts[h].max_unit.get(r, size) >= size]
        return hosts

    def to_wake(self, free: Free, asleep: Iterable[Host]) -> list[str]:
        """The first of `asleep` that it takes to restore the reserve."""
        short, woken = self.shortfall(free, to_sleep=False), []
        has_gap = not self.largest_server or bool(self.can_boot_largest(free))
        for host in asleep:
            capacity = self._capacity[host.name]
            gives_gap = bool(self.can_boot_largest({host.name: capacity}))
            if max(short.values()) > 0 or (gives_gap and not has_gap):
                short = {r: missing - capacity[r] for r, missing in short.items()}
                has_gap |= gives_gap
                woken.append(host.name)
            elif has_gap:
                break
        return woken

    def to_sleep(self, free: Free, idle: Iterable[str]) -> list[str]:
        """The idle hosts that the reserve can do without, smallest first so that most can go."""
        short = self.shortfall(free, to_sleep=True)
        holes, asleep = set(self.can_boot_largest(free)), []
        for host in sorted(idle, key=lambda host: self._capacity[host][MEMORY_MB]):
            after = {r: short[r] + self._capacity[host][r] for r in self.classes}
            if max(after.values()) <= 0 and not (self.largest_server and holes == {host}):
                short = after
                holes.discard(host)
                asleep.append(host)
        return asleep
