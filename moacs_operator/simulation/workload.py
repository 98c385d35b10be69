"""Servers that come and go, and how busy they are."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adapters.errors import InputError
from adapters.snapshot import Server, Snapshot

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

DAY = 86_400
A_MONDAY = 1_799_625_600.0  # at 00:00 UTC
LONGEST_DAYS, MOST_SAMPLES = 366, 50_000_000


@dataclass(frozen=True, kw_only=True)
class Workload:
    seconds: float
    vcpus: Ints
    memory_mb: Ints
    arrives: Floats  # -inf for a server that is there from the start
    leaves: Floats
    step: float = 300
    cpu: Floats | None = None  # [server, sample], as a share of its size; NaN is missing
    memory: Floats | None = None
    shift: float = 0  # the seconds that were subtracted from the trace's times
    notes: tuple[str, ...] = ()
    start: float = A_MONDAY  # the date of hour 0, for maintenance windows and weekends
    # For a replay: by row, the real server with the host that it had. It may go to any host that
    # has the same name in `alike`.
    originals: Mapping[int, Server] = field(default_factory=dict)
    alike: Mapping[str, str] = field(default_factory=dict)

    def samples_of(self, rows: Ints) -> Ints:
        """The rows of these servers in `cpu` and `memory`. Extra servers share the last row."""
        return rows if self.cpu is None else np.minimum(rows, len(self.cpu) - 1)

    def remarks(self) -> list[str]:
        """What the result must say about how its input was used."""
        if not self.shift:
            return list(self.notes)
        shifted = (
            f"Hour 0 is the first timestamp in the trace: {self.shift:.15g} s were subtracted from "
            "all its timestamps."
        )
        return [shifted, *self.notes]


def daily_pattern(days: int = 3) -> Workload:
    """A steady fleet that is busier by day, and short-lived servers in working hours."""
    rng, steady, visitors = np.random.default_rng(0), 200, 250 * days
    count = steady + visitors
    hours = rng.normal(12, 2.5, visitors).clip(0, 23) + 24 * rng.integers(days, size=visitors)
    arrives = np.concatenate([np.full(steady, -np.inf), hours * 3600])
    leaves = np.concatenate([np.full(steady, np.inf), (hours + rng.uniform(1, 8, visitors)) * 3600])
    cpu = rng.uniform(0.1, 0.5, (count, 1)) * _by_time_of_day(days * 288, 300)
    vcpus = rng.choice([1, 2, 4, 8], count, p=[0.25, 0.35, 0.25, 0.15])
    return Workload(
        seconds=days * DAY,
        vcpus=vcpus,
        memory_mb=vcpus * 4096,
        arrives=arrives,
        leaves=leaves,
        cpu=(cpu * rng.lognormal(0, 0.2, cpu.shape)).clip(0, 1),
    )


def starting_from(snapshot: Snapshot, trace: Workload | None) -> Workload:
    """The snapshot's servers are the first rows, and are never deleted.

    A trace of arrivals adds its servers to them. A trace of use gives them its rows, in rotation.
    Without a trace of use, their measured CPU is the peak of each day.
    """
    servers, count = snapshot.servers, len(snapshot.servers)
    new = None
    if trace and trace.cpu is None:
        trace = new = _at_its_own_times(trace)
    seconds, step = (trace.seconds, trace.step) if trace else (3 * DAY, 300)
    if new:  # a daily curve loses little by longer samples
        step *= math.ceil((count + 1) * math.ceil(seconds / step) / MOST_SAMPLES)
    samples = math.ceil(seconds / step)
    if not snapshot.hosts or (not new and count * samples > MOST_SAMPLES):
        raise InputError(
            f"The snapshot must have at least one host, and at most {MOST_SAMPLES // samples:,} "
            "servers."
        )
    used = np.array([(s.cpu_used, s.memory_used_mb) for s in servers], np.float64).reshape(-1, 2)
    sizes = np.array([(max(s.vcpus, 1), max(s.memory_mb, 1)) for s in servers]).reshape(-1, 2)
    shares = used / sizes
    cpu = memory = None
    notes = []
    if trace and trace.cpu is not None:
        turn = np.arange(count) % len(trace.cpu)
        cpu = trace.cpu[turn]
        memory = np.full(cpu.shape, np.nan) if trace.memory is None else trace.memory[turn]
        missing = np.isnan(memory).all(axis=1)
        memory[missing] = shares[missing, 1:]
        notes.append(
            "Each server of the snapshot takes its use from a server of the trace, in rotation. If "
            "the trace has no memory data for it, the server keeps its measured memory use."
        )
    elif not new or not np.isnan(shares).all():
        if new:
            shares = np.vstack([shares, [np.nan, np.nan]])  # one row for all that arrive
            notes.append(
                "The snapshot's servers keep their measured use. The trace's servers have no "
                "measured use, so each counts with its full flavor size."
            )
        cpu, memory = (
            shares[:, :1] * _by_time_of_day(samples, step),
            shares[:, 1:] * np.ones(samples),
        )

    def column(own: ArrayLike, name: str) -> Any:
        return np.concatenate([own, getattr(new, name)]) if new else np.asarray(own)

    return Workload(
        seconds=seconds,
        vcpus=column([server.vcpus for server in servers], "vcpus").astype(np.int64),
        memory_mb=column([server.memory_mb for server in servers], "memory_mb").astype(np.int64),
        arrives=column(np.full(count, -np.inf), "arrives"),
        leaves=column(np.full(count, np.inf), "leaves"),
        step=step,
        cpu=cpu,
        memory=memory,
        shift=trace.shift if trace else 0,
        notes=tuple(notes),
    )


def _at_its_own_times(trace: Workload) -> Workload:
    """Restore the trace's own times, unless they are dates, such as Unix timestamps."""
    if trace.shift + trace.seconds > LONGEST_DAYS * DAY:
        return trace
    return replace(
        trace,
        seconds=trace.seconds + trace.shift,
        arrives=trace.arrives + trace.shift,
        leaves=trace.leaves + trace.shift,
        shift=0,
    )


def _by_time_of_day(samples: int, step: float) -> Floats:
    daylight: Floats = (1 - np.cos(2 * np.pi * (np.arange(samples) / (DAY / step) - 1 / 12))) / 2
    return 0.3 + 0.7 * daylight
