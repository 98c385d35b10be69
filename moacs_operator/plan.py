"""A plan, as frozen values, and its file. docs/formats.md has the fields."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from adapters.errors import brief
from adapters.files import read_json
from adapters.identity import CloudId
from adapters.snapshot import MoveKind, Server
from adapters.text import count

VERSION = 1
WITH_COLD_MOVES = 2  # a release that reads only version 1 would run cold migrations as live
_NO_REASON = "the plan needs it"  # for a plan from an earlier release, or from another program
Position = Annotated[int, Meta(ge=0)]


class Move(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    server: str
    source: str
    destination: str
    kind: MoveKind = "live"
    name: str = ""
    memory_mb: int | None = None
    waits_for: tuple[Position, ...] | None = None  # None means the previous migration
    serves: tuple[str, ...] | None = None  # the hosts that this migration helps to empty
    relief: bool = False


def move_of(
    server: Server,
    source: str,
    destination: str,
    *,
    waits_for: tuple[int, ...] | None = None,
    serves: tuple[str, ...] = (),
    relief: bool = False,
) -> Move:
    return Move(
        server=server.id,
        source=source,
        destination=destination,
        kind=server.move_kind,
        name=server.name,
        memory_mb=server.memory_mb,
        waits_for=waits_for,
        serves=serves,
        relief=relief,
    )


def with_waits(moves: Iterable[Move]) -> list[Move]:
    """A migration waits for the earlier migrations that leave its destination."""
    from_host: dict[str, list[int]] = {}
    waiting = []
    for position, move in enumerate(moves):
        waiting.append(replace(move, waits_for=tuple(from_host.get(move.destination, ()))))
        from_host.setdefault(move.source, []).append(position)
    return waiting


class Gain(Struct, frozen=True, kw_only=True):
    also_move: tuple[str, ...]  # the option's whole new value
    hosts: int  # at most this many more hosts could be emptied


class Ending(Struct, frozen=True, kw_only=True):
    """Where the cloud ends up after as many cycles as it needs, if demand stays the same."""

    hosts_on: int
    hosts_on_now: int
    watts: float
    saving_watts: float
    migrations: int
    money_a_year: float | None = None


class Change(Struct, frozen=True, kw_only=True):
    """What other settings would add to the ending."""

    setting: str
    lines: tuple[str, ...]  # for the configuration file, with the names of their sections
    hosts: int  # fewer hosts on
    saving_watts: float
    money_a_year: float | None = None
    risk: str


class Blocker(Struct, frozen=True, kw_only=True):
    rule: str
    keeps: int  # the number of hosts for which this rule is the first reason
    costs: int  # without this rule alone, at most this many more hosts could be emptied
    example: str


class Plan(Struct, frozen=True, kw_only=True):
    version: int = VERSION
    cloud: CloudId | None = None
    # Only the objective `power` fills an empty host in order to empty other hosts.
    objective: Literal["hosts", "power"] = "hosts"
    migrations: tuple[Move, ...]
    released: tuple[str, ...]
    released_bound: int | None = None
    reachable_bound: int | None = None  # the same, over as many cycles as the budget needs
    # The fewest migrations that can empty as many hosts. Overload rebalancing is not counted.
    migrations_bound: int | None = None
    optimal: bool = False  # the plan meets `released_bound` and `migrations_bound`
    copied_gb: float | None = None
    disable: tuple[str, ...] | None = None  # None means the hosts in `released`
    stay_on: tuple[str, ...] = ()  # these disabled hosts save nothing: their own servers run
    wake: tuple[str, ...] = ()
    wake_reasons: dict[str, str] = {}  # for each host of `wake` that is not a replacement
    replacements: tuple[str, ...] = ()  # the hosts of `wake` that are only enabled to save power
    unfinished: tuple[str, ...] = ()  # a later plan migrates the rest of these hosts' servers
    hosts: int = 0
    servers: int = 0
    unmeasured_cpu: int = 0
    unmeasured_memory: int = 0
    saving_watts: float = 0
    watts_after: float | None = None
    watts_bound: float | None = None  # no plan, whatever its budget, leaves the cloud with less
    # The number of hosts whose figure is measured, configured, estimated or assumed.
    idle_watts_from: dict[str, int] = {}
    peak_watts_from: dict[str, int] = {}
    solver: str = ""
    seed: int = 0
    solver_seconds: float = 0
    blockers: tuple[Blocker, ...] = ()
    gains: tuple[Gain, ...] = ()
    ending: Ending | None = None
    changes: tuple[Change, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def to_disable(self) -> tuple[str, ...]:
        return self.released if self.disable is None else self.disable

    @property
    def emptied(self) -> set[str]:
        """The hosts in `released`, and the hosts that keep only servers that belong to them."""
        served = {host for move in self.migrations for host in move.serves or ()}
        return {*self.released, *served} - set(self.unfinished)

    @property
    def needed_wakes(self) -> dict[str, str]:
        """The hosts to enable even if the rest of the plan is not carried out, and why."""
        needed = (host for host in self.wake if host not in self.replacements)
        return {host: brief(self.wake_reasons.get(host, "")) or _NO_REASON for host in needed}

    @property
    def size(self) -> str:
        parts = [count(len(self.migrations), "migration")]
        for hosts, verb in ((self.to_disable, "disable"), (self.wake, "enable")):
            if hosts:
                parts.append(f"{count(len(hosts), 'host')} to {verb}")
        return ", ".join(parts)

    @property
    def is_empty(self) -> bool:
        return not (self.migrations or self.to_disable or self.wake)


def read_plan(path: str | Path) -> Plan:
    """Read a plan file, plain or gzip. Raises InputError."""
    return read_json(Path(path), Plan, WITH_COLD_MOVES)[0]
