"""Memory and open files over 1,000 cycles in simulated time, with a journal on disk. Linux only."""

import gc
import itertools
import os
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import replace

from adapters.clock import SimulatedClock
from adapters.fake.cloud import FakeCloud
from adapters.fake.sample import sample_cloud
from benchmarks.measure import table
from moacs_operator.config.options import Config, Power, State
from moacs_operator.daemon.monitoring import Metrics
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.store import open_journal
from moacs_operator.operations.cycle import run_cycle
from moacs_operator.runtime import logs
from moacs_operator.simulation.schedule import actor_on
from moacs_operator.wiring import usage_context, usage_source

CYCLES = 1000
_CYCLES_A_DAY = 144


def rows(state: str) -> Iterator[tuple[object, ...]]:
    rng, clock, sample = random.Random(0), SimulatedClock(), sample_cloud(12, 40, 12)
    cloud, metrics = FakeCloud(sample, clock), Metrics()
    config = Config(state=State(directory=state, retention_days=1), power=Power(driver="ironic"))
    journal, usage = (
        open_journal(config, clock),
        usage_source(config, usage_context(config, cloud, clock)),
    )
    context = ReadContext(config, cloud, usage, journal)
    actor = actor_on(cloud, context)
    actor.events.subscribe(metrics.count)
    numbers, migrations = itertools.count(), 0
    for number in range(1, CYCLES + 1):
        by_day = number % _CYCLES_A_DAY < _CYCLES_A_DAY / 2
        new = replace(rng.choice(sample.servers[4:]), id=str(next(numbers)))
        if not by_day:
            cloud.delete_server(rng.choice(list(cloud.servers)))
        elif hosts := [name for name in cloud.hosts if cloud.accepts(new, name)]:
            cloud.add_server(replace(new, host=rng.choice(hosts)))
        cycle = run_cycle(actor)
        metrics.show_cycle(cycle)
        migrations += len(cycle.outcome.moved)
        actor.reserve_check.check()
        cloud.writes.clear()
        clock.sleep(86_400 / _CYCLES_A_DAY)
        if number % 200 == 0:
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            resident = f"{pages * os.sysconf('SC_PAGE_SIZE') / 2**20:.1f}"
            yield number, migrations, resident, len(list(Path("/proc/self/fd").iterdir()))


if __name__ == "__main__":
    logs.silence()
    with tempfile.TemporaryDirectory() as folder:
        table(["Cycles", "Migrations", "Resident MiB", "Open files"], rows(folder))
