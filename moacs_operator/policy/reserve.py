"""The one definition of "enough room" in a neighborhood, for the plan, the executor and the check.

A reserve has two parts: an amount that is free in all, and gaps, each of which must be on one host.
It counts Placement's allocations, and only on hosts that can take new servers and are not hot.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

from adapters.snapshot import DISK_GB, MEMORY_MB, VCPU, Host, Resources, Server
from moacs_operator.policy.resources import amount
from moacs_operator.policy.rules import Rules
from moacs_operator.policy.rules.rule import Reason
from moacs_operator.policy.state import CloudState


@dataclass(frozen=True)
class Gap:
    """Room on one host for one more server."""

    purpose: str
    size: Resources
    members: Collection[str] = ()  # of its anti-affinity group
    most_per_host: int = 1


@dataclass(frozen=True)
class Room:
    free: Mapping[str, Resources]  # on each host that counts
    where: Mapping[str, str]  # each server's host

    def without(self, hosts: Collection[str]) -> "Room":
        return Room({h: left for h, left in self.free.items() if h not in hosts}, self.where)


def counts(rules: Rules, host: Host) -> bool:
    return not rules.closed(host) and host.name not in rules.load.hot


class Reserve:
    def __init__(self, rules: Rules, pool: str, groups: Iterable[Gap] = ()) -> None:
        self._settings = settings = rules.config.reserve
        members = [host for host in rules.neighborhoods.pools[pool] if rules.in_scope(host)]
        self.pool, self.hosts = pool, {host.name: host for host in members}
        self._capacity = {host.name: host.capacity() for host in members}
        self.classes = [
            resource
            for resource in (VCPU, MEMORY_MB, DISK_GB)
            if all(resource in capacity for capacity in self._capacity.values())
        ]
        # Hosts that we disabled count, or the reserve would shrink with each of them.
        ours = [self._capacity[h.name] for h in members if h.enabled or h.disabled_by_us]
        self._spare = {
            r: max(
                settings.spare_hosts * max((capacity[r] for capacity in ours), default=0),
                settings.spare_percent / 100 * sum(capacity[r] for capacity in ours),
            )
            for r in self.classes
        }
        self.is_on = settings.spare_hosts > 0 or settings.spare_percent > 0
        servers = [server for host in members for server in rules.residents[host.name]]
        self.largest = (
            Gap("the largest flavor in use", _largest(servers)) if servers and self.is_on else None
        )
        self.gaps = [self.largest, *groups] if self.largest else []

    def room(self, state: CloudState) -> Room:
        hosts = (name for name in self.hosts if counts(state.rules, state.hosts[name]))
        return Room({name: state.free[name] for name in hosts}, state.where)

    def needed(self, room: Room, *, to_disable: bool) -> dict[str, int]:
        """What must stay free. Disabling asks for more than waking, so that hosts do not flap."""
        needed = dict(self._spare)
        for r in self.classes if to_disable and self.is_on else ():
            used = sum(self._capacity[h][r] - max(f.get(r, 0), 0) for h, f in room.free.items())
            needed[r] += self._settings.sleep_margin_percent / 100 * used
        return {r: math.ceil(amount) for r, amount in needed.items()}

    def shortfall(self, room: Room, *, to_disable: bool) -> dict[str, int]:
        """By how much each class misses the reserve; below zero where it has more."""
        return {
            r: needed - sum(max(left.get(r, 0), 0) for left in room.free.values())
            for r, needed in self.needed(room, to_disable=to_disable).items()
        }

    def hosts_with(self, gap: Gap, room: Room) -> Iterator[str]:
        members = Counter(map(room.where.get, gap.members))
        return (
            host
            for host, left in room.free.items()
            if self._fits(gap, host, left) and members[host] < gap.most_per_host
        )

    def missing(self, room: Room) -> list[Gap]:
        return [gap for gap in self.gaps if not any(self.hosts_with(gap, room))]

    def is_whole(self, room: Room) -> bool:
        return max(self.shortfall(room, to_disable=False).values()) <= 0 and not self.missing(room)

    def could_give(self, host: str, gap: Gap) -> bool:
        """Once it is empty and enabled."""
        return self._fits(gap, host, self._capacity[host])

    def to_wake(self, room: Room, hosts: Iterable[str]) -> list[str]:
        """The first of these that it takes to restore the reserve. None if it is whole."""
        short, missing, woken = self.shortfall(room, to_disable=False), self.missing(room), []
        for host in hosts:
            still = [gap for gap in missing if not self.could_give(host, gap)]
            if max(short.values()) > 0 or len(still) < len(missing):
                short = {r: by - self._capacity[host][r] for r, by in short.items()}
                missing = still
                woken.append(host)
            elif not missing:
                break
        return woken

    def to_disable(self, room: Room, idle: Collection[str]) -> list[str]:
        """The idle hosts that it can do without, smallest first so that most can go."""
        short, chosen = self.shortfall(room, to_disable=True), []
        staying, on_idle = set(idle), self.missing(room.without(set(idle)))
        for host in sorted(idle, key=lambda host: self._capacity[host][MEMORY_MB]):
            after = {r: short[r] + self._capacity[host][r] for r in self.classes}
            is_last = any(
                self.could_give(host, gap)
                and not any(self.could_give(other, gap) for other in staying if other != host)
                for gap in on_idle
            )
            if max(after.values()) <= 0 and not is_last:
                short = after
                staying.remove(host)
                chosen.append(host)
        return chosen

    def why_short(self, room: Room, leaving: Collection[str], *, to_disable: bool) -> Reason | None:
        """Is too little free once these hosts are gone, and their servers are on the others?"""
        for resource, short in self.shortfall(room, to_disable=to_disable).items():
            lost = sum(self._capacity[host][resource] for host in leaving if host in room.free)
            if self.is_on and short + lost > 0:
                text = (
                    f"the reserve of {self.pool} would be short of {amount(resource, short + lost)}"
                )
                return Reason("reserve", f"without it, {text}")
        return None

    def why_last_gap(self, room: Room, host: str) -> Reason | None:
        for gap in self.missing(room.without({host})):
            if self.could_give(host, gap):
                return keeps_room(gap)
        return None

    def _fits(self, gap: Gap, host: str, left: Resources) -> bool:
        limits = self.hosts[host].max_unit
        return all(
            min(left.get(r, 0), limits.get(r, math.inf)) >= gap.size.get(r, 0) for r in self.classes
        )


def keeps_room(gap: Gap) -> Reason:
    return Reason("reserve", f"it has the room that is kept for {gap.purpose}")


def reserves_of(rules: Rules) -> dict[str, Reserve]:
    """By neighborhood. An anti-affinity group can grow in each one in which it has a member."""
    pools = rules.neighborhoods.pools
    gaps: dict[str, list[Gap]] = {pool: [] for pool in pools}
    for group in rules.snapshot.server_groups:
        members: dict[str, list[Server]] = {}
        for id_ in group.members if group.policy == "anti-affinity" else ():
            if server := rules.servers.get(id_):
                members.setdefault(rules.neighborhoods.pool_of[server.host], []).append(server)
        for pool, servers in members.items():
            purpose, ids = (
                f"another member of anti-affinity group {group.name}",
                {s.id for s in servers},
            )
            gaps[pool].append(Gap(purpose, _largest(servers), ids, group.max_server_per_host))
    return {pool: Reserve(rules, pool, gaps[pool]) for pool in pools}


def _largest(servers: list[Server]) -> Resources:
    return max(servers, key=lambda server: (server.memory_mb, server.vcpus)).allocation()
