"""What a cycle did."""

from collections.abc import Sized
from typing import Literal

from msgspec import Struct

from adapters.text import count

Status = Literal["done", "dry-run", "stopped", "failed"]


class Attempt(Struct, frozen=True, kw_only=True):
    server: str
    name: str
    source: str
    destination: str
    detail: str = ""


class Remaining(Struct, frozen=True, kw_only=True):
    """A server that is still on a drained host."""

    server: str
    name: str
    host: str
    reason: str


class Outcome(Struct, kw_only=True):
    status: Status = "done"
    moved: list[Attempt] = []
    rolled_back: list[Attempt] = []
    failed_attempts: list[Attempt] = []
    disabled: list[str] = []
    woken: list[str] = []
    remaining: list[Remaining] = []
    errors: list[str] = []  # any of these makes the cycle a failure
    notes: list[str] = []

    def fail(self, error: str) -> None:
        self.status = "failed"
        self.errors.append(error)

    def stop(self, why: str) -> None:
        self.status = "stopped" if self.status == "done" else self.status
        self.notes.append(f"No further migration was started: {why}.")

    def turn_errors_into_notes(self) -> None:
        self.notes += self.errors
        self.status, self.errors = "done", []

    def add(self, later: "Outcome") -> None:
        """Add the changes of a later step of the same request."""
        self.moved += later.moved
        self.rolled_back += later.rolled_back
        self.failed_attempts += later.failed_attempts
        self.disabled = list(dict.fromkeys([*self.disabled, *later.disabled]))
        self.woken = list(dict.fromkeys([*self.woken, *later.woken]))
        self.remaining = later.remaining or self.remaining

    @property
    def is_idle(self) -> bool:
        """Nothing was changed or tried, and nothing went wrong."""
        migrations = self.moved or self.rolled_back or self.failed_attempts
        return not (migrations or self.disabled or self.woken or self.errors)

    def counts(self) -> str:
        parts: list[tuple[Sized, str, str]] = [
            (self.moved, "migration", ""),
            (self.disabled, "host", " disabled"),
            (self.woken, "host", " enabled"),
            (self.failed_attempts, "failed attempt", ""),
            (self.rolled_back, "migration", " rolled back"),
        ]
        done = ", ".join(count(len(items), noun) + verb for items, noun, verb in parts if items)
        return done or ("nothing completed" if self.errors else "nothing changed")

    def summary(self) -> str:
        return " ".join([f"{self.counts().capitalize()}.", *self.errors, *self.notes])
