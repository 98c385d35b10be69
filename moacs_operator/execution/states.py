"""The states of a host, its emptying, a migration and an attempt, and their allowed changes."""

from collections.abc import Mapping
from enum import StrEnum
from typing import TypeVar

from adapters.cloud import Service
from adapters.snapshot import Host

State = TypeVar("State", bound=StrEnum)
Table = Mapping[State, Mapping[State, str]]  # from, to, and when


class HostState(StrEnum):
    """These values are stored in the journal, where an enabled host has no record."""

    IN_USE = "in-use"  # enabled, or disabled by someone else
    DRAINING = "draining"
    DISABLED = "asleep"
    POWERING_OFF = "stopping"
    OFF = "off"
    POWERING_ON = "waking"
    NOT_REPORTING = "not-reporting"
    CONFIRMING = "confirming"
    # These two are never stored. They come from Nova's disabled reason.
    DRAINED = "drained"
    DISABLED_BY_OTHERS = "disabled-by-others"

    @property
    def label(self) -> str:
        """The spelling in metrics and events."""
        return self.name.lower()

    @property
    def in_words(self) -> str:
        """The one name of this state in text for people."""
        return _WORDS.get(self, self.label.replace("_", " "))

    @property
    def may_be_off(self) -> bool:
        return self in (self.POWERING_OFF, self.OFF, self.POWERING_ON, self.NOT_REPORTING)


_WORDS = {
    HostState.IN_USE: "enabled",
    HostState.DRAINING: "emptying",
    HostState.OFF: "powered off",
    HostState.DISABLED_BY_OTHERS: "disabled by someone else",
}


def state_in_nova(host: Host | Service) -> HostState:
    """By the service alone. Only the journal knows more about a host that moacs disabled."""
    if host.enabled:
        return HostState.IN_USE
    if host.disabled_by_us:
        return HostState.DISABLED
    return HostState.DRAINED if host.is_drained else HostState.DISABLED_BY_OTHERS


class ReleaseState(StrEnum):
    WAITING = "waiting"
    OPEN = "open"
    DISABLED = "disabled"
    KEPT = "kept"  # the host stays enabled, and no migration is rolled back
    FAILED = "failed"  # its migrations are rolled back


class MoveState(StrEnum):
    PENDING = "pending"
    RUNNING = "running"
    DONE = "done"
    SKIPPED = "skipped"  # the server is no longer there
    DROPPED = "dropped"  # the hosts that needed it are no longer being emptied
    FAILED = "failed"
    UNSAFE = "unsafe"  # the server's location is unknown, so its hosts get no rollback
    UNDONE = "undone"


class AttemptState(StrEnum):
    """These values are stored in the journal, where a stalled attempt stays `running`."""

    RUNNING = "running"
    STALLED = "stalled"
    COMPLETED = "completed"
    FAILED = "failed"  # the server still runs on its source
    REFUSED = "refused"  # Nova refused before the migration began
    SERVICE_DOWN = "service-down"  # it failed because Cinder or a network agent is down
    NO_PROGRESS = "no-progress"  # moacs aborted it, and a retry would not converge either
    OTHER_CELL = "other-cell"
    FORBIDDEN = "forbidden"
    NOT_SENT = "not-sent"
    DELETED = "deleted"
    PORTS_DOWN = "ports-down"  # the server was migrated, and lost its network
    BROKEN = "broken"  # in ERROR, or perhaps not where Nova says


_TAKEN = "someone else enables or disables it"

HOST: Table[HostState] = {
    HostState.IN_USE: {
        HostState.DRAINING: "moacs starts to empty it",
        HostState.DISABLED: "it is empty, and the reserve does not need it",
    },
    HostState.DRAINING: {
        HostState.DISABLED: "it is empty",
        HostState.IN_USE: "moacs gives up emptying it, and it has no libvirt to confirm",
        HostState.CONFIRMING: "moacs gives up emptying it, and tests its libvirt",
    },
    HostState.DISABLED: {
        HostState.POWERING_OFF: "the delay has passed",
        HostState.OFF: "the driver shows it off",
        HostState.POWERING_ON: "it is needed, and nova-compute is down",
        HostState.CONFIRMING: "it is needed",
        HostState.IN_USE: f"it is needed and has no libvirt to confirm, or {_TAKEN}",
    },
    HostState.POWERING_OFF: {
        HostState.OFF: "the driver shows it off",
        HostState.DISABLED: "the call is refused, or the shutdown is too slow (a power fault)",
        HostState.IN_USE: _TAKEN,
    },
    HostState.OFF: {
        HostState.POWERING_ON: "it is needed",
        HostState.DISABLED: "nova-compute reports",
        HostState.NOT_REPORTING: "the driver shows it on",
        HostState.IN_USE: _TAKEN,
    },
    HostState.POWERING_ON: {
        HostState.IN_USE: "nova-compute reports, and its network agent is alive",
        HostState.NOT_REPORTING: "it is on, but does not report in time (a power fault)",
        HostState.OFF: "it is not on in time, or the driver fails (a power fault)",
        HostState.DISABLED: "its network agent stays down, or the driver was removed",
    },
    HostState.NOT_REPORTING: {
        HostState.DISABLED: "nova-compute reports",
        HostState.OFF: "the driver shows it off",
        HostState.POWERING_ON: "it is needed, and no other host is left",
        HostState.IN_USE: _TAKEN,
    },
    HostState.CONFIRMING: {
        HostState.IN_USE: "libvirt answers",
        HostState.DISABLED: "libvirt does not answer, and other hosts hold the reserve",
    },
}

RELEASE: Table[ReleaseState] = {
    ReleaseState.WAITING: {
        ReleaseState.OPEN: "a slot is free",
        ReleaseState.KEPT: "load or demand has changed",
        ReleaseState.FAILED: "a migration that it shares with another host has failed",
    },
    ReleaseState.OPEN: {
        ReleaseState.DISABLED: "it is empty",
        ReleaseState.KEPT: "the reserve needs it, or the cycle is halted",
        ReleaseState.FAILED: "a migration has failed",
    },
}

MOVE: Table[MoveState] = {
    MoveState.PENDING: {
        MoveState.RUNNING: "an attempt starts",
        MoveState.SKIPPED: "the server is gone",
        MoveState.DROPPED: "the hosts that needed it are no longer being emptied",
        MoveState.FAILED: "a rule forbids it",
    },
    MoveState.RUNNING: {
        MoveState.DONE: "the attempt completed",
        MoveState.PENDING: "it is tried again",
        MoveState.SKIPPED: "the server was deleted",
        MoveState.FAILED: "no retry is left",
        MoveState.UNSAFE: "the attempt is broken or stalled",
    },
    MoveState.DONE: {MoveState.UNDONE: "it was rolled back"},
}

ATTEMPT: Table[AttemptState] = {
    AttemptState.RUNNING: {
        AttemptState.STALLED: "a service that it needs is down; a later cycle follows it again",
        AttemptState.COMPLETED: "record, host and ports agree",
        AttemptState.FAILED: "Nova rolled it back",
        AttemptState.REFUSED: "the scheduler or a pre-check refused it",
        AttemptState.SERVICE_DOWN: "it failed, and a service that it needs is down",
        AttemptState.NO_PROGRESS: "its copy did not converge",
        AttemptState.OTHER_CELL: "Nova does not find the destination in the server's cell",
        AttemptState.FORBIDDEN: "Nova answered 403",
        AttemptState.NOT_SENT: "Nova has no trace of it",
        AttemptState.DELETED: "the server is gone",
        AttemptState.PORTS_DOWN: "a port stays down",
        AttemptState.BROKEN: "the server is in ERROR, Nova's data disagree, or it never ends",
    },
}


def changed(table: Table[State], old: State, new: State) -> State:
    """Returns `new`. Raises ValueError for a change that is not in the table."""
    if new != old and new not in table.get(old, {}):
        raise ValueError(f"{type(old).__name__} cannot go from {old.name} to {new.name}")
    return new
