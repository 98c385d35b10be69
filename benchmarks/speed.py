"""Start-up, compiling, scaling by neighborhoods, and reading a large cloud."""

import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from adapters.clock import SystemClock
from adapters.fake.cloud import FakeCloud
from adapters.fake.sample import sample_cloud
from adapters.fake.server import FakeServer
from adapters.files import to_json
from adapters.openstack.reader import OpenStackReader
from benchmarks.measure import MOACS, ROOT, run, table
from benchmarks.paper import HIGH, generate
from solver import solve, warm_up

Rows = Iterator[tuple[str, str]]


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


if __name__ == "__main__":
    table(["What", "Measured"], (row for part in (starting, scaling, reading) for row in part()))
