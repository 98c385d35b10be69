"""A plan, as frozen values, and its file. docs/formats.md has the fields."""

from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from adapters.files import read_json
from adapters.identity import CloudId
from adapters.snapshot import MoveKind, Server

VERSION = 1
WITH_COLD_MOVES = 2  # which the releases that read only version 1 would take for live ones
Position = Annotated[int, Meta(ge=0)]


class Move(Struct, frozen=True, kw_only=True, omit_defaults=True):
    server: str
    source: str
    destination: str
    kind: MoveKind = "live"
    name: str = ""
    memory_mb: int | None = None
    waits_for: tuple[Position, ...] | None = None  # None: the move before it
    serves: tuple[str, ...] | None = None  # the released hosts that need it
    relief: bool = False


def move_of(server: Server, source: str, destination: str, **fields: Any) -> Move:
    about = {"kind": server.move_kind, "name": server.name, "memory_mb": server.memory_mb}
    return Move(server=server.id, source=source, destination=destination, **{**about, **fields})


class Gain(Struct, frozen=True, kw_only=True):
    also_move: tuple[str, ...]  # the option's whole new value
    hosts: int  # at most this many more could be released


class Blocker(Struct, frozen=True, kw_only=True):
    rule: str
    keeps: int  # hosts for which it is the first reason
    costs: int  # at most this many more could go without it, and with all other rules
    example: str


class Plan(Struct, frozen=True, kw_only=True):
    version: int = VERSION
    cloud: CloudId | None = None
    objective: Literal["hosts", "power"] = (
        "hosts"  # only `power` fills an empty host to free others
    )
    migrations: tuple[Move, ...]
    released: tuple[str, ...]
    released_bound: int | None = None
    reachable_bound: int | None = None  # the same, over as many cycles as the budget needs
    migrations_bound: int | None = None  # no plan releases as many hosts in fewer; without relief
    optimal: bool = False  # it meets both bounds
    copied_gb: float | None = None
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
    gains: tuple[Gain, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def to_disable(self) -> tuple[str, ...]:
        return self.released if self.disable is None else self.disable

    @property
    def emptied(self) -> set[str]:
        """The released hosts, and those that keep only servers that belong to them."""
        return {*self.released, *(host for move in self.migrations for host in move.serves or ())}

    @property
    def is_empty(self) -> bool:
        return not (self.migrations or self.to_disable or self.wake)


def read_plan(path: str | Path) -> Plan:
    """Read a plan file, plain or gzip. Raises InputError."""
    return read_json(Path(path), Plan, WITH_COLD_MOVES)[0]
