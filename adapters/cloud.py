"""What the product asks of a cloud. A dry run is given a `Reader` and nothing else."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Protocol

import structlog
from msgspec import Struct
from msgspec.structs import replace

from adapters.errors import CloudError
from adapters.snapshot import Host, Resources, Server, ServerGroup, Snapshot, is_drained, is_ours

log = structlog.get_logger()

ENDED = frozenset({"completed", "error", "failed", "cancelled", "confirmed", "reverted"})
LIVE, COLD, RESIZE = "live-migration", "migration", "resize"  # Nova's types of migration
IN_TRANSIT = ("BUILD", "MIGRATING", "RESIZE", "VERIFY_RESIZE")
REPORT_TRAIT = "COMPUTE_NODE"  # since Ussuri
DISABLED_TRAIT = "COMPUTE_STATUS_DISABLED"  # Nova sets it with the service's status
Progress = Callable[[str, int, int | None], None]
"""Receives a label, the number of items that are done, and the total if it is known."""


class Service(Struct, frozen=True):
    enabled: bool
    disabled_reason: str | None
    up: bool
    forced_down: bool
    heartbeat: str | None  # the time of nova-compute's last report, by Nova's clock

    @property
    def disabled_by_us(self) -> bool:
        return is_ours(self.enabled, self.disabled_reason)

    @property
    def is_drained(self) -> bool:
        return is_drained(self.enabled, self.disabled_reason)

    def applied_to(self, host: Host) -> Host:
        """The host with this state. If nothing differs, it is the same object."""
        state = self.enabled, self.disabled_reason, self.up, self.forced_down
        if state == (host.enabled, host.disabled_reason, host.up, host.forced_down):
            return host
        return replace(
            host,
            enabled=self.enabled,
            disabled_reason=self.disabled_reason,
            up=self.up,
            forced_down=self.forced_down,
        )

    def seconds_since(self, heartbeat: str | None) -> float:
        """The time from an earlier report to the latest. Infinite if either time is unknown."""
        try:
            earlier, last = map(datetime.fromisoformat, (heartbeat or "", self.heartbeat or ""))
            return abs((last - earlier).total_seconds())
        except (TypeError, ValueError):
            return math.inf


@dataclass(frozen=True, slots=True)
class Whereabouts:
    host: str | None
    status: str
    task: str | None


@dataclass(frozen=True, slots=True)
class Migration:
    id: int
    status: str
    destination: str | None  # None until the scheduler has accepted it
    kind: str = LIVE


@dataclass(frozen=True, slots=True)
class CopyProgress:
    """In bytes. Disks are copied first, and the figures for memory are 0 until then."""

    memory_total: int
    memory_remaining: int
    memory_sent: int  # counts a page again each time that it is sent again
    disk_total: int = 0
    disk_remaining: int = 0


@dataclass(frozen=True, slots=True)
class RefusedBoot:
    """A new server for which Nova found no host (`NoValidHost`)."""

    server: Server
    at: float
    zone: str | None = None  # the zone that the server's owner asked for
    aggregate_specs: Mapping[str, str] = field(default_factory=dict)  # from its flavor
    request: str = ""  # Nova's reservation id, which the servers of one request share
    group: ServerGroup | None = None  # read only for a request of several servers


NO_HOST = "(none)"  # of a server that is only imagined


class Flavor(Struct, frozen=True):
    server: Server  # a new server of this flavor, with its root disk on the host
    aggregate_specs: dict[str, str] = {}

    @property
    def name(self) -> str:
        return self.server.flavor


@dataclass(frozen=True, slots=True)
class Lifetime:
    """When a server took its capacity, and when it was deleted. Its host is its last host."""

    server: Server
    started: float
    ended: float | None = None


@dataclass(frozen=True, slots=True)
class Past:
    lifetimes: tuple[Lifetime, ...]
    since: float  # later than was asked for, if only the newest records could be read

    @property
    def complete_since(self) -> float | None:
        """The oldest deletion. Operators archive deleted servers, so earlier days may seem calm."""
        ends = [life.ended for life in self.lifetimes if life.ended is not None]
        return max(self.since, min(ends)) if ends else None


@dataclass(frozen=True, slots=True)
class Changes:
    hosts: Mapping[str, str | None]  # by server: where it is now, if anywhere
    refused: tuple[RefusedBoot, ...] = ()
    in_transit: frozenset[str] = frozenset()  # these servers may also have an allocation elsewhere


class Reader(Protocol):
    """Every method may raise CloudError."""

    def snapshot(self, hosts: Collection[str] | None = None) -> Snapshot:
        """The whole cloud, or only these hosts and their servers. It has no measurements."""

    def flavors(self) -> list[Flavor]:
        """The public and private flavors that are not disabled."""

    def services(self) -> dict[str, Service]: ...

    def service(self, host: str) -> Service | None:
        """None if the host has no compute service, or its cell does not answer."""

    def removed_hosts(self, hosts: Collection[str]) -> set[str]:
        """The hosts whose compute service was deleted. Hosts of a cell that is down still exist."""

    def other_services(self, host: str) -> tuple[str, ...]:
        """The services that it runs for other hosts, from Nova, Neutron, Cinder and Manila."""

    def dead_agents(self, hosts: Collection[str]) -> dict[str, str]:
        """The hosts on which Neutron cannot bind a port, each with the agent that is down."""

    def has_reported(self, host: str) -> bool:
        """Whether its hypervisor has answered since `Writer.ask_for_report`."""

    def free_capacity(self, hosts: Collection[str] | None = None) -> dict[str, Resources]:
        """What Placement can still allocate on these hosts, or on all hosts with free memory.

        A host that has no free memory and no free VCPU is always omitted.
        """

    def changes(self, since: float) -> Changes:
        """The servers that were created, changed or deleted since that time."""

    def past(self, since: float) -> Past:
        """At least the servers that started or ended since that time, as far as Nova has them."""

    def whereabouts(self, server: str) -> Whereabouts | None:
        """None if the server has been deleted."""

    def migrations(self, server: str) -> list[Migration]:
        """The server's migrations of every type, oldest first."""

    def copy_progress(self, server: str, migration: int) -> CopyProgress | None:
        """For a live migration. Nova updates it every five seconds. None until it does."""

    def allocated_on(self, server: str) -> set[str]:
        """The hosts on which Placement has an allocation in the server's own name."""

    def ports(self, server: str) -> dict[str, bool]:
        """Whether each port is up. Ports that their owner has disabled are omitted."""

    def failure_reason(self, server: str, request: str) -> str | None: ...

    def cpu_seconds(self, server: str) -> float | None:
        """A counter of CPU time, which restarts with the server. None if it is not running.

        It is not retried, because Nova adds each failure to the faults of the tenant's server.
        """


class Writer(Protocol):
    """No write is retried here: after `Unclear`, look for its effect first."""

    def migrate(self, server: str, destination: str) -> str:
        """Start a live migration, and return the request's id."""

    def migrate_cold(self, server: str, destination: str) -> str:
        """Start a cold migration of a stopped server. Nova would restart a running server."""

    def confirm(self, server: str) -> None:
        """Confirm the cold migration or resize that has put the server in VERIFY_RESIZE."""

    def abort(self, server: str, migration: int) -> None: ...

    def force_complete(self, server: str, migration: int) -> None: ...

    def disable(self, host: str, reason: str) -> str | None:
        """Returns the request's id, as `enable` does."""

    def enable(self, host: str) -> str | None: ...

    def ask_for_report(self, host: str) -> bool:
        """Call just before enabling a host. False if this type of host cannot be asked.

        No API shows that libvirt has failed on a disabled host. But nova-compute sets the trait
        COMPUTE_NODE at each resource update, and the update needs libvirt. Scheduling does not use
        the trait, so this method removes it. When the host is enabled, nova-compute notices that
        the trait is missing.
        """

    def set_maintenance(self, host: str, *, on: bool) -> None:
        """Set maintenance in Masakari, which would otherwise treat a power-off as a failure.

        Does nothing if the cloud has no Masakari, or the host is in none of its segments.
        """

    def mark(self, host: str, mark: str) -> None:
        """Add the host to a moacs aggregate. Create the aggregate if it does not exist."""

    def unmark(self, host: str, mark: str) -> None:
        """Remove the host from the aggregate. Delete the aggregate when it is empty."""


def dead_agents_if_known(reader: Reader, hosts: Collection[str]) -> dict[str, str]:
    """Empty if Neutron does not answer. No server migrates then, but hosts must be enabled."""
    try:
        return reader.dead_agents(hosts)
    except CloudError as error:
        log.warning("moacs could not list the network agents", error=str(error))
        return {}


def flavors_in_use(servers: Iterable[Server]) -> list[Flavor]:
    """For a snapshot, which has no list of flavors. A flavor with no name is named by its size."""
    found: dict[str, Server] = {}
    for server in servers:
        name = server.flavor or f"{server.vcpus}x{server.memory_mb}"
        if name not in found or server.disk_gb > found[name].disk_gb:  # others boot from volumes
            found[name] = replace(
                server, id=name, name="", host=NO_HOST, flavor=name, status="ACTIVE"
            )
    return list(map(Flavor, found.values()))
