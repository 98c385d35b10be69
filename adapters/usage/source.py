"""What a source of measured use is given, and what it gives back."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from msgspec.structs import replace

from adapters.clock import Clock
from adapters.cloud import Reader
from adapters.snapshot import Host, Server, Snapshot, Use

Measured = TypeVar("Measured", Host, Server)


@dataclass(frozen=True, kw_only=True)
class Context:
    reader: Reader
    clock: Clock
    percentile: float
    window_seconds: float
    sustained_seconds: float
    max_age_seconds: float
    """A server with no sample this recent counts as not measured."""
    state_directory: Path | None = None
    options: Mapping[str, str] = field(default_factory=dict)
    """The [usage_options] section of the configuration, for sources of other packages."""
    keep_going: Callable[[], bool] = lambda: True
    """Call it during long work: it feeds the watchdog, and is False when it is time to stop."""
    needs_highest: bool = False
    """Whether to give `cpu_highest`. Without it, `[load] by_time_of_day` learns nothing."""


@dataclass(frozen=True, kw_only=True)
class Usage:
    servers: Mapping[str, Use] = field(default_factory=dict)  # by id
    hosts: Mapping[str, Use] = field(default_factory=dict)  # by name
    notes: tuple[str, ...] = ()


class UsageSource:
    """Measures nothing, so every server counts with its full flavor size. Subclass it."""

    def __init__(self, context: Context) -> None:
        self.context = context

    def measure(self, snapshot: Snapshot) -> Usage:
        """Called once a cycle. Leave out what is missing or stale."""
        return Usage()

    def sample(self, snapshot: Snapshot) -> None:
        """Called by the daemon every few minutes, for a source that keeps its own history."""


def with_usage(snapshot: Snapshot, usage: Usage) -> Snapshot:
    return replace(
        snapshot,
        hosts=tuple(_measured(host, usage.hosts.get(host.name)) for host in snapshot.hosts),
        servers=tuple(_measured(s, usage.servers.get(s.id)) for s in snapshot.servers),
        notes=snapshot.notes + usage.notes,
    )


def _measured(item: Measured, use: Use | None) -> Measured:
    if use is None:
        return item
    return replace(item, **{name: _sane(getattr(use, name)) for name in Use.__struct_fields__})


def _sane(value: float | None) -> float | None:
    return (
        round(value, 3) if value is not None and math.isfinite(value) and 0 <= value < 1e9 else None
    )
