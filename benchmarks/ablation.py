"""The default solver with pheromone off and with local search off, on equal effort."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from adapters.snapshot import read_snapshot
from benchmarks.measure import BENCHMARK_CONF, snapshots, table
from moacs_operator.config.file import load_config
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.problem.build import build_problem
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.rules.rulebook import Rules
from solver import Params, solve

VARIANTS = {
    "Whole": Params(),
    "No pheromone": Params(pheromone=False),
    "No local search": Params(local_search=False),
}
SEEDS = (1, 2, 3)


def rows(folder: Path) -> Iterator[list[str]]:
    config, totals = load_config(BENCHMARK_CONF), np.zeros((len(VARIANTS), 2))
    for name, path in snapshots(folder).items():
        problem, *_ = build_problem(Candidates(Rules(CloudView(read_snapshot(path), config))), ())
        results = [[solve(problem, seed=s, params=p) for s in SEEDS] for p in VARIANTS.values()]
        means = np.mean([[(len(r.released), len(r.moves)) for r in rs] for rs in results], axis=1)
        totals += means
        yield [name, *(f"{hosts:.1f} / {moves:.0f}" for hosts, moves in means)]
    yield ["Total", *(f"{hosts:.1f} / {moves:.0f}" for hosts, moves in totals)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    table(["Mean hosts / moves", *VARIANTS], rows(parser.parse_args().folder))


if __name__ == "__main__":
    main()
