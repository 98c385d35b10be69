"""What the product asks of a cloud. A dry run is given a `Reader` and nothing else."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Protocol

import structlog
from msgspec import Struct

from adapters.errors import CloudError
from adapters.snapshot import Resources, Server, Snapshot, is_drained, is_ours

log = structlog.get_logger()

ENDED = frozenset({"completed", "error", "failed", "cancelled", "confirmed", "reverted"})
LIVE, COLD, RESIZE = "live-migration", "migration", "resize"  # Nova's types of migration
IN_TRANSIT = ("BUILD", "MIGRATING", "RESIZE", "VERIFY_RESIZE")
REPORT_TRAIT = "COMPUTE_NODE"  # since Ussuri
DISABLED_TRAIT = "COMPUTE_STATUS_DISABLED"  # Nova sets it with the service's status
Progress = Callable[[str, int, int | None], None]
"""Is told what is being done, how many are done, and of how many if that is known."""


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

    def seconds_since(self, heartbeat: str | None) -> float:
        """From an earlier report to the last. Infinite if either time is not known."""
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
    memory_sent: int  # with each page as often as the guest has changed it
    disk_total: int = 0
    disk_remaining: int = 0


@dataclass(frozen=True, slots=True)
class RefusedBoot:
    """Nova found no valid host for this server, which therefore has none."""

    server: Server
    at: float
    zone: str | None = None  # that its owner asked for
    aggregate_specs: Mapping[str, str] = field(default_factory=dict)  # that its flavor asks for


@dataclass(frozen=True, slots=True)
class Changes:
    hosts: Mapping[str, str | None]  # by server: where it is now, if anywhere
    refused: tuple[RefusedBoot, ...] = ()
    in_transit: frozenset[str] = frozenset()  # these may hold room on another host than their own


class Reader(Protocol):
    """Every method may raise CloudError."""

    def snapshot(self, hosts: Collection[str] | None = None) -> Snapshot:
        """The whole cloud, or only these hosts and their servers. It has no measurements."""

    def services(self) -> dict[str, Service]: ...

    def service(self, host: str) -> Service | None:
        """None if Nova has none there, or its cell does not answer."""

    def removed_hosts(self, hosts: Collection[str]) -> set[str]:
        """Those of them whose compute service was deleted. A cell that is down removes none."""

    def other_services(self, host: str) -> tuple[str, ...]:
        """What it runs for other hosts, as Nova, Neutron, Cinder and Manila all say now."""

    def dead_agents(self, hosts: Collection[str]) -> dict[str, str]:
        """Those of these hosts on which Neutron binds no port, each with the agent at fault."""

    def has_reported(self, host: str) -> bool:
        """Whether its hypervisor has answered since `Writer.ask_for_report`."""

    def free_capacity(self, hosts: Collection[str] | None = None) -> dict[str, Resources]:
        """What Placement can still allocate on these hosts, or on each that has memory left.

        A host with neither memory nor VCPU left is always left out.
        """

    def changes(self, since: float) -> Changes:
        """Of the servers that were made, changed or deleted since then, in one list."""

    def whereabouts(self, server: str) -> Whereabouts | None:
        """None if the server has been deleted."""

    def migrations(self, server: str) -> list[Migration]:
        """The server's migrations of every type, oldest first."""

    def copy_progress(self, server: str, migration: int) -> CopyProgress | None:
        """Of a live migration. Nova renews it every five seconds; None until the first time."""

    def allocated_on(self, server: str) -> set[str]:
        """The hosts on which Placement has an allocation in the server's own name."""

    def ports(self, server: str) -> dict[str, bool]:
        """Whether each port is up, without those that their owner has set down."""

    def failure_reason(self, server: str, request: str) -> str | None: ...

    def cpu_seconds(self, server: str) -> float | None:
        """A counter of the CPU time used, which restarts with the guest; None if not running.

        It is not retried, because Nova adds each failure to the faults of the tenant's server.
        """


class Writer(Protocol):
    """No write is retried here: after `Unclear`, look for its effect first."""

    def migrate(self, server: str, destination: str) -> str:
        """Start a live migration, and return the request's id."""

    def migrate_cold(self, server: str, destination: str) -> str:
        """The same for a stopped server. Nova would stop one that runs, and start it again."""

    def confirm(self, server: str) -> None:
        """Whichever cold migration or resize has it in VERIFY_RESIZE."""

    def abort(self, server: str, migration: int) -> None: ...

    def force_complete(self, server: str, migration: int) -> None: ...

    def disable(self, host: str, reason: str) -> str | None:
        """Returns the request's id, as `enable` does."""

    def enable(self, host: str) -> str | None: ...

    def ask_for_report(self, host: str) -> bool:
        """Call just before enabling a host. False if it is of a kind that cannot be asked.

        No API shows that libvirt has died under a disabled host. But nova-compute sets the trait
        COMPUTE_NODE at each resource update, which needs libvirt, and no scheduling uses it.
        So this takes the trait away. Enabling the host makes nova-compute see that it is gone.
        """

    def set_maintenance(self, host: str, *, on: bool) -> None:
        """In Masakari, which would take a host that is powered off for one that has failed.

        Does nothing if the cloud has no Masakari, or the host is in none of its segments.
        """

    def mark(self, host: str, mark: str) -> None:
        """Put the host in one of our aggregates, which is made if need be."""

    def unmark(self, host: str, mark: str) -> None:
        """Take it out, and delete the aggregate once it is empty."""


def dead_agents_if_known(reader: Reader, hosts: Collection[str]) -> dict[str, str]:
    """There are none while Neutron does not answer: no server moves then, and hosts must wake."""
    try:
        return reader.dead_agents(hosts)
    except CloudError as error:
        log.warning("The network agents could not be listed", error=str(error))
        return {}
