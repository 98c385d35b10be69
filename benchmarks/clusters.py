"""A folder of snapshots: the default solver against the baselines and OpenStack Watcher."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import BENCHMARK_CONF, MOACS, WATCHER, run, snapshots, table, verdict

PLANNERS = ("moacs", "best-fit", "moacs-paper", "acs", "feller-aco", "watcher")


def rows(path: Path, planner: str, args: argparse.Namespace) -> Iterator[tuple[object, ...]]:
    for seed in args.seeds if planner == "moacs" else args.seeds[:1]:
        command: list[object] = [*MOACS, "plan", "--snapshot", path, "-f", "json", "--seed", seed]
        command += ["--config-file", BENCHMARK_CONF, "--solver", planner]
        command += ["--time-limit", args.time_limit] * (planner != "moacs")
        if planner == "watcher":
            command = [*WATCHER, path]
        done = run(command, args.timeout, {"PYTHONHASHSEED": "0"})
        cost = f"{done.seconds:.1f}", done.peak_mib
        if not done.succeeded:
            yield planner, seed, *"------", *cost, "no answer"
            continue
        plan = json.loads(done.output)
        counts = len(plan["released"]), plan.get("released_bound", "-"), len(plan["migrations"])
        about_moves = plan.get("migrations_bound", "-"), plan.get("copied_gb", "-")
        judged = verdict(args.judge, path, done.output)
        yield planner, seed, *counts, *about_moves, plan["solver_seconds"], *cost, judged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--planners", nargs="+", choices=PLANNERS, default=PLANNERS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3], help="for moacs")
    parser.add_argument("--timeout", type=float, default=150, help="seconds for each process")
    parser.add_argument("--time-limit", type=float, default=3, help="seconds for each baseline")
    parser.add_argument("--judge", type=Path, help="a Python script, run as JUDGE SNAPSHOT -")
    args = parser.parse_args()
    headings = (
        "Cluster,Planner,Seed,Hosts,Bound,Moves,Fewest,GiB copied,Solver s,Process s,Peak MiB,Judge"
    )
    table(
        headings.split(","),
        (
            (name, *row)
            for name, path in snapshots(args.folder).items()
            for planner in args.planners
            for row in rows(path, planner, args)
        ),
    )


if __name__ == "__main__":
    main()
