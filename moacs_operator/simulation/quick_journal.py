"""The journal of a simulation. No other process writes to it, so it can remember what it read."""

from collections.abc import Collection, Mapping
from typing import Any

from adapters.clock import Clock
from moacs_operator.journal.database import IN_MEMORY, Database
from moacs_operator.journal.energy import Energy
from moacs_operator.journal.store import HostRecord, Journal
from moacs_operator.policy.cloud.holds import Hold, Holds, Kind


class QuickJournal(Journal):
    def __init__(self, clock: Clock) -> None:
        super().__init__(database := Database(IN_MEMORY), clock)
        self.energy = _NoSavings(database)
        self._holds: dict[tuple[Kind, ...], tuple[Holds, float]] = {}  # and when the first ends
        self._hosts: dict[str, HostRecord] | None = None

    def holds(self, *kinds: Kind) -> Holds:
        if kinds not in self._holds or self.clock.now() >= self._holds[kinds][1]:
            found = super().holds(*kinds)
            ends = (hold.until for hold in found.all if hold.until)
            self._holds[kinds] = found, min(ends, default=float("inf"))
        return self._holds[kinds][0]

    def hold(self, *holds: Hold) -> None:
        super().hold(*holds)
        self._holds.clear()

    def release(self, holds: Collection[Hold], user: str = "") -> None:
        super().release(holds, user)
        self._holds.clear()

    def end_move(self, *args: Any, **named: Any) -> None:
        super().end_move(*args, **named)
        self._holds.clear()

    def hosts(self) -> dict[str, HostRecord]:
        if self._hosts is None:
            self._hosts = super().hosts()
        return dict(self._hosts)

    def set_host(self, host: str, record: HostRecord | None, at: float = 0) -> None:
        super().set_host(host, record, at)
        self._hosts = None


class _NoSavings(Energy):
    """A simulation has its own meters."""

    def confirm(self, states: Mapping[str, str], at: float) -> None:
        pass

    def prove_off(self, hosts: Collection[str], at: float) -> None:
        pass
