"""What the journal remembers and the cloud cannot tell: reasons to leave things alone."""

from collections.abc import Iterable
from enum import StrEnum

from msgspec import Struct


class Kind(StrEnum):
    """These values are stored in the journal."""

    SERVER_QUARANTINE = "server-quarantine"
    HOST_QUARANTINE = "host-quarantine"
    POWER_FAULT = "power-fault"  # not powered off again, and woken last
    FAILING_SERVER = "failing-server"
    REFUSED_PAIR = "refused-pair"  # `subject` is the server and `other` the destination
    SERVER_COOLDOWN = "server-cooldown"
    HOST_COOLDOWN = "host-cooldown"
    WOKEN = "woken"
    PAUSED = "paused"
    BREAKER = "breaker"


ROUTINE = (Kind.SERVER_COOLDOWN, Kind.HOST_COOLDOWN, Kind.WOKEN)


class Hold(Struct, frozen=True):
    kind: Kind
    subject: str = ""
    reason: str = ""
    until: float | None = None  # None lasts until an operator clears it
    other: str = ""


class Holds:
    def __init__(self, holds: Iterable[Hold] = ()) -> None:
        self.all = tuple(holds)
        self._by_key = {(hold.kind, hold.subject, hold.other): hold for hold in self.all}

    def get(self, kind: Kind, subject: str = "", other: str = "") -> Hold | None:
        return self._by_key.get((kind, subject, other))
