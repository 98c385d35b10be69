"""A simulated week, as the journal tells it and as the cloud does."""

import random
from collections import Counter

import numpy as np
import pytest

from moacs_operator.config.options import Power
from moacs_operator.journal.database import IN_MEMORY, Database
from moacs_operator.journal.history import Filter, read_history
from moacs_operator.journal.store import Journal
from moacs_operator.operations.savings import savings
from moacs_operator.simulation.workload import A_MONDAY, DAY, Workload
from moacs_operator.simulation.world import TICK_SECONDS, Setup, World
from tests.support.clouds import DEFAULTS, cloud
from tests.support.rig import Crash, Rig


def office_hours(rng, days=7, steady=12, visitors=50):
    count = days * visitors
    arrives = DAY * rng.integers(days, size=count) + rng.uniform(8, 12, count) * 3600
    stays = rng.choice([3, 6, 30], count, p=[0.5, 0.4, 0.1]) * 3600
    vcpus = rng.choice([1, 2, 4], steady + count)
    return Workload(
        seconds=days * DAY,
        vcpus=vcpus,
        memory_mb=vcpus * 1024,
        arrives=np.concatenate([np.full(steady, -np.inf), arrives]),
        leaves=np.concatenate([np.full(steady, np.inf), arrives + stays]),
    )


def test_history_and_savings_match_the_clouds_own_records_through_crashes():
    setup = Setup(hosts=10, host_cores=32, host_memory_gb=32, cpu_ratio=1)
    world = World(office_hours(np.random.default_rng(1)), setup, DEFAULTS, packs=True)
    rig, rng, crashes = (
        Rig(cloud(), power={"driver": "ironic"}),
        random.Random(1),
        0,
    )
    rig.cloud, rig.clock = world, world.clock
    rig.journal = Journal(Database(IN_MEMORY), world.clock)
    for call in ("migrate", "disable", "enable", "turn_off", "turn_on"):
        rig.after(call, Crash(), skip=rng.randint(1, 9))
    while world.clock.now() < A_MONDAY + 7 * DAY:
        rig.restart()
        try:
            for _ in range(rng.randint(10, 30)):
                rig.run()
                for _ in range(15):
                    rig.clock.sleep(120)
                    rig.reserve_check.check()
        except Crash:
            crashes += 1
            rig.clock.sleep(120)
    world.advance()
    assert crashes == 5

    history = read_history(rig.journal, Filter())
    assert [(move.server, move.destination) for move in history.migrations] == rig.sent("migrate")
    assert len(history.migrations) > 20
    calls = {"disable": "disable", "wake": "enable", "power on": "turn_on", "power off": "turn_off"}
    assert [(calls[change.action], change.host) for change in history.hosts] == [
        call[:2] for call in world.writes if call[0] in calls.values()
    ]
    assert Counter(change.result for change in history.hosts)["unknown"] == 4
    assert all(row.reason for row in (*history.migrations, *history.hosts))

    hours_off = sum(10 - on for on in world.meters.powered) * TICK_SECONDS / 3600
    saved = savings(rig.journal, Power())
    assert saved.host_hours_off == pytest.approx(hours_off, rel=0.01)
    assert saved.kwh == pytest.approx(hours_off * 0.15, rel=0.01)
    assert saved.host_hours_disabled > saved.host_hours_off > 300
    days = [
        savings(rig.journal, Power(), A_MONDAY + n * DAY, A_MONDAY + (n + 1) * DAY)
        for n in range(9)
    ]
    assert sum(day.kwh for day in days) == pytest.approx(saved.kwh, rel=1e-4)
    rig.journal.prune(0)
    assert read_history(rig.journal, Filter()).hosts == []
    assert savings(rig.journal, Power()).kwh == pytest.approx(saved.kwh, rel=0.01)
    print(f"{saved.host_hours_off:.1f} host-hours off by the journal, {hours_off:.1f} by the cloud")
