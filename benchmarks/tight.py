"""Drains and `make-room` on clouds that are nearly full, against the fewest migrations possible.

The folder has snapshots, and a reference.json. Each of its `cases` has `bound`, and either `drain`
with host names, or `room` with `vcpus`, `memory_mb` and `count`.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

from adapters.clock import SystemClock
from adapters.fake import CLOUD_NAME
from adapters.fake.cloud import FakeCloud
from adapters.fake.server import FakeServer
from adapters.snapshot import MEMORY_MB, VCPU, read_snapshot
from benchmarks.measure import BENCHMARK_CONF, MOACS, run, snapshots, table

HEADINGS = "Case", "Hosts", "Migrations", "Fewest", "Process s", "Replay"


def row(name: str, path: Path, case: dict[str, Any]) -> list[object]:
    fake, room = FakeCloud(read_snapshot(path), SystemClock()), case.get("room")
    command = ["drain", *case.get("drain", ())]
    if room:
        command = ["make-room", f"{room['vcpus']}x{room['memory_mb']}", "--count", room["count"]]
    with FakeServer(fake) as server, tempfile.TemporaryDirectory() as folder:
        server.write_clouds_yaml(clouds := Path(folder, "clouds.yaml"))
        env = {"OS_CLIENT_CONFIG_FILE": str(clouds), "OS_CLOUD": CLOUD_NAME}
        flags = "--dry-run", "-f", "json", "--config-file", BENCHMARK_CONF
        done = run([*MOACS, *command, *flags], env=env | {"STATE_DIRECTORY": folder})
    moves = json.loads(done.output)["migrations"] if done.succeeded else None
    result = ("refused", "-") if moves is None else (len(moves), replay(fake, moves, case))
    return [name, len(fake.hosts), result[0], case["bound"], f"{done.seconds:.1f}", result[1]]


def replay(fake: FakeCloud, moves: list[dict[str, Any]], case: dict[str, Any]) -> str:
    """The fake cloud judges each migration by its own copy of Nova's rules."""
    for move in moves:
        server, destination = fake.servers[move["server"]], move["destination"]
        if not fake.accepts(server, destination):
            return "UNSAFE"
        fake.release(server.host, server.id)
        fake.allocate(destination, server.id, server.allocation())
        fake.relocate(server.id, destination)
    is_done = not any(fake.residents[host] for host in case.get("drain", ()))
    if room := case.get("room"):
        sizes = {VCPU: room["vcpus"], MEMORY_MB: room["memory_mb"]}
        fitting = (min(free[r] // n for r, n in sizes.items()) for free in fake.free.values())
        is_done = sum(fitting) >= room["count"]
    return "safe" if is_done else "UNFINISHED"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    cases = json.loads((folder / "reference.json").read_text())["cases"]
    table(HEADINGS, (row(name, path, cases[name]) for name, path in snapshots(folder).items()))


if __name__ == "__main__":
    main()
