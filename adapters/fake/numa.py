"""The fake cloud's NUMA nodes. As in Nova, only servers with a topology count on them."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from adapters.snapshot import MEMORY_MB, PCPU, VCPU, Host, Server


class Nodes:
    def __init__(self) -> None:
        self._on: dict[str, dict[str, list[int]]] = defaultdict(dict)  # by host and server
        self._shares: dict[str, dict[str, float]] = {}  # what each server takes of a node

    def free_for(self, server: Server, host: Host) -> list[int] | None:
        """The first nodes with enough free capacity for the server. None if there are too few."""
        count, wanted = host.numa_nodes or 1, server.numa_nodes or 0
        if not wanted:
            return []
        capacity, share = host.capacity(), _share(server)
        fitting = [
            node
            for node, used in enumerate(self._used(host.name, count))
            if all(used[r] + n <= capacity.get(r, 0) / count for r, n in share.items())
        ]
        is_narrow = share[VCPU] <= host.vcpus / count
        return fitting[:wanted] if len(fitting) >= wanted and is_narrow else None

    def claim(self, server: Server, host: Host) -> None:
        """A server that exists from the start and fits no node is put on the first node."""
        if server.numa_nodes:
            self._on[host.name][server.id] = self.free_for(server, host) or [0]
            self._shares[server.id] = _share(server)

    def release(self, server: str, host: str) -> None:
        self._on[host].pop(server, None)

    def _used(self, host: str, count: int) -> Iterable[Counter[str]]:
        used = [Counter[str]() for _ in range(count)]
        for server, nodes in self._on[host].items():
            for node in nodes:
                used[node].update(self._shares[server])
        return used


def _share(server: Server) -> dict[str, float]:
    held = server.allocation()
    return {r: held.get(r, 0) / (server.numa_nodes or 1) for r in (VCPU, PCPU, MEMORY_MB)}
