"""Run a workload with the daemon and without, and compare."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from adapters.errors import InputError
from moacs_operator.config.options import Config
from moacs_operator.policy.cloud.energy import EnergyModel
from moacs_operator.report.summary import power_sources
from moacs_operator.simulation.schedule import operate
from moacs_operator.simulation.workload import DAY, Workload
from moacs_operator.simulation.world import (
    FIRST_RETRY_SECONDS,
    SET_UP_SECONDS,
    TICK_SECONDS,
    Meters,
    Setup,
    World,
)


class Figures(Struct, frozen=True, kw_only=True):
    host_hours: float
    kwh: float
    hosts_by_hour: list[float]
    watts_by_hour: list[float]
    migrations: int | None = None
    last_migration_hour: float | None = None
    migrations_per_server_day: float | None = None
    overloaded_percent: float | None = None  # None if the trace has no measured load
    host_hours_over_capacity: float | None = None
    over_limit_percent: float | None = None
    boots: int | None = None
    refused_boots: int | None = None
    power_cycles: int | None = None


class Comparison(Struct, frozen=True, kw_only=True):
    method: str
    hosts: int
    host_hours_saved_percent: float
    kwh_saved_percent: float
    refused_by_consolidation: int
    refused_by_consolidation_percent: float
    moacs: Figures
    no_consolidation: Figures
    least_needed: Figures


def compare(
    workload: Workload,
    setup: Setup,
    config: Config,
    progress: Callable[[float], None] = lambda _: None,
) -> Comparison:
    start, end = setup.from_hour * 3600, workload.seconds
    if setup.to_hour is not None:
        end = min(end, setup.to_hour * 3600)
    if end - start < TICK_SECONDS:
        hours = workload.seconds / 3600
        raise InputError(
            f"--from-hour and --to-hour select no part of the workload, which is {hours:.2f} "
            f"hours long. Choose hours within the workload. {' '.join(workload.notes[:2])}".strip()
        )
    plain = World(workload, setup, config, packs=False)
    plain.clock.sleep(end)
    plain.advance()
    world = World(workload, setup, config, packs=setup.plugin)
    operate(world, workload, config, end, progress)

    period = _Period(workload, start, end)
    ours, baseline = period.figures(world.meters), period.figures(plain.meters)
    extra = period.count(
        [at for row, at in world.meters.refused.items() if row not in plain.meters.refused]
    )
    return Comparison(
        method=" ".join([_method(setup, world.energy, end), *workload.remarks()]),
        hosts=len(world.hosts),
        host_hours_saved_percent=_saved(ours.host_hours, baseline.host_hours),
        kwh_saved_percent=_saved(ours.kwh, baseline.kwh),
        refused_by_consolidation=extra,
        refused_by_consolidation_percent=_percent(
            extra, (baseline.boots or 0) - (baseline.refused_boots or 0)
        ),
        moacs=ours,
        no_consolidation=baseline,
        least_needed=period.energy(plain.meters.needed, plain.meters.least_watts),
    )


def _method(setup: Setup, energy: EnergyModel, end: float) -> str:
    hosts = len(energy.of)
    size = f"{setup.host_cores} cores and {setup.host_memory_gb} GiB"
    kind = (
        "with their own sizes"
        if setup.snapshot
        else f"with {size}, at a CPU allocation ratio of {setup.cpu_ratio:g}"
    )
    return (
        f"The simulation covers hours {setup.from_hour:g} to {end / 3600:.4g}, on {hosts} hosts "
        f"{kind}. A host consumes {_span(e.idle for e in energy.of.values())} W when idle and "
        f"{_span(e.watts(e.cores) for e in energy.of.values())} W at full CPU load, with a linear "
        f"increase in between. {power_sources(*energy.sources())} A host that is powered off "
        f"consumes nothing. It shuts down in {setup.shutdown_seconds:g} s, and boots in "
        f"{setup.boot_seconds:g} s. A migration takes {SET_UP_SECONDS} s, plus "
        f"{setup.copy_seconds:g} s for each GiB. After NoValidHost, a new server tries again, "
        f"first after {FIRST_RETRY_SECONDS} s. The simulation assumes that moacs can power off "
        "hosts."
    )


def _span(watts: Iterable[float]) -> str:
    values = sorted(map(round, watts))
    return " to ".join(map(str, dict.fromkeys((values[0], values[-1]))))


class _Period:
    def __init__(self, workload: Workload, start: float, end: float) -> None:
        self._workload, self._start, self._end = workload, start, end
        self._ticks = slice(int(start // TICK_SECONDS), int(end // TICK_SECONDS))

    def within(self, times: list[float]) -> list[float]:
        return [time for time in times if self._start <= time < self._end]

    def count(self, times: list[float]) -> int:
        return len(self.within(times))

    def energy(self, powered: list[int], watts: list[float]) -> Figures:
        hosts, watts, hours = powered[self._ticks], watts[self._ticks], TICK_SECONDS / 3600
        return Figures(
            host_hours=round(sum(hosts) * hours, 2),
            kwh=round(sum(watts) * hours / 1000, 2),
            hosts_by_hour=_by_hour(hosts),
            watts_by_hour=_by_hour(watts),
        )

    def figures(self, meters: Meters) -> Figures:
        ticks, measured = self._ticks, self._workload.cpu is not None
        moved = self.within(meters.migrations)
        migrations, powered = len(moved), sum(meters.powered[ticks])
        server_days = sum(meters.servers[ticks]) * TICK_SECONDS / DAY
        return replace(
            self.energy(meters.powered, meters.watts),
            migrations=migrations,
            last_migration_hour=round(max(moved) / 3600, 2) if moved else None,
            migrations_per_server_day=round(migrations / server_days, 4) if server_days else 0,
            overloaded_percent=_percent(sum(meters.overloaded[ticks]), powered)
            if measured
            else None,
            host_hours_over_capacity=round(sum(meters.overloaded[ticks]) * TICK_SECONDS / 3600, 2)
            if measured
            else None,
            over_limit_percent=_percent(sum(meters.over_limit[ticks]), powered)
            if measured
            else None,
            boots=self.count(self._workload.arrives.tolist()),
            refused_boots=self.count(list(meters.refused.values())),
            power_cycles=self.count(meters.power_cycles),
        )


def _by_hour(ticks: Sequence[float]) -> list[float]:
    each = 3600 // TICK_SECONDS
    return [round(float(np.mean(ticks[i : i + each])), 2) for i in range(0, len(ticks), each)]


def _percent(part: float, whole: float) -> float:
    return round(100 * part / whole, 4) if whole else 0.0


def _saved(ours: float, baseline: float) -> float:
    return _percent(baseline - ours, baseline)
