"""Read a trace of use or of arrivals. docs/formats.md describes both."""

import math
import re
from pathlib import Path

import numpy as np

from adapters.errors import InputError, brief, nearest
from adapters.files import within_memory
from adapters.table import Table
from moacs_operator.simulation.folder import read_folder
from moacs_operator.simulation.workload import DAY, LONGEST_DAYS, MOST_SAMPLES, Floats, Workload

MOST_ROWS = 1_000_000
_METRICS = {"cpu": "cpu", "mem": "mem", "memory": "mem"}
_LIFE = ("life_min_s", "life_max_s")


def read_trace(path: Path, step: float) -> Workload:
    with within_memory(path):
        if not path.is_dir():
            return _read(Table(path, {"vcpus", "memory_mb"}), step)
        return read_folder(path, step)


def _read(table: Table, step: float) -> Workload:
    path = table.path
    if "arrival_s" in table.columns:
        workload = _arrivals(table)
    elif {"vm", "metric", "t0"} <= table.columns.keys():
        workload = _use(table, step)
    else:
        raise InputError(
            f"{path}: a trace needs the column arrival_s, or the columns vm, metric and t0. See "
            "docs/formats.md."
        )
    if workload.seconds > LONGEST_DAYS * DAY:
        raise InputError(
            f"{path}: the trace covers more than {LONGEST_DAYS} days. Check its time unit, or "
            "shorten it."
        )
    return workload


def _require_rows(table: Table, count: int) -> None:
    if not count:
        raise InputError(f"{table.path}: the file has a header but no rows. Export it again.")


def _arrivals(table: Table) -> Workload:
    for name in _LIFE:
        if name not in table.columns:
            like = nearest(name, table.columns.keys() - _LIFE, 0.8)
            cure = (
                f"Rename {like!r}."
                if like
                else "Add it. An empty cell means that the server still exists at the end of the "
                "trace."
            )
            raise InputError(f"{table.path}: the column {name} is missing. {cure}")
    table.limit_rows(MOST_ROWS)
    rows = []
    for row in table.rows():
        arrives, shortest, longest = (row.number(name, 10**11) for name in ("arrival_s", *_LIFE))
        if math.isnan(arrives):
            row.fail("arrival_s is empty. Fill it in, or remove the row.")
        if shortest > longest or math.isnan(shortest) != math.isnan(longest):
            row.fail("life_min_s and life_max_s must be a range, or both be empty.")
        rows.append((arrives, row.size("vcpus"), row.size("memory_mb"), shortest, longest))
    _require_rows(table, len(rows))
    # Sorted by every column, so that the order of the rows does not change the random lifetimes.
    ordered = np.array(rows)
    arrives, vcpus, memory, shortest, longest = ordered[np.lexsort(ordered.T[::-1])].T
    # An empty cloud before the first arrival would count as a saving.
    shift, arrives = float(arrives[0]), arrives - arrives[0]
    life = shortest + np.random.default_rng(0).random(len(rows)) * (longest - shortest)
    return Workload(
        seconds=float(arrives[-1]) + 300,
        vcpus=vcpus.astype(np.int64),
        memory_mb=memory.astype(np.int64),
        arrives=arrives,
        leaves=np.where(np.isnan(life), np.inf, arrives + np.maximum(life, 1)),
        shift=shift,
    )


def _use(table: Table, step: float) -> Workload:
    count = sum(bool(re.fullmatch(r"t\d+", name)) for name in table.columns)
    samples = [f"t{number}" for number in range(count)]
    if gap := next((name for name in samples if name not in table.columns), None):
        raise InputError(
            f"{table.path}: the column {gap} is missing. Name the sample columns t0, t1, t2 and so "
            "on."
        )
    table.limit_rows(min(MOST_ROWS, MOST_SAMPLES // count))
    sizes: dict[str, tuple[int, int]] = {}
    series: dict[tuple[str, str], Floats] = {}
    for row in table.rows():
        name, metric = row.text("vm"), _METRICS.get(row.text("metric").lower())
        size = row.size("vcpus"), row.size("memory_mb")
        if not name or not metric:
            row.fail("each row needs a name in the column vm, and cpu or mem in the column metric.")
        if len(row.cells) < table.width:
            row.fail(
                "this row has fewer cells than the header. If the file is incomplete, export it "
                "again."
            )
        if (name, metric) in series or sizes.setdefault(name, size) != size:
            row.fail(
                f"vm {name} already has a {metric} row, or has a different size in another row. "
                "Keep only one of these rows."
            )
        series[name, metric] = np.array([row.number(t, 1000, small=True) for t in samples]) / 100
    _require_rows(table, len(sizes))
    if alone := [name for name in sizes if (name, "cpu") not in series]:
        raise InputError(
            f"{table.path}: vm {brief(alone[0], 60)!r} has no cpu row. Add the row, or check the "
            "name."
        )
    names, missing = sorted(sizes), np.full(count, np.nan)
    cpu, memory = (np.array([series.get((n, m), missing) for n in names]) for m in ("cpu", "mem"))
    return Workload(
        seconds=count * step,
        vcpus=np.array([sizes[name][0] for name in names]),
        memory_mb=np.array([sizes[name][1] for name in names]),
        arrives=np.full(len(names), -np.inf),
        leaves=np.full(len(names), np.inf),
        step=step,
        cpu=cpu,
        memory=memory,
    )
