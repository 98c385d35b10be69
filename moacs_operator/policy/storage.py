"""Where each host keeps its servers' disks. No API says so, but Nova reports two figures that help.

All hosts of one Ceph pool report the size of the whole cluster, and the same free space. A host
with local disks reports its own size, and its free space falls by the full size of each server's
disk. docs/storage.md has the rules that follow from this.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from statistics import median_low
from typing import NamedTuple

from adapters.snapshot import DISK_GB, Host, Snapshot
from moacs_operator.config import options
from moacs_operator.policy.names import matches

_CEPH_FULL_RATIO = 0.95  # so a pool never shows more of its cluster than this as free
_NOISE = 0.001  # of a size: hosts report at different times
_APART = 10  # times the noise, between the free space of two pools
_RAW, _QCOW2 = "COMPUTE_IMAGE_TYPE_RAW", "COMPUTE_IMAGE_TYPE_QCOW2"


class Store(NamedTuple):
    """A disk may move only between hosts whose stores are equal."""

    name: str  # for a person
    is_shared: bool = False  # a migration copies no disk
    is_known: bool = True  # False if the operator has to say what it is


LOCAL, LVM = Store("local disks"), Store("local LVM volumes")
UNSHARED = {"local": LOCAL, "lvm": LVM}


class _Report(NamedTuple):
    free: int
    allocated: int


class Storage:
    """`snapshot` is of the whole cloud."""

    def __init__(self, snapshot: Snapshot, settings: options.Nova) -> None:
        allocated: Counter[str] = Counter()
        for server in snapshot.servers:
            allocated[server.host] += server.disk_gb
        self._reports = {
            host.name: _Report(
                host.disk_available_gb,
                allocated[host.name] + sum(held.get(DISK_GB, 0) for held in host.leaked.values()),
            )
            for host in snapshot.hosts
            if host.disk_available_gb and _is_current(host)  # a driver that cannot tell says 0
        }
        self.shown = self._as_shown(snapshot.hosts)
        """By the APIs alone."""
        self.declared = dict(_as_declared(snapshot.hosts, settings.storage))
        self._stores = self.shown | self.declared

    def of(self, host: str) -> Store:
        return self._stores.get(host) or Store(f"the unread disks of {host}", is_known=False)

    def _as_shown(self, hosts: Iterable[Host]) -> dict[str, Store]:
        stores, alike = {}, defaultdict(list)
        for host in hosts:
            if host.shared_storage:
                stores[host.name] = Store(f"the pool {host.shared_storage}", is_shared=True)
            elif host.disk_available_gb is None or host.disk_gb is None:
                stores[host.name] = LOCAL  # only libvirt has RBD, and it reports both
            else:
                takes_only_raw = _RAW in host.traits and _QCOW2 not in host.traits
                alike[host.disk_gb, takes_only_raw].append(host)
        for (size, takes_only_raw), peers in alike.items():
            stores |= self._of_one_size(peers, size, takes_only_raw=takes_only_raw)
        return stores

    def _of_one_size(
        self, hosts: list[Host], size: int, *, takes_only_raw: bool
    ) -> dict[str, Store]:
        reports = [self._reports[host.name] for host in hosts if host.name in self._reports]
        if not takes_only_raw and _are_local(reports, size):
            return {host.name: LOCAL for host in hosts}
        name = f"{size:,} GB" + (" for raw images only" if takes_only_raw else "")
        groups, reach = _by_free_space(reports, size), _APART * _noise(size)
        pools = [group for group in groups if _is_a_pool(group, size)]
        unknown = Store(f"{name}, local or shared", is_known=False)
        if not pools or any(_spread((r.free for r in group), size) for group in groups):
            return {host.name: unknown for host in hosts}
        if len(groups) == 1:
            pool = Store(f"a shared pool of {name}", is_shared=True, is_known=False)
            return {host.name: pool for host in hosts}

        # The pools of one cluster have the same size, but not the same free space.
        def store_of(free: int) -> Store:
            for pool in pools:
                if abs(free - pool[0].free) <= reach:
                    text = f"a shared pool of {name}, with {pool[0].free:,} GB free"
                    return Store(text, is_shared=True, is_known=False)
            return unknown

        return {host.name: store_of(host.disk_available_gb or 0) for host in hosts}


def _is_current(host: Host) -> bool:
    """A disabled host can lose its libvirt unseen, and then keeps its old figures."""
    return host.up and (host.enabled or host.is_drained)


def _noise(size: int) -> float:
    return 1 + _NOISE * size  # Nova rounds down to whole GB


def _spread(values: Iterable[int], size: int) -> float:
    """How far they lie from their median, beyond the noise."""
    values = list(values)
    middle = median_low(values) if values else 0
    return sum(max(0, abs(value - middle) - _noise(size)) for value in values)


def _are_local(reports: Collection[_Report], size: int) -> bool:
    """Only by figures that no Ceph pool gives, whatever its replication."""
    if any(not 0 <= report.free <= _CEPH_FULL_RATIO * (size + 1) for report in reports):
        return True
    as_a_pool = _spread((report.free for report in reports), size)
    as_local = _spread((report.free + report.allocated for report in reports), size)
    return as_a_pool > 2 * as_local


def _is_a_pool(reports: Collection[_Report], size: int) -> bool:
    """Their free space does not follow their servers' disks, as that of local disks must."""
    is_thin = any(report.free + report.allocated > size + _noise(size) for report in reports)
    return is_thin or _spread((report.allocated for report in reports), size) > _noise(size)


def _by_free_space(reports: Iterable[_Report], size: int) -> list[list[_Report]]:
    groups: list[list[_Report]] = []
    for report in sorted(reports):
        if not groups or report.free - groups[-1][-1].free > _APART * _noise(size):
            groups.append([])
        groups[-1].append(report)
    return groups


def declared_place(host: Host, entries: Iterable[str]) -> str | None:
    """The word that `[nova] storage` has for the host."""
    for pattern, _, place in (entry.rpartition(":") for entry in entries):
        if any(matches(name, [pattern.strip()]) for name in host.names):
            return place.strip().lower()
    return None


def _as_declared(hosts: Iterable[Host], entries: Collection[str]) -> Iterator[tuple[str, Store]]:
    """The hosts of a pool report one size. A host that reports another is not in that pool."""
    members = defaultdict(list)
    for host in hosts if entries else ():
        if place := declared_place(host, entries):
            members[place].append(host)
    for place, named in members.items():
        sizes = Counter(host.disk_gb for host in named if _is_current(host))
        usual = max(sizes, key=sizes.__getitem__, default=None)
        for host in named:
            if place in UNSHARED:
                yield host.name, UNSHARED[place]
            elif host.disk_gb == usual or not _is_current(host):
                yield host.name, Store(f"the pool {place}", is_shared=True)
            else:
                text = f"{host.disk_gb or 0:,} GB, which is not the size of the pool {place}"
                yield host.name, Store(text, is_known=False)
