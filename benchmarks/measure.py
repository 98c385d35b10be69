"""What the benchmarks share: timing a whole process, and printing a table."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
BENCHMARK_CONF = ROOT / "etc" / "benchmark.conf"
WATCHER = (ROOT / ".lab/watcher/bin/python", ROOT / "benchmarks/watcher_plan.py")
MOACS = (sys.executable, "-m", "moacs_operator")
# A process's peak memory starts at its parent's size, so a small process starts it.
_TIMER = """
import os, subprocess, sys, threading, time
began, process = time.perf_counter(), subprocess.Popen(sys.argv[3:])
(timer := threading.Timer(float(sys.argv[2]), process.kill)).start()
_, process.returncode, usage = os.wait4(process.pid, 0)
timer.cancel()
print(time.perf_counter() - began, usage.ru_maxrss, file=open(sys.argv[1], "w"), flush=True)
sys.exit(bool(process.returncode))
"""

Rows = Iterator[tuple[str, str]]


@dataclass(frozen=True)
class Run:
    succeeded: bool
    output: bytes
    log: bytes
    seconds: float
    peak_mib: int


def run(
    command: Sequence[object], timeout: float = 3600, env: Mapping[str, str] = {}, cwd: Path = ROOT
) -> Run:
    with tempfile.NamedTemporaryFile("r") as cost:
        done = subprocess.run(
            [sys.executable, "-c", _TIMER, *map(str, (cost.name, timeout, *command))],
            capture_output=True,
            env={**os.environ, **env},
            cwd=cwd,
            check=False,
        )
        seconds, peak_kib = cost.read().split()
    return Run(not done.returncode, done.stdout, done.stderr, float(seconds), int(peak_kib) >> 10)


def verdict(judge: Path | None, snapshot: Path, plan: bytes) -> str:
    """What an independent script says of a plan. It runs as JUDGE SNAPSHOT -."""
    if not judge:
        return "-"
    command = [sys.executable, str(judge), str(snapshot), "-"]
    done = subprocess.run(command, input=plan, capture_output=True, check=False)
    return "UNSAFE" if done.returncode else "safe"


def snapshots(folder: Path) -> dict[str, Path]:
    """By name. A `reference.json` beside them is no snapshot."""
    paths = sorted(folder.resolve().glob("*.json*"))
    found = {path.name.split(".json")[0]: path for path in paths if path.name != "reference.json"}
    return found or sys.exit(f"{folder} has no *.json or *.json.gz snapshots.")


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row as soon as it is known."""
    print("\n|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def result_path(name: str) -> Path:
    RESULTS.mkdir(exist_ok=True)
    print(f"\nWriting {RESULTS / name}", file=sys.stderr)
    return RESULTS / name
