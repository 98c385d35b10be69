"""The paper's experiment on generated clusters: four scenarios, ten seeds, and a scaling curve."""

import time
from collections.abc import Iterator
from statistics import median

import numpy as np
from matplotlib.figure import Figure, SubFigure
from scipy.stats import wilcoxon

from benchmarks.measure import result_path, table
from solver import Params, Problem, solve, warm_up

SOLVERS = ("acs", "feller-aco", "moacs-paper", "moacs")
MEASURES = ("Hosts released", "Migrations", "Seconds")
SEEDS = range(10)
# The paper gives no sizes. These are in thousandths of a host.
LOW, HIGH = (20, 110), (50, 210)
SCENARIOS = {"S1": (100, LOW, LOW), "S2": (200, HIGH, HIGH), "S3": (200, HIGH, LOW)}
SCENARIOS["S4"] = (200, LOW, HIGH)

Range = tuple[int, int]
Trial = tuple[float, float, float]


def generate(hosts: int, servers: int, cpu: Range, memory: Range, seed: int, size: int) -> Problem:
    """Each server is on a random host with room; neighborhoods have `size` hosts."""
    rng = np.random.default_rng(seed)
    demand = np.column_stack([rng.integers(*r, servers, endpoint=True) for r in (cpu, memory)])
    free, home = np.full((hosts, 2), 1000), []
    for needed in demand:
        home.append(rng.choice(np.flatnonzero((free >= needed).all(axis=1))))
        free[home[-1]] -= needed
    return Problem(np.full((hosts, 2), 1000), demand, home, neighborhood=np.arange(hosts) // size)


def trial(
    solver: str, hosts: int, cpu: Range, memory: Range, seed: int, servers: int = 1000
) -> Trial:
    # As in the paper, Feller's system knows no neighborhoods.
    problem = generate(hosts, servers, cpu, memory, seed, hosts if solver == "feller-aco" else 5)
    began = time.perf_counter()
    result = solve(problem, solver=solver, seed=seed)
    return len(result.released), len(result.moves), time.perf_counter() - began


def scenarios(figure: SubFigure) -> Iterator[list[str]]:
    grid = figure.subplots(2, len(SCENARIOS), sharex=True)
    for column, (name, scenario) in enumerate(SCENARIOS.items()):
        results = {s: np.array([trial(s, *scenario, seed) for seed in SEEDS]) for s in SOLVERS}
        for index, measure in enumerate(MEASURES):
            values = {solver: results[solver][:, index] for solver in SOLVERS}
            tests = [
                f"{wilcoxon(gaps).pvalue:.3f}" if gaps.any() else "1"
                for other in SOLVERS
                if other != "moacs-paper"
                for gaps in [values["moacs-paper"] - values[other]]
            ]
            yield [name, measure, *(f"{median(v):.4g}" for v in values.values()), " / ".join(tests)]
            if index < len(grid):
                grid[index, column].boxplot(list(values.values()))
                grid[index, column].set_title(f"{name}: {measure.lower()}")
                grid[index, column].set_xticks(range(1, len(SOLVERS) + 1), SOLVERS, rotation=30)


def room_to_improve() -> Iterator[list[object]]:
    """Median hosts: the proven bound, and `acs` with the least search that it can do."""
    for name, (hosts, cpu, memory) in SCENARIOS.items():
        least = Params(ants=1, generations=1)
        results = [
            solve(
                generate(hosts, 1000, cpu, memory, seed, 5), solver="acs", seed=seed, params=least
            )
            for seed in SEEDS
        ]
        yield [
            name,
            median(r.released_bound for r in results),
            median(len(r.released) for r in results),
        ]


def scaling(figure: SubFigure) -> Iterator[list[object]]:
    sizes, axes = range(50, 501, 50), figure.subplots()
    for solver in SOLVERS:
        seconds = [trial(solver, hosts, HIGH, HIGH, 0, 5 * hosts)[2] for hosts in sizes]
        axes.semilogy(sizes, seconds, marker="o", label=solver)
        yield [solver, *(f"{seconds[i]:.2f}" for i in (0, 4, 9))]
    axes.set(xlabel="hosts, with five servers each", ylabel="seconds")
    axes.legend(ncols=len(SOLVERS), loc="lower center", bbox_to_anchor=(0.5, 1))


def main() -> None:
    warm_up()
    figure = Figure((11, 7.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(5, 3)).flat
    table(["Scenario", "Median", *SOLVERS, "p, moacs-paper against each"], scenarios(top))
    table(["Scenario", "Bound on hosts", "`acs` with one ant and generation"], room_to_improve())
    table(["Seconds", "50 hosts", "250 hosts", "500 hosts"], scaling(bottom))
    figure.savefig(result_path("paper.png"), dpi=80)


if __name__ == "__main__":
    main()
