"""Each server's CPU load by time of day, from the measurements of any source.

A server is expected to use what it used at the same hour on like days: workdays, or weekends.
Each sample is the highest load of a few minutes, so that short pauses do not hide a busy server.
"""

import io
import math
import threading
from contextlib import suppress
from datetime import datetime, tzinfo
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from adapters.snapshot import COMING_PERIODS, Snapshot
from adapters.state import save_cache

_FILE = "cpu-by-hour-v1.npz"
_HOURS = 15 * 24  # two of each day of the week, and today
_STEP_HOURS = 0.25
_FOR_SURGES = 0.02  # of the idle cores, because some server of a host is always unusually busy
_AGE_SECONDS = 300  # a measurement describes the minutes before it
_AROUND = range(-1, int(COMING_PERIODS[-1]) + 2)  # the hours that the coming periods lie between

Cores = NDArray[np.float32]


class DailyLoad:
    """If its file is lost, servers count with their high percentile until it has learned again."""

    def __init__(self, folder: Path | None, zone: tzinfo) -> None:
        self._file, self._zone, self._lock = folder and folder / _FILE, zone, threading.Lock()
        self._ids: list[str] = []
        self._hour = 0  # since the epoch; it is the last column of `_cores`
        self._cores: Cores = np.zeros((0, _HOURS), np.float32)  # each hour's mean; NaN is unknown
        self._samples: Cores = np.zeros(0, np.float32)  # in the last column
        self._usual: Cores | None = None  # for the hours `_AROUND` now
        with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile):
            self._load()

    def with_expected(self, snapshot: Snapshot, now: float) -> Snapshot:
        """Remember the snapshot's load, and add `cpu_expected` to each server with a history."""
        with self._lock:
            self._follow(snapshot, int((now - _AGE_SECONDS) // 3600))
            cores = np.full(len(self._ids), np.nan, np.float32)
            cores[: len(snapshot.servers)] = [s.cpu_highest for s in snapshot.servers]
            self._add(cores)
            self._save()
            usual = self._expected(now)[: len(snapshot.servers)]
        sizes = np.array([server.vcpus for server in snapshot.servers]).reshape(-1, 1)
        expected = usual + _FOR_SURGES * (sizes - usual).clip(0)
        servers = (
            server if math.isnan(sum(cores)) else replace(server, cpu_expected=tuple(cores))
            for server, cores in zip(snapshot.servers, expected.round(3).tolist(), strict=True)
        )
        return replace(snapshot, servers=tuple(servers))

    def _follow(self, snapshot: Snapshot, hour: int) -> None:
        """Let the table end with this hour, and begin with the servers of the snapshot."""
        if passed := hour - self._hour:
            columns = np.arange(_HOURS) + passed  # it is negative if the clock was set back
            is_kept = (columns >= 0) & (columns < _HOURS)
            self._cores = np.where(is_kept, self._cores[:, columns % _HOURS], np.float32("nan"))
            self._hour, self._samples, self._usual = hour, 0 * self._samples, None
        # A server that is missing keeps its row for a day, because its cell may be down.
        recent = np.flatnonzero(~np.isnan(self._cores[:, -24:]).all(axis=1)).tolist()
        present = (server.id for server in snapshot.servers)
        if (
            ids := list(dict.fromkeys([*present, *(self._ids[row] for row in recent)]))
        ) != self._ids:
            row_of = {id_: row for row, id_ in enumerate(self._ids)}
            rows = [row_of.get(id_, -1) for id_ in ids]  # -1 is the empty row that is added here
            self._cores = np.pad(self._cores, ((0, 1), (0, 0)), constant_values=np.nan)[rows]
            self._ids, self._samples, self._usual = ids, np.pad(self._samples, (0, 1))[rows], None

    def _add(self, cores: Cores) -> None:
        known = ~np.isnan(cores)
        total = np.nan_to_num(self._cores[known, -1]) * self._samples[known] + cores[known]
        self._samples[known] += 1
        self._cores[known, -1] = total / self._samples[known]

    def _expected(self, now: float) -> NDArray[np.float64]:
        """An hour's mean belongs to its middle, and the load changes evenly in between."""
        if self._usual is None:
            kinds = [self._kind(self._hour + ago) for ago in range(1 - _HOURS, 0)]
            like = (self._kind(self._hour + ahead) for ahead in _AROUND)
            columns = ([n for n, other in enumerate(kinds) if other == kind] for kind in like)
            self._usual = np.column_stack([_median(self._cores[:, each]) for each in columns])
        ahead = np.arange(0, COMING_PERIODS[-1] + _STEP_HOURS, _STEP_HOURS)
        whole, part = np.divmod(ahead + now / 3600 - self._hour - 0.5 - _AROUND[0], 1)
        before = whole.astype(np.int64)
        cores = self._usual[:, before] * (1 - part) + self._usual[:, before + 1] * part
        periods = zip((0, *COMING_PERIODS), COMING_PERIODS, strict=False)
        return np.column_stack([cores[:, (a <= ahead) & (ahead <= b)].max(1) for a, b in periods])

    def _kind(self, hour: int) -> tuple[int, bool]:
        local = datetime.fromtimestamp(hour * 3600, self._zone)
        return local.hour, local.isoweekday() > 5

    def _load(self) -> None:
        if self._file:
            with np.load(io.BytesIO(self._file.read_bytes())) as saved:
                ids, hour, cores, samples = (saved[k] for k in ("ids", "hour", "cores", "samples"))
            if cores.shape == (len(ids), _HOURS) and samples.shape == ids.shape:
                self._ids, self._hour = ids.tolist(), int(hour)
                self._cores, self._samples = cores.astype(np.float32), samples

    def _save(self) -> None:
        if self._file:
            content, cores = io.BytesIO(), self._cores.astype(np.float16)
            np.savez(content, ids=self._ids, hour=self._hour, cores=cores, samples=self._samples)
            save_cache(self._file, content.getvalue())


def _median(days: Cores) -> Cores:
    """Of each row, rounded up. NaN with fewer than two days, because one day is no pattern."""
    known = (~np.isnan(days)).sum(axis=1)
    ranked = np.sort(days, axis=1)  # unknown days come last
    return np.where(known > 1, ranked[np.arange(len(days)), known // 2], np.nan)
