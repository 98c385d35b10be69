"""A folder of snapshots with watts: the plans for the fewest watts, and for the fewest hosts."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import BENCHMARK_CONF, MOACS, run, snapshots, table, verdict

HEADINGS = "Cloud,Objective,Seed,Watts before,Watts after,Bound,Migrations,Process s,Judge"


def rows(name: str, path: Path, seeds: list[int], judge: Path | None) -> Iterator[list[object]]:
    for objective, seed in [("hosts", seeds[0]), *(("power", seed) for seed in seeds)]:
        flags = "--config-file", BENCHMARK_CONF, "--objective", objective, "--seed", seed
        done = run([*MOACS, "plan", "--snapshot", path, "-f", "json", *flags])
        if not done.succeeded:
            sys.exit(done.log.decode())
        plan, judged = json.loads(done.output), verdict(judge, path, done.output)
        after, moves = plan["watts_after"], len(plan["migrations"])
        watts = round(after + plan["saving_watts"]), round(after), plan["watts_bound"] or "-"
        yield [name, objective, seed, *watts, moves, f"{done.seconds:.1f}", judged]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--judge", type=Path, help="a Python script, run as JUDGE SNAPSHOT -")
    args = parser.parse_args()
    found = snapshots(args.folder).items()
    table(
        HEADINGS.split(","),
        (row for name, path in found for row in rows(name, path, args.seeds, args.judge)),
    )


if __name__ == "__main__":
    main()
