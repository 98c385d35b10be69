"""What the size and the free space that Nova reports for a host say about its storage.

All hosts of one Ceph pool report the size of the whole cluster, and the same free space. A host
with local disks reports its own size, and its free space falls by the full size of each server's
disk. Every function here is about hosts of one size.
docs/reference/storage-detection.md has the rules in words.
"""

from collections.abc import Collection, Iterable
from statistics import median_low
from typing import NamedTuple

_CEPH_FULL_RATIO = 0.95  # a pool never shows a larger share of its cluster as free
# The next three constants are shares of the reported size.
_MOSTLY = 0.6  # a pool with replicas shows less than half of its cluster as free
_CLEARLY = 0.02  # more than a pool's free space changes between two hosts' reports
_NOISE = 0.001
_APART = 10  # the free space of two pools differs by at least this many times the noise


class Figures(NamedTuple):
    free: int  # 0 also if its driver cannot tell
    allocated: int
    host: str
    is_current: bool  # a host that is down keeps its last figures

    @property
    def own(self) -> int:
        """The part of its size that is free, or that its own servers explain."""
        return self.free + self.allocated


def parts(hosts: Collection[Figures], size: int) -> list[list[Figures]]:
    """Split hosts of one size by their free space, which differs between pools of one cluster."""
    current = [host for host in hosts if host.is_current]
    owns = [host.own for host in current]
    if len(_by_free_space(current, size)) < 2 or max(owns) - min(owns) <= 2 * _noise(size):
        return [list(hosts)]
    mostly_own = [host for host in current if host.own > _MOSTLY * size]
    rest = [host for host in current if host.own <= _MOSTLY * size]
    found = [part for part in (mostly_own, *_by_free_space(rest, size)) if part]
    for host in (host for host in hosts if not host.is_current):  # judged again once it is up
        min(found, key=lambda part: abs(part[0].free - host.free)).append(host)
    return found


def are_local(hosts: Collection[Figures], size: int) -> bool:
    if any(not 0 <= host.free <= _CEPH_FULL_RATIO * (size + 1) for host in hosts):
        return True
    as_a_pool = _spread((host.free for host in hosts), size)
    as_local = _spread((host.own for host in hosts), size)
    is_mostly_own = all(host.own > _MOSTLY * size for host in hosts)
    return is_mostly_own and as_a_pool > max(2 * as_local, _CLEARLY * size)


def are_a_pool(hosts: Collection[Figures], size: int) -> bool:
    """Whether the free space is independent of the servers' disks, unlike on local disks."""
    current = [host for host in hosts if host.is_current and host.free]
    if _spread((host.free for host in current), size):
        return False
    is_thin = any(host.own > size + _noise(size) for host in current)
    return is_thin or _spread((host.allocated for host in current), size) > _noise(size)


def _noise(size: int) -> float:
    """Nova rounds down to whole GB, and hosts report at different times."""
    return 1 + _NOISE * size


def _spread(values: Iterable[int], size: int) -> float:
    """How far the values lie from their median, beyond the noise."""
    values = list(values)
    middle = median_low(values) if values else 0
    return sum(max(0, abs(value - middle) - _noise(size)) for value in values)


def _by_free_space(hosts: Iterable[Figures], size: int) -> list[list[Figures]]:
    groups: list[list[Figures]] = []
    for host in sorted(hosts):
        if not groups or host.free - groups[-1][-1].free > _APART * _noise(size):
            groups.append([])
        groups[-1].append(host)
    return groups
