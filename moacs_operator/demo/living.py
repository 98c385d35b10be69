"""Give a fake cloud and a journal a past, and then hand both to the real daemon."""

import math
import time
from collections.abc import Callable

from msgspec.structs import replace

from adapters.clock import SimulatedClock, SystemClock
from adapters.fake.cloud import FakeCloud
from adapters.snapshot import Snapshot, Use
from adapters.usage import Usage, UsageSource
from moacs_operator.config import options
from moacs_operator.config.options import Config
from moacs_operator.demo.tenants import Tenants
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.store import open_journal
from moacs_operator.operations.cycle import run_cycle
from moacs_operator.runtime.rehearsal import on_a_fake_cloud
from moacs_operator.simulation.schedule import actor_on
from moacs_operator.wiring import usage_context

_HOST_HOURS = 1800  # of the past, so that a large cloud does not take long to start
_LONGEST_PAST_HOURS = 75
_CYCLE_SECONDS, _CHECKS_PER_CYCLE = 3600, 4
_BOOT_SECONDS, _MIGRATE_SECONDS = 15, 4


class _Busy(UsageSource):
    """For the past. Sampling Nova's diagnostics would take much longer."""

    cloud: FakeCloud

    def measure(self, snapshot: Snapshot) -> Usage:
        return Usage(servers={i: Use(cpu_used=n) for i, n in self.cloud.cores_busy.items()})


def settings(state: str, port: int) -> Config:
    """Delays are short, so that a visitor sees something happen."""
    config = Config(
        run=options.Run(dry_run=False, approval=True, interval_seconds=20, listen=""),
        usage=options.Usage(diagnostics_per_second=500),
        budget=options.Budget(
            patience_minutes=0, host_cooldown_hours=0.05, server_cooldown_hours=0.05
        ),
        reserve=options.Reserve(check_seconds=5, sleep_delay_minutes=1, confirm_seconds=0),
        migration=options.Migration(poll_seconds=1),
        power=options.Power(driver="ironic", off_delay_minutes=0.5, price_per_kwh=0.25),
        api=options.Api(listen=f"127.0.0.1:{port}"),
    )
    return on_a_fake_cloud(config, state)


def cloud_with_a_past(
    snapshot: Snapshot, config: Config, progress: Callable[[int, int], None]
) -> FakeCloud:
    """It ends in the evening, just after many servers were deleted, so a plan is due."""
    hours = min(math.ceil(_HOST_HOURS / max(len(snapshot.hosts), 1)), _LONGEST_PAST_HOURS)
    end = time.time() - _CYCLE_SECONDS / _CHECKS_PER_CYCLE
    clock = SimulatedClock(end - hours * 3600)
    cloud = FakeCloud(snapshot, clock, _MIGRATE_SECONDS)
    cloud.boot_seconds, tenants = _BOOT_SECONDS, Tenants(cloud, peak=end - 5 * 3600)
    config = replace(config, run=replace(config.run, approval=False))
    usage, journal = _Busy(usage_context(config, cloud, clock)), open_journal(config, clock)
    usage.cloud = cloud
    actor = actor_on(cloud, ReadContext(config, cloud, usage, journal))
    while clock.now() < end - _CYCLE_SECONDS:
        progress(hours - round((end - clock.now()) / 3600), hours)
        due = clock.now() + _CYCLE_SECONDS
        run_cycle(actor)
        for _ in range(_CHECKS_PER_CYCLE):
            clock.sleep(min(_CYCLE_SECONDS / _CHECKS_PER_CYCLE, max(due - clock.now(), 0)))
            actor.reserve_check.check()
    journal.database.close()
    cloud.clock = SystemClock()
    cloud.advance()
    tenants.hurry()
    return cloud
