"""What the journal remembers and the cloud cannot tell: reasons to leave things alone."""

from collections.abc import Iterable
from enum import StrEnum

from msgspec import Struct


class Kind(StrEnum):
    """These values are stored in the journal."""

    SERVER_QUARANTINE = "server-quarantine"
    HOST_QUARANTINE = "host-quarantine"
    # With `other`, that call to the driver fails. Without, it is not powered off, and woken last.
    POWER_FAULT = "power-fault"
    HYPERVISOR_FAULT = "hypervisor-fault"  # it was enabled, and cannot run guests
    NETWORK_FAULT = "network-fault"  # a guest's port stayed down there, so it takes no more
    AGENT_DOWN = "network-agent-down"  # it was needed, and is not enabled until its agent is alive
    REOPENED = "reopened"  # a drained host, enabled for a moment; `reason` is its disabled reason
    PORTS_DOWN = "ports-down"  # `subject` is the server, and `other` the host to go back to
    STALLED = "stalled-migration"  # its server waits for a nova-compute that is down
    FAILING_SERVER = "failing-server"
    FAILING_SOURCE = "failing-source"
    FAILING_DESTINATION = "failing-destination"
    REFUSED_PAIR = "refused-pair"  # `subject` is the server and `other` the destination
    OTHER_CELL = "other-cell"  # Nova refused a migration from `subject` to `other`, for their cells
    SERVER_COOLDOWN = "server-cooldown"
    HOST_COOLDOWN = "host-cooldown"
    WOKEN = "woken"
    LEFT = "left"  # the host's own reading still holds the load of the server in `other`
    SHUTTING_DOWN = "shutting-down"  # `reason` has the hosts that were silent before
    # What its BMC switches is powered on, once that is off. With `other`, only if it is enabled.
    UNDO_POWER_OFF = "undo-power-off"
    MAY_BE_SILENT = "may-be-silent"  # someone took it while it was off, so it may still be booting
    MAINTENANCE = "masakari-maintenance"  # which we began, and must end
    DRAINED = "drained"  # `reason` is its disabled reason, as Nova last showed it
    WRONG_MACHINE = "wrong-machine"  # a power-off may have hit one, so there is no other
    POWER_CYCLE = "power-cycle"  # one for each of the last week; `other` is its time
    POWER_PROVEN = "power-proven"  # `reason` is the address that was proven
    PAUSED = "paused"
    ONE_AT_A_TIME = "one-at-a-time"  # a migration did harm, and none has worked since
    COLD_FAULT = "cold-migration-fault"  # one did harm, so no other is tried
    MISSING_PERMISSION = "missing-permission"
    BREAKER = "breaker"
    MAY_LEAK = "may-leak"  # a migration of the server in `other` ended badly on this host
    LEAKED = "leaked-allocation"  # of such a migration; `other` is its consumer
    REFUSED_BOOT = "refused-boot"  # `subject` is the flavor


RECORDS = (
    Kind.LEFT,
    Kind.SHUTTING_DOWN,
    Kind.UNDO_POWER_OFF,
    Kind.MAY_BE_SILENT,
    Kind.MAINTENANCE,
    Kind.DRAINED,
    Kind.MAY_LEAK,
    Kind.POWER_CYCLE,
    Kind.POWER_PROVEN,
)
"""These hold nothing back by themselves, so `moacs status --clear` leaves them."""
ROUTINE = (Kind.SERVER_COOLDOWN, Kind.HOST_COOLDOWN, Kind.WOKEN, *RECORDS)
ALARMS = (
    Kind.HOST_QUARANTINE,
    Kind.SERVER_QUARANTINE,
    Kind.POWER_FAULT,
    Kind.HYPERVISOR_FAULT,
    Kind.NETWORK_FAULT,
    Kind.AGENT_DOWN,
    Kind.PORTS_DOWN,
    Kind.REOPENED,
    Kind.STALLED,
    Kind.FAILING_SOURCE,
    Kind.FAILING_DESTINATION,
    Kind.OTHER_CELL,
    Kind.MISSING_PERMISSION,
    Kind.BREAKER,
    Kind.REFUSED_BOOT,
    Kind.COLD_FAULT,
    Kind.WRONG_MACHINE,
    Kind.LEAKED,
)
"""These need a person."""


class Hold(Struct, frozen=True):
    kind: Kind
    subject: str = ""
    reason: str = ""
    until: float | None = None  # None lasts until an operator clears it
    other: str = ""


class Holds:
    def __init__(self, holds: Iterable[Hold] = ()) -> None:
        self._by_key = {(hold.kind, hold.subject, hold.other): hold for hold in holds}
        self.all = tuple(self._by_key.values())

    def get(self, kind: Kind, subject: str = "", other: str = "") -> Hold | None:
        return self._by_key.get((kind, subject, other))

    def of_kind(self, kind: Kind) -> list[Hold]:
        return [hold for hold in self.all if hold.kind == kind]

    def on(self, subject: str) -> list[Hold]:
        return [hold for hold in self.all if hold.subject == subject]
