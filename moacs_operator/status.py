"""What the journal has to say to an operator."""

from datetime import UTC, datetime
from typing import Any

from msgspec import Struct, structs

from moacs_operator.holds import ALARMS, ROUTINE, Kind
from moacs_operator.journal.store import RUNNING, Journal

Row = dict[str, Any]

_ROWS = 10
_TIMES = ("started", "ended", "deadline", "at", "until")


class Status(Struct, frozen=True, kw_only=True):
    headline: str
    healthy: bool
    journal: str
    paused: bool = False
    holds: list[Row] = []
    cooldowns: int = 0
    sleeping: dict[str, str] = {}
    cycles: list[Row] = []
    moves: list[Row] = []
    actions: list[Row] = []


def read_status(journal: Journal) -> Status:
    name = journal.database.name
    if not journal.database.exists:
        return Status(headline="No cycle has run yet.", healthy=True, journal=name)
    holds = journal.holds()
    history = {kind: list(map(_dated, rows)) for kind, rows in journal.history(_ROWS).items()}
    cycles = history["cycles"]
    ended = next((cycle for cycle in cycles if cycle["outcome"] != RUNNING), None)
    alarms = sorted({hold.kind.value for hold in holds.all if hold.kind in ALARMS})
    parts = ["Paused."] * bool(holds.get(Kind.PAUSED))
    if cycles and cycles[0]["outcome"] == RUNNING:
        parts.append(f"Cycle {cycles[0]['id']} has been running since {cycles[0]['started']} UTC.")
    parts.append(f"Last cycle: {ended['outcome']}." if ended else "No cycle has ended yet.")
    parts += [f"Needs attention: {', '.join(alarms)}."] * bool(alarms)
    return Status(
        headline=" ".join(parts),
        healthy=not alarms and not (ended and ended["outcome"] == "failed"),
        journal=name,
        paused=bool(holds.get(Kind.PAUSED)),
        holds=[_dated(structs.asdict(hold)) for hold in holds.all if hold.kind not in ROUTINE],
        cooldowns=sum(hold.kind in ROUTINE for hold in holds.all),
        sleeping={host: sleeper.state for host, sleeper in journal.sleepers().items()},
        cycles=cycles,
        moves=history["moves"],
        actions=history["actions"],
    )


def _dated(row: Row) -> Row:
    return row | {
        key: datetime.fromtimestamp(row[key], UTC).strftime("%Y-%m-%d %H:%M:%S")
        for key in _TIMES
        if row.get(key) is not None
    }
