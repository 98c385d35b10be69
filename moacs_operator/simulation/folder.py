"""A trace as a folder with one file for each server, as Bitbrains and PlanetLab have it."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adapters.errors import InputError, brief
from adapters.files import read_text
from adapters.table import Table
from moacs_operator.simulation.workload import DAY, LONGEST_DAYS, MOST_SAMPLES, Floats, Workload

_TIME, _CORES, _CPU = "timestamp_[ms]", "cpu_cores", "cpu_usage_[%]"
_SIZE, _MEMORY = "memory_capacity_provisioned_[kb]", "memory_usage_[kb]"
_PLANETLAB_SIZE = 1, 2048  # vCPUs and MiB, which its files do not give
_HEADER_CHARS = 10_000  # Bitbrains' header is within these, even below a title
_MOST_FILES = 100_000


@dataclass(frozen=True)
class _Samples:
    vcpus: int
    memory_mb: int
    times: Floats | None  # none if they follow one another from the start
    cpu: Floats
    memory: Floats | None = None


def read_folder(folder: Path, step: float) -> Workload:
    files = sorted(
        p for p in folder.iterdir() if p.is_file() and not p.name.startswith((".", "~$"))
    )
    files = [
        path
        for path in files
        if not re.match(r"(?i)readme|licen[cs]e|thumbs\.db|desktop\.ini", path.name)
    ]
    if not 0 < len(files) <= _MOST_FILES:
        raise InputError(
            f"{folder}: the directory must contain 1 to {_MOST_FILES:,} files, one for each server."
        )
    servers, total = [], 0
    for path in files:
        if samples := _read_file(path):
            servers.append(samples)
            _limit(folder, total := total + len(samples.cpu))
    if not servers:
        raise InputError(
            f"{folder}: no server in this directory has a size above 0. Check the files."
        )
    start = min((float(s.times.min()) for s in servers if s.times is not None), default=0)
    places = [
        np.arange(len(s.cpu))
        if s.times is None
        else np.round((s.times - start) / step).astype(np.int64)
        for s in servers
    ]
    count = max(int(place.max()) for place in places) + 1
    if count * step > LONGEST_DAYS * DAY:
        raise InputError(
            f"{folder}: the trace covers more than {LONGEST_DAYS} days. Check its timestamps, or "
            "shorten it."
        )
    _limit(folder, count * len(servers))
    cpu, memory = np.full((2, len(servers), count), np.nan)
    for row, (server, place) in enumerate(zip(servers, places, strict=True)):
        cpu[row, place], memory[row, place] = (
            server.cpu,
            np.nan if server.memory is None else server.memory,
        )
    return Workload(
        seconds=count * step,
        vcpus=np.array([server.vcpus for server in servers]),
        memory_mb=np.array([server.memory_mb for server in servers]),
        arrives=np.array([place.min() * step if place.min() > 1 else -np.inf for place in places]),
        leaves=np.array([(p.max() + 1) * step if p.max() < count - 2 else np.inf for p in places]),
        step=step,
        cpu=cpu,
        memory=memory,
        shift=start,
    )


def _limit(folder: Path, samples: int) -> None:
    if samples > MOST_SAMPLES:
        raise InputError(
            f"{folder}: the trace is over the limit of {MOST_SAMPLES:,} samples. Use only part of "
            "it."
        )


def _read_file(path: Path) -> _Samples | None:
    text = read_text(path)
    lines = {} if re.search(r"(?i)timestamp|cpu.?cores", text[:_HEADER_CHARS]) else _lines(text)
    if not lines:
        return _read_bitbrains(Table(path, {_TIME, _CORES, _CPU, _SIZE, _MEMORY}))
    cpu = np.array([_percentage(path, number, line) for number, line in lines.items()])
    if all("," in line for line in lines.values()):
        number, line = next(iter(lines.items()))
        raise InputError(
            f"{path}, line {number}: {brief(line, 40)!r} could be one number or two numbers. Write "
            "one CPU percentage on each line, with a point as the decimal mark."
        )
    return _Samples(*_PLANETLAB_SIZE, None, cpu / 100)


def _lines(text: str) -> dict[int, str]:
    """The lines by number, without the quotes and the empty cells that a spreadsheet adds."""
    cells = (line.strip().rstrip(",;") for line in text.split("\n"))
    return {number: cell.strip('"') for number, cell in enumerate(cells, 1) if cell}


def _percentage(path: Path, number: int, line: str) -> float:
    """Refuses a line with two numbers, which could be CPU and memory, or time and CPU."""
    with suppress(ValueError):
        if 0 <= (value := float(line.replace(",", "."))) <= 1000:
            return value
    raise InputError(
        f"{path}: each line must be one CPU percentage, but line {number} is {brief(line, 40)!r}. "
        "Keep only the CPU column, or use another format from docs/formats.md."
    )


def _read_bitbrains(table: Table) -> _Samples | None:
    """None for a server that never ran. Its times are in seconds, whatever the header says."""
    columns = (_TIME, _CORES, _CPU, _SIZE, _MEMORY)
    rows = np.array(
        [[row.number(name, 10**14, small=True) for name in columns] for row in table.rows()]
    )
    rows = rows[~np.isnan(rows[:, 0]) & (rows[:, 1] > 0) & (rows[:, 3] > 0)] if len(rows) else rows
    if not len(rows):
        return None
    times, cores, cpu, size, memory = rows.T
    if cores.max() > 10**4 or size.max() > 10**11:
        raise InputError(
            f"{table.path}: the server in this file is larger than any host. Check the columns."
        )
    return _Samples(
        int(np.ceil(cores.max())),
        int(np.ceil(size.max() / 1024)),
        times / 1000 if times.max() > 10**11 else times,
        (cpu / 100 * cores / cores.max()).clip(0, 10),
        (memory / size.max()).clip(0, 10),
    )
