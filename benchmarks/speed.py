"""What each piece of work costs on a large cloud: in time, memory, calls and bytes."""

import argparse
import shutil
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from adapters.clock import SystemClock
from adapters.fake.cloud import FakeCloud
from adapters.fake.sample import sample_cloud
from adapters.fake.server import FakeServer
from adapters.files import to_json
from adapters.openstack.reader import OpenStackReader
from adapters.usage.prometheus import parts_for
from benchmarks import api_cost
from benchmarks.growth import growth
from benchmarks.measure import (
    BENCHMARK_CONF,
    MOACS,
    ROOT,
    WATCHER,
    Rows,
    run,
    snapshots,
    table,
)
from benchmarks.paper import HIGH, generate
from moacs_operator.runtime import logs
from solver import solve, warm_up


def starting() -> Rows:
    yield "`moacs --help`", f"{median(run([*MOACS, '--help']).seconds for _ in range(9)):.2f} s"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(ROOT / "solver", folder / "solver", ignore=lambda *_: ["__pycache__"])
        (folder / "solver" / "__pycache__").touch()  # so that not even root can cache there
        (folder / "cloud.json").write_text(to_json(sample_cloud()))
        for which in ("First", "Second"):
            command = [*MOACS, "plan", "--snapshot", "cloud.json"]
            done = run(command, env={"XDG_CACHE_HOME": name}, cwd=folder)
            if not done.succeeded:
                sys.exit(done.log.decode())
            said = "says that it compiles" if b"Compiling" in done.log else "uses the cache"
            yield f"{which} `moacs plan` from a read-only install", f"{done.seconds:.1f} s; {said}"


def scaling() -> Rows:
    warm_up()
    for neighborhoods in (20, 200):
        problem = generate(25 * neighborhoods, 125 * neighborhoods, HIGH, HIGH, 0, 25)
        began = time.perf_counter()
        solve(problem)
        yield f"Solving {neighborhoods} neighborhoods of 25", f"{time.perf_counter() - began:.1f} s"


def reading() -> Rows:
    with FakeServer(FakeCloud(sample_cloud(1000, 20_000, 40), SystemClock())) as server:
        server.latency_seconds, began = 0.02, time.perf_counter()
        cloud = OpenStackReader(server.api()).snapshot()
        yield (
            f"Reading {len(cloud.hosts):,} hosts and {len(cloud.servers):,} servers, 20 ms a call",
            f"{time.perf_counter() - began:.1f} s; {len(server.calls):,} calls",
        )


def prometheus() -> Rows:
    parts = parts_for(100_000, 86_400)
    yield (
        "Prometheus on 100,000 servers, by calculation",
        f"{parts} parts of {100_000 // parts:,} servers for each query",
    )


def whole_plans(clusters: Path | None) -> Rows:
    """The middle of three runs, and one of Watcher. With no folder, on made-up clouds."""
    with tempfile.TemporaryDirectory() as folder:
        for name, size in ("paper-s1", (100, 1000)), ("scale-10000-pods", (10_000, 127_357)):
            path, label = Path(folder, "cloud.json"), f"a made-up cloud of {size[0]:,} hosts"
            if clusters:
                path, label = snapshots(clusters)[name], f"`{name}`"
            else:
                path.write_text(to_json(sample_cloud(*size, 50)))
            command = [*MOACS, "plan", "--snapshot", path, "--config-file", BENCHMARK_CONF]
            runs = [run([*command, "-f", "json"]) for _ in range(3)]
            ours, theirs = sorted(runs, key=lambda done: done.seconds)[1], run([*WATCHER, path])
            if failed := [done for done in (*runs, theirs) if not done.succeeded]:
                sys.exit(failed[0].log.decode())
            yield (
                f"The whole process on {label}",
                f"{ours.seconds:.1f} s and {ours.peak_mib} MiB; "
                f"Watcher {theirs.seconds:.1f} s and {theirs.peak_mib} MiB",
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", type=Path, help="a folder with paper-s1 and scale-10000-pods")
    args = parser.parse_args()
    logs.silence()
    parts = (
        scaling(),
        api_cost.api(),
        api_cost.first_plan(),
        api_cost.diagnostics(),
        prometheus(),
        growth(),
        whole_plans(args.clusters),
        reading(),
        starting(),
    )
    table(["What", "Measured"], (row for part in parts for row in part))


if __name__ == "__main__":
    main()
