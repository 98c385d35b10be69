"""What each piece of work costs on a large cloud: in time, memory, calls and bytes."""

import argparse
import time
from pathlib import Path
from statistics import median

from adapters.clock import SystemClock
from adapters.fake.cloud import FakeCloud
from adapters.fake.sample import sample_cloud
from adapters.fake.server import FakeServer
from adapters.openstack.reader import OpenStackReader
from adapters.usage.prometheus import parts_for
from benchmarks import api_cost, processes
from benchmarks.growth import growth
from benchmarks.measure import (
    MOACS,
    Rows,
    run,
    table,
)
from benchmarks.paper import HIGH, generate
from moacs_operator.runtime import logs
from solver import solve, warm_up


def helping() -> Rows:
    yield "`moacs --help`", f"{median(run([*MOACS, '--help']).seconds for _ in range(9)):.2f} s"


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", type=Path, help="a folder with paper-s1 and scale-10000-pods")
    args = parser.parse_args()
    logs.silence()
    table(processes.BESIDE_WATCHER, processes.beside_watcher(args.clusters))
    table(processes.AFTER_AN_INSTALL, processes.after_an_install())
    parts = (
        processes.with_measured_load(),
        scaling(),
        api_cost.api(),
        api_cost.first_plan(),
        api_cost.diagnostics(),
        prometheus(),
        growth(),
        reading(),
        helping(),
    )
    table(["What", "Measured"], (row for part in parts for row in part))


if __name__ == "__main__":
    main()
