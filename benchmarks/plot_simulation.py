"""Plot the hosts that are on, from files that `moacs simulate -f json` wrote."""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measure import result_path

LINES = {"no_consolidation": "no consolidation", "moacs": "moacs", "least_needed": "least needed"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="+", help="each file's name is its title")
    paths = parser.parse_args().results
    figure = Figure((5.5 * len(paths), 3.4), layout="constrained")
    for path, axes in zip(paths, figure.subplots(1, len(paths), squeeze=False)[0], strict=True):
        result = json.loads(path.read_text())
        for (key, label), style in zip(LINES.items(), ("--", "-", ":"), strict=True):
            axes.plot(result[key]["hosts_by_hour"], style, label=label)
        axes.set(
            title=f"{path.stem} (simulated)",
            xlabel="hours into the period",
            ylabel="hosts on",
            ylim=0,
        )
        axes.legend(loc="lower right")
    figure.savefig(result_path("simulation.png"), dpi=80)


if __name__ == "__main__":
    main()
