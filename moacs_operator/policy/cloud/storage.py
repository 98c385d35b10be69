"""Where each host keeps its servers' disks: by `[nova] storage`, or else by what the APIs show."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, field

from msgspec.structs import replace

from adapters.snapshot import DISK_GB, Host, Snapshot
from moacs_operator.config import options
from moacs_operator.policy.cloud.disk_figures import Figures, are_a_pool, are_local, parts
from moacs_operator.policy.cloud.names import matches

_RAW, _QCOW2 = "COMPUTE_IMAGE_TYPE_RAW", "COMPUTE_IMAGE_TYPE_QCOW2"


@dataclass(frozen=True, slots=True)
class Store:
    """A disk may migrate only between hosts whose stores are equal."""

    key: Hashable
    name: str = field(compare=False)  # only for messages
    is_shared: bool = False  # a migration copies no disk
    is_known: bool = True  # False if the operator has to say what it is


LOCAL, LVM = Store("local", "local disks"), Store("lvm", "local LVM volumes")
UNSHARED = {"local": LOCAL, "lvm": LVM}


class Storage:
    """`snapshot` must cover the whole cloud."""

    def __init__(self, snapshot: Snapshot, settings: options.Nova) -> None:
        self._snapshot, self._settings = snapshot, settings
        self._down = {host.name for host in snapshot.hosts if not host.up}
        self.shown = dict(_as_shown(snapshot))
        self.declared = dict(_as_declared(snapshot.hosts, settings.storage))
        self._stores = self.shown | self.declared

    def of(self, host: str) -> Store:
        return self._stores.get(host) or Store(
            ("unread", host), f"the unknown storage of {host}", is_known=False
        )

    def after_boots(self, hosts: Iterable[Host]) -> "Storage":
        """Judge again the hosts that were down, because their old figures were not checked."""
        if not (booted := {h.name: h for h in hosts if h.up and h.name in self._down}):
            return self
        now = tuple(booted.get(host.name, host) for host in self._snapshot.hosts)
        return Storage(replace(self._snapshot, hosts=now), self._settings)


def _pool(name: str) -> Store:
    return Store(("pool", name), f"the pool {name}", is_shared=True)


def _as_shown(snapshot: Snapshot) -> Iterator[tuple[str, Store]]:
    alike = defaultdict(list)
    for host in snapshot.hosts:
        if host.shared_storage:
            yield host.name, _pool(host.shared_storage)
        elif host.disk_available_gb is None or host.disk_gb is None:
            yield host.name, LOCAL  # only libvirt has RBD, and it reports both
        else:
            takes_only_raw = _RAW in host.traits and _QCOW2 not in host.traits
            alike[host.disk_gb, takes_only_raw].append(host)
    allocated: Counter[str] = Counter()
    for server in snapshot.servers if alike else ():
        allocated[server.host] += server.disk_gb
    for (size, takes_only_raw), hosts in alike.items():
        found = parts([_figures(host, allocated[host.name]) for host in hosts], size)
        for part in found:
            name = f"{size:,} GB" + (" for raw images only" if takes_only_raw else "")
            free = part[0].free if len(found) > 1 else None
            if free is not None:
                name += f" with {free:,} GB free"
            key = "reported", size, takes_only_raw, free
            if are_local(part, size) and not takes_only_raw:
                store = LOCAL
            elif are_a_pool(part, size):
                store = Store(key, f"a shared pool of {name}", is_shared=True, is_known=False)
            else:
                store = Store(key, f"local or shared disks of {name}", is_known=False)
            yield from ((figures.host, store) for figures in part)


def _figures(host: Host, of_servers: int) -> Figures:
    in_transit = sum(held.get(DISK_GB, 0) for held in host.leaked.values())
    return Figures(host.disk_available_gb or 0, of_servers + in_transit, host.name, host.up)


def declared_place(host: Host, entries: Iterable[str]) -> str | None:
    """The storage that `[nova] storage` declares for the host."""
    for pattern, _, place in (entry.rpartition(":") for entry in entries):
        if any(matches(name, [pattern.strip()]) for name in host.names):
            return place.strip().lower()
    return None


def _as_declared(hosts: Iterable[Host], entries: Collection[str]) -> Iterator[tuple[str, Store]]:
    """The hosts of a pool report one size. A host that reports another size is not in that pool."""
    members = defaultdict(list)
    for host in hosts if entries else ():
        if place := declared_place(host, entries):
            members[place].append(host)
    for place, named in members.items():
        sizes = Counter(host.disk_gb for host in named if host.up)
        usual = max(sizes, key=sizes.__getitem__, default=None)
        for host in named:
            if place in UNSHARED:
                yield host.name, UNSHARED[place]
            elif host.disk_gb == usual or not host.up:  # the cluster may have grown meanwhile
                yield host.name, _pool(place)
            else:
                size = host.disk_gb or 0
                text = f"{size:,} GB, which is not the size of the pool {place}"
                yield host.name, Store(("outside pool", place, size), text, is_known=False)
