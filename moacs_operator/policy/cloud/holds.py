"""What the journal remembers and the cloud cannot tell: reasons to leave things alone."""

from collections import defaultdict
from collections.abc import Iterable
from enum import StrEnum
from functools import cached_property

from msgspec import Struct


class Kind(StrEnum):
    """These values are stored in the journal."""

    SERVER_QUARANTINE = "server-quarantine"
    HOST_QUARANTINE = "host-quarantine"
    # `other` names the driver call that fails. If it is empty, moacs does not power the host off,
    # and enables it last.
    POWER_FAULT = "power-fault"
    HYPERVISOR_FAULT = "hypervisor-fault"  # the host was enabled, but cannot run servers
    NETWORK_FAULT = "network-fault"  # a port stayed down on the host, so it takes no more servers
    AGENT_DOWN = "network-agent-down"  # the host is needed, but stays disabled until its agent runs
    REOPENED = "reopened"  # a drained host, enabled for a moment; `reason` is its disabled reason
    PORTS_DOWN = "ports-down"  # `subject` is the server, and `other` the host to go back to
    STALLED = "stalled-migration"  # the server waits for a nova-compute that is down
    FAILING_SERVER = "failing-server"
    FAILING_SOURCE = "failing-source"
    FAILING_DESTINATION = "failing-destination"
    REFUSED_PAIR = "refused-pair"  # `subject` is the server and `other` the destination
    OTHER_CELL = "other-cell"  # Nova refused a migration, as `subject` and `other` differ in cell
    SERVER_COOLDOWN = "server-cooldown"
    HOST_COOLDOWN = "host-cooldown"
    WOKEN = "woken"
    REPLACEMENT = "replacement"  # the host is on its way, to take the servers of wasteful hosts
    LEFT = "left"  # the host's measured load still includes the server in `other`
    SHUTTING_DOWN = "shutting-down"  # `reason` lists the hosts that were already down before
    # Power on the machine behind the host's BMC as soon as it is off. If `other` is set, do so only
    # if the host is enabled.
    UNDO_POWER_OFF = "undo-power-off"
    MAY_BE_SILENT = "may-be-silent"  # someone took over the powered-off host; it may be booting
    MAINTENANCE = "masakari-maintenance"  # moacs began this maintenance, and must end it
    DRAINED = "drained"  # `reason` is the host's disabled reason, as Nova last showed it
    WRONG_MACHINE = "wrong-machine"  # a power-off may have hit another machine; all power-offs stop
    POWER_CYCLE = "power-cycle"  # one hold per power cycle in the last week; `other` is its time
    POWER_PROVEN = "power-proven"  # `reason` is the address that was verified
    PAUSED = "paused"
    # In the next four, `other` is the id of a request.
    PAUSE_WAIVED = "pause-waived"  # an urgent drain began during this pause
    UNDER_MAINTENANCE = "under-maintenance"  # no consolidation in the reserve of this host
    KEPT_ROOM = "kept-room"  # the host has free capacity that `moacs make-room` keeps
    MISSING_ROOM = "missing-room"  # moacs could not keep that capacity; `subject` is the flavor
    ONE_AT_A_TIME = "one-at-a-time"  # a migration caused damage, and none has succeeded since
    COLD_FAULT = "cold-migration-fault"  # a cold migration caused damage; all cold migrations stop
    MISSING_PERMISSION = "missing-permission"
    BREAKER = "breaker"
    MAY_LEAK = "may-leak"  # a migration of the server in `other` ended badly on this host
    LEAKED = "leaked-allocation"  # such a migration orphaned an allocation; `other` is the consumer
    REFUSED_BOOT = "refused-boot"  # a boot failed with NoValidHost; `subject` is the flavor


RECORDS = (
    Kind.PAUSE_WAIVED,
    Kind.REPLACEMENT,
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
"""These kinds are only records and block nothing, so `moacs status --clear` keeps them."""
OF_REQUESTS = (Kind.PAUSE_WAIVED, Kind.UNDER_MAINTENANCE, Kind.KEPT_ROOM, Kind.MISSING_ROOM)
ROUTINE = (
    Kind.SERVER_COOLDOWN,
    Kind.HOST_COOLDOWN,
    Kind.WOKEN,
    Kind.UNDER_MAINTENANCE,
    Kind.KEPT_ROOM,
    *RECORDS,
)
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
    Kind.MISSING_ROOM,
)
"""These kinds need the attention of an operator."""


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
        return list(self._by_subject.get(subject, ()))

    @cached_property
    def _by_subject(self) -> dict[str, list[Hold]]:
        holds = defaultdict(list)
        for hold in self.all:
            holds[hold.subject].append(hold)
        return holds


def why_held(holds: Holds, *, urgent: bool = False, request: str = "") -> str | None:
    if holds.get(Kind.BREAKER) and not urgent:
        return "the circuit breaker is open. To close it, run `moacs status --clear breaker`"
    if holds.get(Kind.PAUSED) and not holds.get(Kind.PAUSE_WAIVED, other=request):
        return "moacs is paused. To continue, run `moacs resume`"
    return None
