"""Run the daemon's cycles and reserve checks on the simulated clock.

Most of them find nothing to do. A job that did nothing is not repeated until something that it
depends on has changed. That gives the same result, in much less time.
"""

import math
from collections.abc import Callable

from msgspec.structs import replace

from adapters.errors import MoacsError
from adapters.fake.cloud import FakeCloud
from moacs_operator.config.options import Config
from moacs_operator.config.times import next_cycle
from moacs_operator.execution.acting.actor import Actor, new_actor
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.reserve import learning
from moacs_operator.execution.states import HostState
from moacs_operator.operations.cycle import run_cycle
from moacs_operator.policy.cloud.outlook import slot_of
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve.spare import HOUR_AHEAD
from moacs_operator.simulation.quick_journal import QuickJournal
from moacs_operator.simulation.usage import TraceUsage
from moacs_operator.simulation.workload import DAY, Workload
from moacs_operator.simulation.world import TICK_SECONDS, World
from moacs_operator.wiring import daily_load, usage_context

_SAMPLE_SECONDS = 600


def actor_on(cloud: FakeCloud, context: ReadContext) -> Actor:
    return new_actor(context, cloud, cloud, has_lock=lambda: True)


def operate(
    world: World, workload: Workload, config: Config, end: float, progress: Callable[[float], None]
) -> None:
    config = replace(
        config,
        run=replace(config.run, approval=False),
        power=replace(config.power, driver="ironic"),  # any driver but "none"; World does its job
        migration=replace(config.migration, poll_seconds=max(config.migration.poll_seconds, 5)),
        reserve=replace(config.reserve, check_seconds=max(config.reserve.check_seconds, 5)),
    )
    clock, run, start = world.clock, config.run, workload.start
    usage = TraceUsage(usage_context(config, world, clock), workload, start, config.usage.source)
    journal, by_hour = QuickJournal(clock), daily_load(config, None)
    jobs = Jobs(world, ReadContext(config, world, usage, journal, daily_load=by_hour))
    is_steady = workload.cpu is None and not run.windows
    due = next_cycle(run.cron, run.time_zone, start) if run.cron else start
    while clock.now() < start + end:
        if clock.now() >= due:
            jobs.cycle(may_skip=is_steady)
            interval = max(run.interval_seconds, TICK_SECONDS)
            due += interval * (math.floor((clock.now() - due) / interval) + 1)
            due = next_cycle(run.cron, run.time_zone, clock.now() + 1) if run.cron else due
            progress((clock.now() - start) / end)
        jobs.check()
        jobs.sample()
        clock.sleep(min(config.reserve.check_seconds, due - clock.now()))
    world.advance()


class Jobs:
    def __init__(self, world: World, context: ReadContext) -> None:
        self._world, self._actor = world, actor_on(world, context)
        self._idle: tuple[int | None, CloudView] | None = None  # what an idle last cycle saw
        self._check_saw: object = None
        self._pruned_at = self._sampled_at = context.clock.now()

    def cycle(self, *, may_skip: bool) -> None:
        """`may_skip` is false if the load, or the permission to act, changes with time alone."""
        actor, before = self._actor, self._changes()
        if may_skip and self._idle and self._idle[0] == before:
            cloud = self._idle[1]
            now = learning.learn(actor, cloud.with_holds(actor.journal.holds()))
            if _of_time(now) == _of_time(cloud):
                return
        self._sampled_at = actor.clock.now()
        cycle = run_cycle(actor, reports=False)
        if not (cycle.plan and cycle.rules):
            raise MoacsError(" ".join(cycle.outcome.errors))
        self._world.writes.clear()
        if actor.clock.now() > self._pruned_at + DAY:
            self._pruned_at = actor.clock.now()
            actor.journal.prune(actor.config.state.retention_days)
        is_idle = before is not None and before == self._changes()
        self._idle, self._check_saw = (before, cycle.rules.cloud) if is_idle else None, None

    def check(self) -> None:
        actor, changes = self._actor, self._changes()
        state = changes, slot_of(actor.clock.now(), actor.config.run.time_zone)
        is_needed = changes is None or state != self._check_saw
        if actor.reserve_check.check_if_due(is_needed=is_needed):
            self._check_saw = state

    def sample(self) -> None:
        """The daemon also measures between cycles, for `[load] by_time_of_day`."""
        actor = self._actor
        if actor.daily_load and actor.clock.now() >= self._sampled_at + _SAMPLE_SECONDS:
            self._sampled_at = actor.clock.now()
            actor.sample(self._world.snapshot())

    def _changes(self) -> int | None:
        """A count of all changes to the cloud. None while a host waits for its next state."""
        self._world.advance()
        is_settled = set(self._actor.records.states().values()) <= {HostState.OFF}
        return self._world.change_count if is_settled else None


def _of_time(cloud: CloudView) -> tuple[object, ...]:
    """The inputs of a cycle that change with time, even if the cloud does not."""
    outlook = cloud.outlook
    learned = [
        (
            need,
            resource,
            each.bursts,
            each.recurs(outlook.slot),
            each.recurs(outlook.slot, HOUR_AHEAD),
        )
        for forecast in outlook.forecasts.values()
        for need, growth in (forecast.growth or {}).items()
        for resource, each in growth.items()
    ]
    return cloud.holds.all, outlook.given_up, learned
