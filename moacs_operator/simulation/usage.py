"""A trace as a source of measured use. It shows only samples that have ended."""

import numpy as np

from adapters.snapshot import Snapshot, Use
from adapters.usage import Context, Usage, UsageSource
from moacs_operator.simulation.workload import Floats, Ints, Workload


def filled(series: Floats) -> Floats:
    """A missing sample repeats the previous sample. If there is none, use the full flavor size."""
    newest = np.maximum.accumulate(
        np.where(np.isnan(series), 0, np.arange(series.shape[1])), axis=1
    )
    return np.nan_to_num(np.take_along_axis(series, newest, axis=1), nan=1.0)


class TraceUsage(UsageSource):
    def __init__(self, context: Context, workload: Workload, start: float, source: str) -> None:
        super().__init__(context)
        self._workload, self._start = workload, start
        self._cpu = None if source == "none" else workload.cpu
        self._memory = None if source in ("none", "diagnostics") else workload.memory

    def measure(self, snapshot: Snapshot) -> Usage:
        if self._cpu is None and self._memory is None:
            return Usage()
        rows = np.array([int(server.id) for server in snapshot.servers], np.int64)
        cpu = self._summaries(self._cpu, rows, self._workload.vcpus)
        memory = self._summaries(self._memory, rows, self._workload.memory_mb)
        return Usage(
            servers={
                server.id: Use(
                    cpu_used=c[0],
                    cpu_sustained=c[1],
                    memory_used_mb=m[0],
                    memory_sustained_mb=m[1],
                    cpu_highest=c[2] if self.context.needs_highest else None,
                )
                for server, c, m in zip(snapshot.servers, cpu, memory, strict=True)
            }
        )

    def _summaries(self, series: Floats | None, rows: Ints, sizes: Ints) -> list[list[float]]:
        """Each server's percentile, and its lowest and highest recent use. NaN means unknown."""
        context, step = self.context, self._workload.step
        end = int((context.clock.now() - self._start) // step)
        unknown = [[np.nan] * 3] * len(rows)
        if series is None or not end:
            return unknown
        start = max(0, end - max(1, round(context.window_seconds / step)))
        born = np.arange(start, end) * step >= self._workload.arrives[rows, None]
        window = np.where(born, series[self._workload.samples_of(rows), start:end], np.nan)
        valid = ~np.isnan(window)
        rank = np.ceil(valid.sum(axis=1) * context.percentile / 100).astype(np.int64) - 1
        high = np.sort(window, axis=1)[np.arange(len(rows)), rank]  # NaN sorts last
        high[~valid[:, -max(1, round(context.max_age_seconds / step)) :].any(axis=1)] = np.nan
        recent = window[:, -max(1, round(context.sustained_seconds / step)) :]
        shares = np.column_stack([high, recent.min(axis=1), recent.max(axis=1)])
        found: list[list[float]] = (shares * sizes[rows, None]).tolist()
        return found
