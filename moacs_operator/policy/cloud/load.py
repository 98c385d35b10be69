"""The one definition of a server's load and a host's.

*Planned* load is what a destination must have room for: the high percentile, or the load of the
last minutes if that is higher. What is not measured counts in full, and so does a stopped
server, which may be started at any time.

*Current* load is the lowest of the last minutes, and says when a host is hot or overloaded.
What is not measured counts as idle, because a guess is no reason to move a server.
Pinned cores and huge pages are their guest's alone, so they overload nothing.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache

from adapters.snapshot import HUGE_PAGES, PCPU, PINNED_CPUS, Host, Server, Use
from moacs_operator.config import options
from moacs_operator.policy.cloud.holds import Holds, Kind

Pair = tuple[float, float]  # cores and MiB
_LEEWAY_PERCENT = 5


def current(use: Use) -> Pair:
    return use.cpu_sustained or 0, use.memory_sustained_mb or 0


def shared(server: Server) -> Pair:
    """Current: what it takes of the cores and memory that guests compete for."""
    cpu, memory = current(server)
    return cpu * (not _is_pinned(server)), memory * (HUGE_PAGES not in server.unmodelled)


def dedicated(server: Server) -> Pair:
    """What its host's own reading shows of its pinned cores and huge pages, at most."""
    cores = server.resources.get(PCPU) or server.vcpus
    busy = cores if server.cpu_sustained is None else server.cpu_sustained
    return busy * _is_pinned(server), server.memory_mb * (HUGE_PAGES in server.unmodelled)


def _is_pinned(server: Server) -> bool:
    return PCPU in server.resources or PINNED_CPUS in server.unmodelled


def planned(server: Server) -> Pair:
    if server.status == "SHUTOFF":
        return server.vcpus, server.memory_mb
    cpu, memory = current(server)
    cpu = max(server.vcpus if server.cpu_used is None else server.cpu_used, cpu)
    return (
        min(cpu, server.vcpus) if PCPU in server.resources else cpu,  # which are not `vcpus`
        max(server.memory_mb if server.memory_used_mb is None else server.memory_used_mb, memory),
    )


@lru_cache(4096)
def in_units(load: Pair) -> tuple[int, int]:
    """Thousandths of a core, and MiB, rounded up."""
    return math.ceil(round(load[0] * 1000, 3)), math.ceil(load[1])


class Load:
    def __init__(
        self,
        hosts: Mapping[str, Host],
        servers: Mapping[str, Server],
        residents: Mapping[str, list[Server]],
        holds: Holds,
        settings: options.Load,
    ) -> None:
        self._hosts, self._servers, self._residents = hosts, servers, residents
        self.targets = settings.cpu_target_percent, settings.memory_target_percent
        self.limits = settings.cpu_limit_percent, settings.memory_limit_percent
        self.with_leeway = (
            _with_leeway(settings.cpu_target_percent, settings.cpu_limit_percent),
            _with_leeway(settings.memory_target_percent, settings.memory_limit_percent),
        )
        self._left: dict[str, list[Server]] = defaultdict(list)
        for hold in holds.of_kind(Kind.LEFT):
            if (server := servers.get(hold.other)) and server.host != hold.subject:
                self._left[hold.subject].append(server)

    def of_server(self, server: Server) -> Pair:
        """Planned. A later reading of a server has no measurement, so the earlier one's is used."""
        known = self._servers.get(server.id, server)
        same_size = known.vcpus == server.vcpus and known.memory_mb == server.memory_mb
        return planned(known if same_size else server)

    def own(self, name: str) -> Pair:
        """Planned: what a host's reading shows beyond its servers, and those that we moved off."""
        host = self._hosts.get(name)
        if not host or not (host.cpu_used or host.memory_used_mb or any(current(host))):
            return 0, 0
        here, left = (
            _total(map(planned, self._residents[name])),
            _total(map(planned, self._left[name])),
        )
        pinned = sum(server.resources.get(PCPU, 0) for server in self._residents[name])
        here = here[0] + pinned, here[1]
        high, now = (host.cpu_used or 0, host.memory_used_mb or 0), current(host)
        cpu, memory = (max(0, high[i] - here[i] - left[i], now[i] - here[i]) for i in (0, 1))
        return cpu, memory

    def of_host(self, host: Host) -> Pair:
        """Current: the larger of its own reading and its servers' sum."""
        own, here = current(host), self._residents[host.name]
        servers = _total(shared(s) for s in here if s.cpu_sustained or s.memory_sustained_mb)
        apart = _total(map(dedicated, here if any(own) else ()))
        return max(own[0] - apart[0], servers[0]), max(own[1] - apart[1], servers[1])

    @cached_property
    def hot(self) -> set[str]:
        """The hosts above their target, which new servers should avoid."""
        return set(self._above(self.targets))

    @cached_property
    def overloaded(self) -> dict[str, float]:
        """The hosts above their limit, and by how much."""
        return self._above(self.limits)

    def _above(self, percents: Pair) -> dict[str, float]:
        found = {n: excess(self.of_host(h), h, percents) for n, h in self._hosts.items()}
        return {name: by for name, by in found.items() if by}


def _with_leeway(target: float, limit: float) -> float:
    """For a later measurement. Plans fill hosts to the target, and no two measurements agree."""
    return min(target + _LEEWAY_PERCENT, limit or target)


def excess(load: Pair, host: Host, percents: Pair) -> float:
    """How far a load is above these shares of the host, in hosts. A share of zero is no limit."""
    return sum(
        max(0, used / size - percent / 100)
        for used, size, percent in zip(load, (host.vcpus, host.memory_mb), percents, strict=True)
        if size and percent
    )


def _total(loads: Iterable[Pair]) -> Pair:
    cpu = memory = 0.0
    for load in loads:
        cpu, memory = cpu + load[0], memory + load[1]
    return cpu, memory
