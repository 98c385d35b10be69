"""The one definition of a server's load and a host's.

*Planned* load is what a destination must have free capacity for: the high percentile, or the load
of the last minutes if that is higher. An unmeasured server counts at its full size. So does a
stopped server, which may be started at any time.

*Current* load is the lowest load of the last minutes. It decides whether a host is above its target
or its limit. An unmeasured server counts as idle, because a guess is no reason for a migration.
Pinned cores and huge pages belong to one server, so they cannot overload a host.

With `[load] by_time_of_day`, a server's *expected* CPU load replaces the percentile. A host then
also counts as overloaded if its expected load in the first coming period is clearly above the
target.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

from adapters.snapshot import COMING_PERIODS, HUGE_PAGES, PCPU, PINNED_CPUS, Host, Server, Use
from moacs_operator.config.options import Config
from moacs_operator.policy.cloud.holds import Holds, Kind

Pair = tuple[float, float]  # cores and MiB
_LEEWAY_PERCENT = 5
_UNUSUAL = 2  # times the expected load


def current(use: Use) -> Pair:
    return use.cpu_sustained or 0, use.memory_sustained_mb or 0


def shared(server: Server) -> Pair:
    """The server's current load on the cores and memory that servers compete for."""
    cpu, memory = current(server)
    return 0 if _is_pinned(server) else cpu, 0 if HUGE_PAGES in server.unmodelled else memory


def dedicated(server: Server) -> Pair:
    """The most that the server's pinned cores and huge pages add to its host's measured load."""
    cores = server.resources.get(PCPU) or server.vcpus
    busy = cores if server.cpu_sustained is None else server.cpu_sustained
    memory = server.memory_mb if HUGE_PAGES in server.unmodelled else 0
    return busy if _is_pinned(server) else 0, memory


def _is_pinned(server: Server) -> bool:
    return PCPU in server.resources or PINNED_CPUS in server.unmodelled


def planned(server: Server) -> Pair:
    if server.status == "SHUTOFF":
        return server.vcpus, server.memory_mb
    cpu, memory = current(server)
    cpu = max(server.vcpus if server.cpu_used is None else server.cpu_used, cpu)
    return (
        min(cpu, server.vcpus) if PCPU in server.resources else cpu,  # PCPUs are not in `vcpus`
        max(server.memory_mb if server.memory_used_mb is None else server.memory_used_mb, memory),
    )


@lru_cache(4096)
def in_units(load: Pair) -> tuple[int, int]:
    """Thousandths of a core, and MiB, rounded up."""
    return math.ceil(round(load[0] * 1000, 3)), math.ceil(load[1])


class Strain(NamedTuple):
    """The load that decides whether a host is overloaded."""

    load: Pair
    limits: Pair
    part_of: Callable[[Server], Pair]
    is_expected: bool = False

    def excess(self, host: Host) -> float:
        return excess(self.load, host, self.limits)

    def without(self, server: Server) -> "Strain":
        cpu, memory = self.part_of(server)
        return self._replace(load=(self.load[0] - cpu, self.load[1] - memory))


class Load:
    def __init__(
        self,
        hosts: Mapping[str, Host],
        servers: Mapping[str, Server],
        residents: Mapping[str, list[Server]],
        holds: Holds,
        config: Config,
    ) -> None:
        settings, self.is_by_time_of_day = config.load, config.plans_by_time_of_day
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
        """Planned load. A server that is read again has no measurement, so use the snapshot's."""
        known = self._measured(server)
        if self.is_by_time_of_day and (expected := self.expected(server)):
            return max(expected[0], known.cpu_sustained or 0), planned(known)[1]
        return planned(known)

    def expected(self, server: Server) -> tuple[float, ...]:
        """Its cores in each coming period. Empty if it is planned by its high percentile."""
        if not self.is_by_time_of_day:
            return ()
        known = self._measured(server)
        is_usable = known.cpu_used is not None and len(known.cpu_expected) == len(COMING_PERIODS)
        is_running = known.status != "SHUTOFF"
        return known.cpu_expected if is_usable and is_running and not _is_pinned(known) else ()

    def _measured(self, server: Server) -> Server:
        known = self._servers.get(server.id, server)
        same_size = known.vcpus == server.vcpus and known.memory_mb == server.memory_mb
        return known if same_size else server

    def own(self, name: str) -> Pair:
        """The host's planned load, minus its servers and the servers that moacs migrated away."""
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

    @cached_property
    def _current(self) -> dict[str, Pair]:
        return {name: self._of_host(host) for name, host in self._hosts.items()}

    def _of_host(self, host: Host) -> Pair:
        """Current load: the host's own measurement or the sum of its servers, if that is larger."""
        own, here = current(host), self._residents[host.name]
        servers = _total(shared(s) for s in here if s.cpu_sustained or s.memory_sustained_mb)
        apart = _total(map(dedicated, here if any(own) else ()))
        return max(own[0] - apart[0], servers[0]), max(own[1] - apart[1], servers[1])

    def strain(self, host: Host) -> Strain:
        """The current load, or the expected load if that is further above its limit."""
        now = Strain(self._current[host.name], self.limits, shared)
        if not self.is_by_time_of_day:
            return now
        rise = sum(self._soon(s)[0] - shared(s)[0] for s in self._residents[host.name])
        # An expected load is an average, so the real load needs space above it.
        limits = self.with_leeway[0], self.limits[1]
        soon = Strain((now.load[0] + rise, now.load[1]), limits, self._soon, is_expected=True)
        is_known = any(map(self.expected, self._residents[host.name]))
        return soon if is_known and soon.excess(host) > now.excess(host) else now

    def _soon(self, server: Server) -> Pair:
        """A server that is far above its usual load is expected to stay there."""
        (cpu, memory), expected = shared(server), self.expected(server)
        return expected[0] if expected and cpu <= _UNUSUAL * expected[0] else cpu, memory

    @cached_property
    def hot(self) -> set[str]:
        """The hosts above their target, which new servers should avoid."""
        busy = ((name, load) for name, load in self._current.items() if any(load))
        return {name for name, load in busy if excess(load, self._hosts[name], self.targets)}

    @cached_property
    def overloaded(self) -> dict[str, float]:
        """The hosts above their limit, and by how much."""
        hosts = (
            h for n, h in self._hosts.items() if self.is_by_time_of_day or any(self._current[n])
        )
        found = {host.name: self.strain(host).excess(host) for host in hosts}
        return {name: by for name, by in found.items() if by}


def _with_leeway(target: float, limit: float) -> float:
    """The target for a later measurement. Plans fill hosts to the target, and load fluctuates."""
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
