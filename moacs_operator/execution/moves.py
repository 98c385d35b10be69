"""A plan's moves as work to do, with the state of each."""

from dataclasses import dataclass, field
from typing import Literal

from adapters.snapshot import server_label
from moacs_operator.execution.outcome import Attempt
from moacs_operator.journal.store import Purpose
from moacs_operator.plan import Plan

# skipped: no longer needed, as the server is gone. dropped: its drains have failed.
State = Literal["pending", "flying", "done", "skipped", "failed", "broken", "dropped", "undone"]


@dataclass(eq=False, kw_only=True)
class PlannedMove:
    server: str
    name: str
    source: str
    destination: str
    purpose: Purpose
    serves: tuple[str, ...] = ()
    waits_for: list["PlannedMove"] = field(default_factory=list)
    ports: tuple[str, ...] = ()  # which are down now, and must be up afterwards
    state: State = "pending"
    why: str = ""
    failures: int = 0
    not_before: float = 0
    blocked_since: float | None = None
    tried: set[str] = field(default_factory=set)

    @property
    def is_open(self) -> bool:
        return self.state in ("pending", "flying")

    @property
    def is_clear(self) -> bool:
        """Nothing that depends on it need wait."""
        return self.state in ("done", "skipped")

    @property
    def label(self) -> str:
        return server_label(self.server, self.name)

    def attempt(self, detail: str = "") -> Attempt:
        return Attempt(
            server=self.server,
            name=self.name,
            source=self.source,
            destination=self.destination,
            detail=detail,
        )


def moves_of(plan: Plan) -> list[PlannedMove]:
    """A plan from elsewhere may give only the order. Then each move waits for the last."""
    tasks: list[PlannedMove] = []
    latest: dict[str, PlannedMove] = {}
    released = set(plan.released)
    for move in plan.migrations:
        waits = tasks[-1:] if move.waits_for is None else [tasks[i] for i in move.waits_for]
        serves = tuple(host for host in move.serves or () if host in released)
        if move.source in released and move.server not in latest:
            serves = tuple(dict.fromkeys((*serves, move.source)))
        task = PlannedMove(
            server=move.server,
            name=move.name,
            source=move.source,
            destination=move.destination,
            purpose="relief" if move.relief else "drain",
            serves=serves,
            waits_for=waits,
        )
        if first_half := latest.get(move.server):
            first_half.purpose = "hop"
            task.waits_for.append(first_half)
            task.serves = tuple(dict.fromkeys((*task.serves, *first_half.serves)))
        latest[move.server] = task
        tasks.append(task)
    for task in reversed(tasks):  # a drain needs all that its moves wait for
        for earlier in task.waits_for:
            earlier.serves = tuple(dict.fromkeys((*earlier.serves, *task.serves)))
    return tasks
