"""How many faults, put in on purpose, do the tests miss? pyproject.toml names files and tests."""

import argparse
import json
import random
import subprocess
import sys
from collections import Counter
from pathlib import Path

from benchmarks.measure import table

MUTMUT = (sys.executable, "-m", "mutmut")
_CAUGHT = (1, 3, 36, -24)  # mutmut's codes for a test that failed, broke, or did not end


def results() -> dict[str, int | None]:
    return {
        name: code
        for path in Path("mutants").rglob("*.py.meta")
        for name, code in json.loads(path.read_text())["exit_code_by_key"].items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mutants", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    # mutmut has no command that only writes the mutants. This one does, and then fails.
    listing = subprocess.run([*MUTMUT, "run", "none"], capture_output=True, text=True, check=False)
    if "nothing matches" not in listing.stderr:
        sys.exit(listing.stdout[-4000:] + listing.stderr)
    names = sorted(results())
    sample = random.Random(arguments.seed).sample(names, min(arguments.mutants, len(names)))
    subprocess.run([*MUTMUT, "run", *sample], stdout=subprocess.DEVNULL, check=True)
    codes = results()
    alive = sorted(name for name in sample if codes[name] not in _CAUGHT)
    tried, missed = (Counter(name.partition(".x")[0] for name in some) for some in (sample, alive))
    rows = [(module, count, missed[module]) for module, count in sorted(tried.items())]
    table(("Module", "Mutants", "Alive"), [*rows, ("All", len(sample), len(alive))])
    print(f"\nSampled from {len(names)}. `mutmut show NAME` shows each that is alive:")
    print("\n".join(alive))


if __name__ == "__main__":
    main()
