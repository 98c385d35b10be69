"""A snapshot of a cloud, as frozen values, and its file. docs/formats.md has the fields."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from adapters.errors import InputError, brief, did_you_mean
from adapters.files import read_json
from adapters.identity import CloudId

VERSION = 1
VCPU, PCPU, MEMORY_MB, DISK_GB = "VCPU", "PCPU", "MEMORY_MB", "DISK_GB"
ZONE_KEY = "availability_zone"  # in an aggregate's metadata
CAP_KEY, BLAZAR_KEY = "max_instances_per_host", "blazar:owner"  # also in an aggregate's metadata
SEGMENT = "Neutron segment id "  # begins the name of the aggregate of a routed network's segment
# Values of a server's `unmodelled`.
NUMA_TOPOLOGY, PINNED_CPUS, HUGE_PAGES = "NUMA topology", "pinned CPUs", "huge pages"
ENCRYPTED_VOLUME = "an encrypted volume"
PCI_DEVICES, SRIOV_PORT, ACCELERATORS = "PCI devices", "an SR-IOV port", "accelerators"
MANILA_SHARE, NO_ALLOCATION = "a Manila share", "no allocation in Placement"
RESERVED = "reserved by Masakari"  # a value of `claimed`, which puts the host out of scope
COMING_PERIODS = (1.25, 3.0, 4.5, 6.0)  # the hours from now at which each period ends
OUR_REASON = "moacs:"
# There is no colon after `moacs`, so that every release treats the host as disabled by someone
# else.
DRAINED_REASON = "moacs drain:"
DRAINING, HOT = "moacs-draining", "moacs-hot"
MARKS = (DRAINING, HOT)
"""The aggregates through which the daemon tells the scheduler plugin about hosts."""

_IN_CAPITALS = {"status", "traits", "required_traits", "forbidden_traits"}
_IN_CAPITALS |= {"resources", "reserved", "max_unit"}

Name = Annotated[str, Meta(min_length=1, max_length=255)]
Keyword = Annotated[str, Meta(pattern="^[A-Z0-9_]+$")]  # as Nova and Placement spell theirs
Amount = Annotated[int, Meta(ge=0, le=10**9)]
Measure = Annotated[float, Meta(ge=0, le=10**9)]
Ratio = Annotated[float, Meta(ge=0, le=1000)]
Nodes = Annotated[int, Meta(ge=1, le=1024)]
MoveKind = Literal["live", "cold"]
Resources = Mapping[str, int]
Policy = Literal["anti-affinity", "affinity", "soft-anti-affinity", "soft-affinity"]


class Use(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Measured use, in cores and MiB. None is "not measured", which is not zero."""

    cpu_used: Measure | None = None  # a high percentile over the window
    memory_used_mb: Measure | None = None
    cpu_sustained: Measure | None = None  # the lowest of the last few minutes
    memory_sustained_mb: Measure | None = None
    cpu_highest: Measure | None = None  # of the same minutes; only with `[load] by_time_of_day`


class UnderLoad(Struct, frozen=True):
    """One measurement of a host that had servers."""

    watts: Measure
    load: Annotated[float, Meta(ge=0, le=1)]  # the share of its cores that was busy


class Host(Use, frozen=True, kw_only=True, omit_defaults=True):
    name: Name  # the service's host, which is what a migration names
    vcpus: Amount
    memory_mb: Amount
    disk_gb: Amount | None = None
    cpu_allocation_ratio: Ratio = 1.0
    ram_allocation_ratio: Ratio = 1.0
    disk_allocation_ratio: Ratio = 1.0
    reserved: dict[Keyword, Amount] = {}
    max_unit: dict[Keyword, Amount] = {}
    resources: dict[Keyword, Amount] = {}  # the capacity of every other class
    leaked: dict[str, dict[Keyword, Amount]] = {}  # allocations that no server here accounts for
    shared_storage: str | None = None
    # Nova's `disk_available_least`, from which disk_figures.py tells local disks from a pool.
    disk_available_gb: Annotated[int, Meta(ge=-(10**9), le=10**9)] | None = None
    aggregates: tuple[str, ...] = ()
    marks: tuple[str, ...] = ()
    zone: str | None = None
    traits: tuple[str, ...] = ()
    enabled: bool = True
    disabled_reason: str | None = None
    up: bool = True
    forced_down: bool = False
    node: str | None = None
    hypervisor_type: str | None = None
    hypervisor_version: int = 0
    cpu_features: tuple[str, ...] = ()
    cpu_model: str | None = None
    numa_nodes: Nodes | None = None  # taken as equal in size
    watts: Measure | None = None  # with no servers
    peak_watts: Measure | None = None  # with every core busy
    under_load: UnderLoad | None = None
    claimed: str | None = None  # by Masakari, in words that follow "it is"
    services: tuple[str, ...] = ()  # what it runs for other hosts, such as cinder-volume
    dead_agent: str | None = None  # the Neutron agent that is down, so that no port can be bound

    def capacity(self) -> dict[str, int]:
        """Placement's capacity, (total - reserved) * ratio. Unlimited disk is left out."""
        capacity = dict(self.resources)
        for name, total, ratio in (
            (VCPU, self.vcpus, self.cpu_allocation_ratio),
            (MEMORY_MB, self.memory_mb, self.ram_allocation_ratio),
            (DISK_GB, self.disk_gb, self.disk_allocation_ratio),
        ):
            if total is not None:
                capacity[name] = max(0, int((total - self.reserved.get(name, 0)) * ratio))
        return capacity

    @property
    def names(self) -> tuple[str, ...]:
        """All names by which a setting for "hosts or aggregates" can match this host."""
        return (self.name, *([self.node] if self.node else []), *self.aggregates)

    @property
    def disabled_by_us(self) -> bool:
        return is_ours(self.enabled, self.disabled_reason)

    @property
    def is_drained(self) -> bool:
        return is_drained(self.enabled, self.disabled_reason)

    def woken(self) -> "Host":
        """The host after it is powered on and enabled. Only a boot restarts its network agent."""
        dead_agent = self.dead_agent if self.up else None
        return replace(self, enabled=True, disabled_reason=None, up=True, dead_agent=dead_agent)


# A server is never part of a reference cycle, so the garbage collector need not visit it.
class Server(Use, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    id: Name
    host: Name
    vcpus: Amount
    memory_mb: Amount
    disk_gb: Amount = 0
    resources: dict[Keyword, Amount] = {}
    name: str = ""
    project: str = ""
    flavor: str = ""
    status: Keyword = "ACTIVE"
    task: str | None = None
    locked: bool = False
    opted_out: bool = False
    movable: bool = True
    unmodelled: tuple[str, ...] = ()  # its features that moacs cannot plan for
    required_traits: tuple[str, ...] = ()
    forbidden_traits: tuple[str, ...] = ()
    numa_nodes: Nodes | None = None  # the server is spread evenly over this many nodes
    page_size: str | None = None  # of the huge pages that it must have: in KiB, or `large`
    volume_backed: bool = False  # its root disk is a volume
    config_drive: bool = False
    volume_fault: str | None = None  # why Cinder cannot attach its volumes to another host now
    cpu_expected: tuple[Measure, ...] = ()  # the most cores in each of the `COMING_PERIODS`

    @property
    def has_host_disks(self) -> bool:
        """Nova keeps swap, ephemeral disks and a config drive where it keeps root disks."""
        return not self.volume_backed or self.disk_gb > 0 or self.config_drive

    @property
    def move_kind(self) -> MoveKind:
        return "cold" if self.status == "SHUTOFF" else "live"

    def allocation(self) -> dict[str, int]:
        own = {VCPU: self.vcpus, MEMORY_MB: self.memory_mb, DISK_GB: self.disk_gb}
        return self.resources | own if self.resources else own

    @property
    def label(self) -> str:
        return server_label(self.id, self.name)


class ServerGroup(Struct, frozen=True, kw_only=True, omit_defaults=True):
    name: str
    policy: Policy
    members: tuple[str, ...]
    max_server_per_host: Annotated[int, Meta(ge=1, le=10**9)] = 1

    @property
    def is_soft(self) -> bool:
        return self.policy.startswith("soft-")


class Snapshot(Struct, frozen=True, kw_only=True):
    version: int = VERSION
    taken_at: str | None = None
    cloud: CloudId | None = None
    hosts: tuple[Host, ...]
    servers: tuple[Server, ...]
    server_groups: tuple[ServerGroup, ...] = ()
    aggregate_metadata: dict[str, dict[str, str]] = {}
    notes: tuple[str, ...] = ()  # what is missing from the snapshot


def server_label(id_: str, name: str) -> str:
    return f"{name} ({id_})" if name and name != id_ else id_


def page_size_of(text: str) -> str | None:
    """From any spelling of `hw:mem_page_size`. None if ordinary pages will do."""
    size = re.fullmatch(r"([0-9]{1,9}) ?(?:([kmg])i?b?)?", text.strip().lower())
    if not size:
        return "large" if text.strip().lower() == "large" else None
    kib = int(size[1]) * 1024 ** "kmg".index(size[2] or "k")
    return str(kib) if kib > 4 else None


def is_ours(enabled: bool, reason: str | None) -> bool:
    return not enabled and (reason or "").startswith(OUR_REASON)


def is_drained(enabled: bool, reason: str | None) -> bool:
    return not enabled and (reason or "").startswith(DRAINED_REASON)


def read_snapshot(path: str | Path) -> Snapshot:
    """Read a snapshot file, plain or gzip. Raises InputError."""
    snapshot, ignored = read_json(Path(path), Snapshot, VERSION, _spell_as_nova)
    hosts = _unique(path, "host name", [host.name for host in snapshot.hosts])
    ids = _unique(path, "server id", [server.id for server in snapshot.servers])
    for index, server in enumerate(snapshot.servers):
        if server.host not in hosts:
            cure = did_you_mean(server.host, hosts, "Add that host, or remove the server.")
            raise InputError(
                f"{path}: servers[{index}] is on {server.host!r}, which is not in hosts. {cure}"
            )
    names = {server.name for server in snapshot.servers} - ids
    for group in snapshot.server_groups:
        if named := names.intersection(group.members):
            raise InputError(
                f"{path}: group {group.name!r} lists the server name {min(named)!r}. Use server "
                "ids."
            )
    if not ignored:
        return snapshot
    note = f"moacs ignored unknown fields in the snapshot: {brief(', '.join(ignored))}."
    return replace(snapshot, notes=(*snapshot.notes, note))


def _spell_as_nova(data: Any) -> None:
    """Letter case does not matter in a status, a trait, a resource class or a policy."""

    def upper(value: Any) -> Any:
        if isinstance(value, dict):
            named = {name.upper(): amount for name, amount in value.items()}
            return named if len(named) == len(value) else value  # a clash is refused later
        if isinstance(value, list):
            return list(map(upper, value))
        return value.upper() if isinstance(value, str) else value

    def upper_in_each(value: Any) -> Any:
        return {k: upper(held) for k, held in value.items()} if isinstance(value, dict) else value

    spellings: dict[str, Callable[[Any], Any]] = {
        **dict.fromkeys(_IN_CAPITALS, upper),
        "leaked": upper_in_each,
        "policy": lambda value: value.lower() if isinstance(value, str) else value,
        # Many servers then share one string.
        "host": lambda value: sys.intern(value) if isinstance(value, str) else value,
    }
    for key in ("hosts", "servers", "server_groups") if isinstance(data, dict) else ():
        listed = data.get(key)
        items = [i for i in listed if isinstance(i, dict)] if isinstance(listed, list) else []
        for field in spellings.keys() & set().union(*items):
            for item in items:
                if field in item:
                    item[field] = spellings[field](item[field])


def _unique(path: str | Path, what: str, names: list[str]) -> set[str]:
    if len(distinct := set(names)) < len(names):
        ((name, count),) = Counter(names).most_common(1)
        raise InputError(f"{path}: the {what} {name!r} appears {count} times. Keep only one.")
    return distinct
