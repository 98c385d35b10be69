"""Which hosts a refused request needs. Nova boots all servers of a request, or none of them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from adapters.snapshot import Resources, ServerGroup


@dataclass(frozen=True)
class Request:
    count: int
    size: Resources  # of each server
    hosts: frozenset[str]  # that could take such a server if they were empty
    group: ServerGroup | None = None


class Fitting:
    """Places requests one after another. `free` has the hosts in the order of preference."""

    def __init__(self, free: Mapping[str, Resources], where: Mapping[str, str]) -> None:
        self._free, self._where = dict(free), where

    def hosts_for(self, request: Request) -> dict[str, int]:
        """How many of its servers each host would take. Empty if some servers fit nowhere."""
        left, placed = request.count, {}
        for host, most in self._most_by_host(request):
            if most > 0:
                placed[host] = min(most, left)
                if not (left := left - placed[host]):
                    return placed
        return {}

    def place(self, request: Request) -> dict[str, int]:
        for host, count in (placed := self.hosts_for(request)).items():
            free = self._free[host]
            self._free[host] = {r: n - count * request.size.get(r, 0) for r, n in free.items()}
        return placed

    def _most_by_host(self, request: Request) -> Iterable[tuple[str, int]]:
        group = request.group
        members = Counter(filter(None, map(self._where.get, group.members if group else ())))
        for host, free in self._free.items():
            if host not in request.hosts:
                continue
            most = min(
                (free.get(r, 0) // n for r, n in request.size.items()), default=request.count
            )
            if group and group.policy == "anti-affinity":
                most = min(most, group.max_server_per_host - members[host])
            elif group and group.policy == "affinity":
                most = most if most >= request.count and (host in members or not members) else 0
            yield host, most
