"""`moacs plan` as a whole process: beside OpenStack Watcher, and just after an install."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median

from msgspec.structs import replace

from adapters.fake.sample import sample_cloud
from adapters.files import to_json
from benchmarks.measure import BENCHMARK_CONF, MOACS, ROOT, WATCHER, Rows, Run, run, snapshots

BESIDE_WATCHER = "Cloud", "Planner", "Seconds", "Peak MiB", "Times Watcher's speed", "Target"
AFTER_AN_INSTALL = "Install", "pip s", "First plan s", "Second plan s", "Peak MiB", "Target"

_OBJECTIVES = "hosts", "power"
_ROUNDS, _RUNS_IN_A_ROUND = 3, 3
# By name: the size of a generated cloud in its place, the least speed, and the most MiB.
_CLOUDS = {"paper-s1": ((100, 1000), 0, 90), "scale-10000-pods": ((10_000, 127_357), 10, 260)}
_NOT_SOURCE = shutil.ignore_patterns(".*", "kernels-*", "mutants", "results")
_MOST_FOR_THE_FIRST = 2  # times the second plan


def beside_watcher(clusters: Path | None) -> Iterator[Sequence[object]]:
    """The planners take turns, because the speed of a shared machine changes by the minute."""
    with tempfile.TemporaryDirectory() as folder:
        for name, (size, least_speed, most_mib) in _CLOUDS.items():
            path, label = Path(folder, "cloud.json"), f"{size[0]:,} generated hosts"
            if clusters:
                path, label = snapshots(clusters)[name], f"`{name}`"
            else:
                _write_cloud(path, *size)
            watcher, ours = list[Run](), {objective: list[Run]() for objective in _OBJECTIVES}
            for _ in range(_ROUNDS):
                watcher.append(_succeeded([*WATCHER, path]))
                for objective in _OBJECTIVES * _RUNS_IN_A_ROUND:
                    ours[objective].append(_succeeded([*MOACS, *_plan(path, objective)]))
            its_seconds, its_mib = _cost(watcher)
            yield label, "Watcher", f"{its_seconds:.2f}", its_mib, "", ""
            for objective, runs in ours.items():
                seconds, mib = _cost(runs)
                speed = its_seconds / seconds
                target = f"{least_speed} times, and " * bool(least_speed) + f"under {most_mib} MiB"
                is_met = speed >= least_speed and mib < most_mib
                target = _judged(target, is_met=is_met) if clusters else ""
                yield label, f"moacs, `{objective}`", f"{seconds:.2f}", mib, f"{speed:.1f}", target


def after_an_install() -> Iterator[Sequence[object]]:
    """Each install has a new environment and an empty cache. The cloud has 100 hosts."""
    for label, variables, is_stripped in (
        ("With a C compiler", {}, False),
        ("Without a C compiler", {"CC": "false"}, False),
        ("With no machine code for this processor", {}, True),
    ):
        with tempfile.TemporaryDirectory() as name:
            folder, env = Path(name), {"XDG_CACHE_HOME": name, **variables}
            _write_cloud(cloud := folder / "cloud.json", 100, 1000)
            shutil.copytree(ROOT, folder / "source", ignore=_NOT_SOURCE)
            _succeeded([sys.executable, "-m", "venv", "venv"], folder)
            pip = _succeeded(["venv/bin/pip", "install", "./source"], folder, variables)
            for file in folder.glob("venv/lib/*/*/solver/native/kernels-*") if is_stripped else ():
                file.unlink()
            command = ["venv/bin/moacs", *_plan(cloud, "power")]
            first, second = (_succeeded(command, folder, env) for _ in range(2))
        is_met = first.seconds <= _MOST_FOR_THE_FIRST * second.seconds
        target = "" if is_stripped else _judged("At most twice the second", is_met=is_met)
        seconds = f"{pip.seconds:.0f}", f"{first.seconds:.2f}", f"{second.seconds:.2f}"
        yield label, *seconds, second.peak_mib, target


def with_measured_load() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        _write_cloud(cloud := Path(folder, "cloud.json"), 10_000, 127_357)
        seconds, mib = _cost([_succeeded([*MOACS, *_plan(cloud, "power")]) for _ in range(3)])
    yield "A plan for 10,000 generated hosts with measured load", f"{seconds:.1f} s and {mib} MiB"


def _write_cloud(path: Path, hosts: int, servers: int) -> None:
    """About half full. Its servers have a measured load, and one is locked."""
    cloud = sample_cloud(hosts, servers, 50)
    larger = (replace(host, vcpus=64, memory_mb=2 * host.memory_mb) for host in cloud.hosts)
    path.write_text(to_json(replace(cloud, hosts=tuple(larger))))


def _plan(snapshot: Path, objective: str) -> list[object]:
    flags = ["--config-file", BENCHMARK_CONF, "--objective", objective, "-f", "json"]
    return ["plan", "--snapshot", snapshot, *flags]


def _succeeded(command: Sequence[object], folder: Path = ROOT, env: Mapping[str, str] = {}) -> Run:
    done = run(command, env=env, cwd=folder)
    return done if done.succeeded else sys.exit(done.log.decode())


def _cost(runs: list[Run]) -> tuple[float, int]:
    return median(done.seconds for done in runs), max(done.peak_mib for done in runs)


def _judged(target: str, *, is_met: bool) -> str:
    return f"{target}: {'met' if is_met else 'MISSED'}"
