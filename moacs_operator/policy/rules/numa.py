"""A server with a NUMA topology migrates only to a host on which it is certain to fit.

Placement shows a host's totals, and not its nodes. So each server gets one weight: its memory, or
its CPUs times the neighborhood's usual memory per CPU, whichever is larger. A node is too full for
a server only if it holds more weight than its own size minus the server's weight. If the host's
total weight is too low to fill enough nodes that far, the server fits in any layout.
"""

import math
from collections import defaultdict
from functools import cached_property
from statistics import median_low
from typing import NamedTuple

from adapters.snapshot import MEMORY_MB, PCPU, VCPU, Host, Resources, Server
from moacs_operator.policy.cloud.resources import NUMA_ROOM
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


class _Guest(NamedTuple):
    nodes: int
    vcpus: int


class _Nodes(NamedTuple):
    count_: int | None
    cpus: int  # the total of physical and shared CPUs


class NumaNodes(Rule):
    def applies(self) -> bool:
        return "numa" in self.also_move

    def of_server(self, server: Server) -> _Guest | None:
        return _Guest(server.numa_nodes, server.vcpus) if server.numa_nodes else None

    def of_destination(self, host: Host) -> _Nodes | None:
        return _Nodes(host.numa_nodes, host.vcpus) if self._rates else None

    def refuses(
        self, server: _Guest | None, source: None, destination: _Nodes | None
    ) -> Reason | None:
        if not (server and destination):
            return None
        if not destination.count_:
            return Reason(Code.NUMA_NODES, "does not show its NUMA nodes")
        too_wide = math.ceil(server.vcpus / server.nodes) > destination.cpus // destination.count_
        if server.nodes > destination.count_ or too_wide:
            return Reason(Code.NUMA_NODES, "has too few NUMA nodes, or too few CPUs per node")
        return None

    def capacity(self, host: Host) -> dict[str, int]:
        if not (rates := self._rates_on(host.name)):
            return {}
        leaked = sum(_weight(held, rates) for held in host.leaked.values())
        return {NUMA_ROOM: _size(host, rates) - leaked}

    def demand(self, server: Server) -> dict[str, int]:
        rates = self._rates_on(server.host)
        return {NUMA_ROOM: _weight(server.allocation(), rates)} if rates else {}

    def headroom(self, server: Server, host: Host) -> dict[str, int]:
        nodes, own = host.numa_nodes, server.numa_nodes
        if not (nodes and own and own <= nodes and (rates := self._rates_on(host.name))):
            return {}
        size, weight = _size(host, rates), _weight(server.allocation(), rates)
        most_before = (nodes - own + 1) * (size // nodes - math.ceil(weight / own))
        return {NUMA_ROOM: max(0, size - weight - most_before)}

    def _rates_on(self, host: str) -> dict[str, float] | None:
        return (
            self._rates.get(self.cloud.neighborhoods.pool_of.get(host, "")) if self._rates else None
        )

    @cached_property
    def _rates(self) -> dict[str, dict[str, float]]:
        """For each neighborhood with NUMA servers, the weight of each class that they use."""
        cloud, used = self.cloud, defaultdict[str, set[str]](set)
        for server in cloud.snapshot.servers:
            if server.numa_nodes:
                held = server.allocation()
                used[cloud.neighborhoods.pool_of[server.host]] |= {
                    r for r in (VCPU, PCPU) if held.get(r)
                }
        rates = {}
        for pool, classes in used.items():
            sizes = list(map(_on_nodes, cloud.neighborhoods.pools[pool]))
            rates[pool] = {MEMORY_MB: 1.0} | {
                r: median_low([s[MEMORY_MB] / s[r] for s in sizes if s.get(r)] or [1.0])
                for r in classes
            }
        return rates


def _on_nodes(host: Host) -> dict[str, int]:
    """Huge pages and the memory of servers with pinned CPUs are never overcommitted."""
    capacity, physical = host.capacity(), host.memory_mb - host.reserved.get(MEMORY_MB, 0)
    return capacity | {MEMORY_MB: min(capacity[MEMORY_MB], physical)}


def _size(host: Host, rates: dict[str, float]) -> int:
    has = _on_nodes(host)
    return int(min((has[r] * rate for r, rate in rates.items() if has.get(r)), default=0))


def _weight(held: Resources, rates: dict[str, float]) -> int:
    return math.ceil(max(held.get(r, 0) * rate for r, rate in rates.items()))
