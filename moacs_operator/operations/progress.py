"""How far the running cycle or request has come."""

from typing import Any

from msgspec import Struct

from adapters.text import count
from moacs_operator.journal.store import Journal

_OF_A_MIGRATION = "server", "name", "source", "destination", "reason", "detail"


class Running(Struct, frozen=True, kw_only=True):
    server: str
    name: str
    source: str
    destination: str
    reason: str
    detail: str  # how much is left to copy, if Nova has said it


class Progress(Struct, frozen=True, kw_only=True):
    cycle: str
    mode: str  # "run", "dry-run", "recover", or the name of a command
    text: str
    migrations_done: int
    migrations_planned: int
    running: list[Running]


def progress_of(journal: Journal, cycle: dict[str, Any]) -> Progress:
    """`cycle` is the journal's row of a cycle that has not ended."""
    done = journal.count_completed(cycle["started"], cycle["id"])
    running = [
        Running(**{key: move[key] or "" for key in _OF_A_MIGRATION})
        for move in journal.running_moves()
    ]
    text = cycle["summary"] or "moacs is reading the cloud and planning."
    if planned := max(journal.plans.target(cycle["id"]), done):
        text += f" Completed: {done:,} of {count(planned, 'migration')}. Running: {len(running)}."
    return Progress(
        cycle=cycle["id"],
        mode=cycle["mode"],
        text=text,
        migrations_done=done,
        migrations_planned=planned,
        running=running,
    )
