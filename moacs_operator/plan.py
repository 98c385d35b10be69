"""A plan, as frozen values, and its file. docs/formats.md has the fields."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from adapters.files import read_json
from adapters.identity import CloudId

VERSION = 1
Position = Annotated[int, Meta(ge=0)]


class Move(Struct, frozen=True, kw_only=True, omit_defaults=True):
    server: str
    source: str
    destination: str
    name: str = ""
    memory_mb: int | None = None
    waits_for: tuple[Position, ...] | None = None  # None: the move before it
    serves: tuple[str, ...] | None = None  # the released hosts that need it
    relief: bool = False


class Blocker(Struct, frozen=True, kw_only=True):
    rule: str
    keeps: int  # hosts for which it is the first reason
    costs: int  # at most this many more could go without it, by capacity
    example: str


class Plan(Struct, frozen=True, kw_only=True):
    version: int = VERSION
    cloud: CloudId | None = None
    migrations: tuple[Move, ...]
    released: tuple[str, ...]
    released_bound: int | None = None
    reachable_bound: int | None = None  # the same, over as many cycles as the budget needs
    disable: tuple[str, ...] | None = None  # None: the released hosts
    wake: tuple[str, ...] = ()
    hosts: int = 0
    servers: int = 0
    unmeasured_cpu: int = 0
    unmeasured_memory: int = 0
    saving_watts: float = 0
    solver: str = ""
    seed: int = 0
    solver_seconds: float = 0
    blockers: tuple[Blocker, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def to_disable(self) -> tuple[str, ...]:
        return self.released if self.disable is None else self.disable

    @property
    def is_empty(self) -> bool:
        return not (self.migrations or self.to_disable or self.wake)


def read_plan(path: str | Path) -> Plan:
    """Read a plan file, plain or gzip. Raises InputError."""
    return read_json(Path(path), Plan, VERSION)[0]
