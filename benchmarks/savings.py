"""Savings, NoValidHost errors and migrations on traces, and how long each simulation takes."""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import MOACS, result_path, run, table

_THREE_WEEKS = "--host-cores 128 --cpu-ratio 1 --from-hour 168"
_DAY_NIGHT = "--sample-seconds 600 --hosts 20 --host-memory-gb 512 --from-hour 168"
# By name: the trace, its flags, and its settings.
RUNS = {
    "office": ("office", f"--hosts 28 {_THREE_WEEKS}", ""),
    "ci": ("ci", f"--hosts 18 {_THREE_WEEKS}", ""),
    "azure-tenants": ("azure-tenants", "--hosts 88 --cpu-ratio 1 --from-hour 48", ""),
    "azure-arrivals": ("azure-arrivals", "--cpu-ratio 1 --from-hour 42", ""),
    "bitbrains": ("bitbrains-week", "--hosts 16 --host-memory-gb 576 --from-hour 84", ""),
    "day-night": ("day-night", _DAY_NIGHT, ""),
    "day-night-by-time": ("day-night", _DAY_NIGHT, "[load]\nby_time_of_day = true\n"),
}
HEADINGS = (
    *("Run", "Fewer host-hours", "At most", "Less energy", "NoValidHost", "Migrations"),
    *("Power cycles", "Host-hours over capacity", "Seconds"),
)


def rows(folder: Path, names: list[str], config: Path | None) -> Iterator[tuple[object, ...]]:
    for name in names:
        trace, flags, settings = RUNS[name]
        with tempfile.NamedTemporaryFile("w") as own:
            print(settings, file=own, flush=True)
            files = (f"--config-file={path}" for path in (config, own.name) if path)
            path = folder / f"{trace}.csv.gz"
            done = run([*MOACS, "simulate", "--trace", path, *flags.split(), *files, "-f", "json"])
        if not done.succeeded:
            sys.exit(done.log.decode())
        result = json.loads(done.output)
        ours, plain, least = (result[k] for k in ("moacs", "no_consolidation", "least_needed"))
        yield (
            name,
            f"{result['host_hours_saved_percent']:.1f}%",
            f"{1 - least['host_hours'] / plain['host_hours']:.1%}",
            f"{result['kwh_saved_percent']:.1f}%",
            f"{ours['refused_boots']:,} of {ours['boots']:,}",
            f"{ours['migrations']:,}",
            ours["power_cycles"],
            "" if (over := ours["host_hours_over_capacity"]) is None else over,
            f"{done.seconds:.0f}",
        )
        result_path(f"{name}.json").write_bytes(done.output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda text: Path(text).resolve(), help="with the traces")
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--config-file", type=lambda text: Path(text).resolve())
    args = parser.parse_args()
    table(HEADINGS, rows(args.folder, args.only, args.config_file))


if __name__ == "__main__":
    main()
