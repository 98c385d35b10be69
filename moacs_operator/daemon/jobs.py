"""What the daemon does when each of its timers fires."""

import threading
from collections.abc import Callable
from contextlib import suppress

import structlog

from adapters.errors import Interrupted, MoacsError
from adapters.snapshot import Snapshot
from moacs_operator.config import checks
from moacs_operator.config.options import Config
from moacs_operator.daemon import systemd
from moacs_operator.daemon.health import Health
from moacs_operator.daemon.monitoring import Metrics
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.execution.reserve.tracker import ReserveTracker
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.processes import this_process
from moacs_operator.journal.requests import BEGUN, Request
from moacs_operator.journal.store import DaemonMode, DaemonReport
from moacs_operator.operations.cycle import dry_run, recover, run_cycle
from moacs_operator.operations.requests.make_room import summon_the_due
from moacs_operator.operations.requests.serving import next_request, resume
from moacs_operator.operations.savings import savings
from moacs_operator.operations.status import is_alive
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.lock import IF_SHARED, Lock
from moacs_operator.wiring import Site

log = structlog.get_logger()

_BETWEEN_RECOVERIES_SECONDS = 300
_OLDEST_SNAPSHOT_SECONDS = 3600


class Jobs:
    """Call each job through `run`. Different jobs may run at the same time."""

    def __init__(self, site: Site, lock: Lock, control: Control) -> None:
        self._lock, self._control = lock, control
        context = site.context  # a reload keeps its journal
        self.journal, self.clock, self._requests = context.journal, context.clock, context.requests
        self.metrics = Metrics()
        context.events.subscribe(self.metrics.count)
        self.health = Health(self.clock.monotonic, self.is_hung)
        self.next_cycle: Callable[[], float | None] = lambda: None
        self.cycle_soon: Callable[[], None] = lambda: None
        self.other_warnings: Callable[[], list[str]] = list
        # The last cycle stopped for a request. With cron, the next cycle may be days away.
        self._cycle_is_owed = False
        self._cycle_is_due = False  # its timer has fired, and it waits for a request's step
        self._current = site, self._actor_for(site)  # one value, so that a reload is atomic
        self._dry_watch = ReserveTracker(site.context)
        self._returns_tried_at = self._unstall_tried_at = -float("inf")
        self._began = self.clock.now()
        self._active: bool | None = None
        self._another_acts = True  # until the first report has looked
        self._recovery_due = False
        self._last: Cycle | None = None
        self._snapshot: Snapshot | None = None
        self._snapshot_at = 0.0
        self._refusal: str | None = None
        self._reported: object = None
        self._in_cycle, self._reporting = threading.Lock(), threading.Lock()
        self.metrics.dry_run.set(self.config.run.dry_run)

    @property
    def config(self) -> Config:
        return self._current[0].config

    def is_hung(self) -> bool:
        return self._control.silent_seconds() >= self.config.run.hung_seconds

    def speaks_for_the_cloud(self) -> bool:
        """True in the daemon that holds the lock, or else in a dry run."""
        return bool(self._active) or (self.config.run.dry_run and not self._another_acts)

    def is_busy(self) -> bool:
        return self._control.is_watching()

    def run(self, job: Callable[[], MoacsError | None]) -> None:
        """Run a job and report its error. No error in a job may end the daemon."""
        name = job.__name__
        with self._control.watched():
            if self._control.stop_reason and job != self.report:
                return
            failure = self._attempt(job)
            if job != self.sample:  # without samples, moacs assumes full use, which is safe
                self.health.job_ended(name, failure)
            if job != self.report and (job == self.cycle or self._standing() != self._reported):
                self.health.job_ended("report", self._attempt(self.report))

    def cycle(self) -> MoacsError | None:
        self._cycle_is_due = True
        while not self._in_cycle.acquire(timeout=1):
            self._control.note_progress()
        self._cycle_is_due = False
        try:
            site, actor = self._current
            if self._control.stop_reason or (actor and not self._may_act()):
                return None
            site.claim_journal()
            if actor and self._serve_the_begun(actor):
                self._cycle_is_owed = True
                return None
            self._last = cycle = run_cycle(actor) if actor else dry_run(site.context)
            self._cycle_is_owed = cycle.gave_way
            if cycle.plan:
                self._recovery_due = cycle.outcome.status == "failed"
        finally:
            self._in_cycle.release()
        if cycle.rules:
            self._snapshot, self._snapshot_at = cycle.rules.cloud.full_snapshot, cycle.measured_at
            if not actor and site is self._current[0]:
                self._dry_watch.learn(cycle.rules.cloud)
        self.metrics.show_cycle(cycle)
        if self._active is not False or not actor:  # a standby does not count failed cycles
            self.health.cycle_ended(failed=cycle.outcome.status == "failed")
        _log_end(cycle, is_dry=not actor)
        if cycle.plan and actor:
            self.metrics.show_savings(savings(self.journal, self.config.power, self._began))
        return cycle.error

    def recover(self) -> MoacsError | None:
        """After a takeover or a failure. With cron, the next cycle can be a day away."""
        if not self._in_cycle.acquire(blocking=False):
            return None
        try:
            site, actor = self._current
            due = actor and (
                self._recovery_due or self._can_unstall(actor) or self._can_return(actor)
            )
            if not (actor and due and self._may_act()):
                return None
            site.claim_journal()
            cycle = recover(actor)
            self._recovery_due = cycle.outcome.status == "failed"
            return cycle.error
        finally:
            self._in_cycle.release()

    def serve(self) -> None:
        """Carry out an operator's request. A running cycle stops for the request."""
        site, actor = self._current
        if not (actor and self._active):
            return
        if not self._in_cycle.acquire(blocking=False):
            summon_the_due(actor)
            return
        try:
            request = next_request(actor, with_parked=not self._cycle_is_due)
            if not (request and self._may_act()):
                if self._cycle_is_owed and not request:
                    self._cycle_is_owed = False
                    self.cycle_soon()
                return
            site.claim_journal()
            self._serve(actor, request)
        finally:
            self._in_cycle.release()

    def _serve_the_begun(self, actor: Actor) -> bool:
        """Finish an interrupted drain before a cycle fills its hosts. True if interrupted again."""
        with suppress(JournalError):  # the cycle reports it
            if request := self._requests.next(BEGUN):
                self._serve(actor, request)
                return bool(actor.control.stop_reason)
        return False

    def _serve(self, actor: Actor, request: Request) -> None:
        if cycle := resume(actor, request, lambda: self._cycle_is_due):
            self._recovery_due |= cycle.outcome.status == "failed"
            self.metrics.show_states(actor.host_states())
            _log_end(cycle, is_dry=False)
            self._show_holds()

    def check(self) -> None:
        site, actor = self._current
        short = 0
        try:
            if not actor:
                self._let_go()
                short = self._dry_watch.short()
            # A cycle that has lost the lock must not get it back, and go on with an old plan.
            elif self._lock.is_held() if self._in_cycle.locked() else self._may_act():
                site.claim_journal(again=False)
                try:
                    actor.reserve_check.check()
                finally:
                    self._show_short(short := actor.reserve_check.short)
                    self.metrics.show_states(actor.host_states())
                self._show_holds()
        except MoacsError:
            self.metrics.check_failures.inc()
            raise
        self._show_short(short)

    def sample(self) -> None:
        context = self._current[0].context
        # With cron, or on a standby, no cycle renews the list of servers.
        is_old = (now := context.clock.monotonic()) > self._snapshot_at + _OLDEST_SNAPSHOT_SECONDS
        if self.config.run.cron or is_old or not self._snapshot:
            self._snapshot, self._snapshot_at = context.reader.snapshot(), now
        context.sample(self._snapshot)

    def report(self) -> None:
        """Record in the journal that this daemon runs, and its health, for `moacs status`."""
        journal, me = self.journal, this_process()
        with self._reporting:
            self._show_holds()
            now, self._reported = journal.clock.now(), self._standing()
            others = [daemon for daemon in journal.daemons() if daemon.process != me]
            alive = [daemon for daemon in others if is_alive(daemon, now)]
            self._another_acts = any(daemon.mode == "acting" for daemon in alive)
            nobody = self._mode() == "standing by" and not self._another_acts
            self.health.note("nobody acts", holds=nobody)
            problems = self.health.problems()
            journal.report(
                DaemonReport(
                    process=me,
                    seen=now,
                    mode=self._mode(),
                    next_cycle=self.next_cycle(),
                    problems=tuple(problems.values()),
                    warnings=(
                        *filter(None, [self._refusal]),
                        *checks.warnings(self.config),
                        *self.other_warnings(),
                    ),
                )
            )
            journal.forget_daemons(daemon.process for daemon in others if daemon not in alive)
        systemd.notify(f"STATUS={next(iter(problems.values()), self._mode().capitalize())}")

    def sign_off(self) -> None:
        self._lock.release()
        self.journal.forget_daemons([this_process()])

    def switch(self, site: Site) -> bool:
        """Switch to a new configuration. True if the last cycle is unfinished or has failed."""
        (old_site, old_actor), actor = self._current, self._actor_for(site)
        unfinished = self._in_cycle.locked() or not self._last or bool(self._last.error)
        old_site.control.stop_reason = "the configuration was reloaded"
        site.context.take_over(old_site.context)
        if old_actor:
            old_actor.hosts.retire(actor.hosts if actor else None)
        self._current, self._refusal = (site, actor), None
        self._dry_watch = ReserveTracker(site.context)
        self.metrics.config_refused.set(0)
        self.metrics.dry_run.set(self.config.run.dry_run)
        return unfinished

    def refuse_reload(self, error: MoacsError) -> None:
        self._refusal = (
            f"The daemon refused its last reload, and keeps its old configuration: {error}"
        )
        self.metrics.config_refused.set(1)
        self.run(self.report)

    def _attempt(self, job: Callable[[], MoacsError | None]) -> Exception | None:
        try:
            return job()
        except Interrupted:
            return None
        except MoacsError as error:
            log.error("A job failed", job=job.__name__, error=str(error))
            return error
        except Exception as error:
            log.exception("A bug in moacs. Please report it", job=job.__name__)
            return error

    def _standing(self) -> object:
        return self._mode(), self.health.problems()

    def _mode(self) -> DaemonMode:
        if self._control.stop_reason:
            return "stopping"
        if self.config.run.dry_run:
            return "dry run"
        return "standing by" if self._active is False else "acting"

    def _actor_for(self, site: Site) -> Actor | None:
        if site.config.run.dry_run:
            return None
        return site.actor(self._lock.is_held)

    def _may_act(self) -> bool:
        """Take the lock if it is free. A standby tries at every check."""
        held, was = False, self._active
        try:
            held = self._lock.acquire()
        finally:
            self._set_active(held)
        self.health.lock_answered()
        if held != was:
            waiting = f"Standing by: another moacs process holds the lock. {IF_SHARED}"
            log.info("Holding the lock" if held else waiting)
            self._recovery_due |= held
        return held

    def _let_go(self) -> None:
        """A cycle from before the dry run needs the lock until its migrations have ended."""
        if self._active is not None and not self._in_cycle.locked():
            self._lock.release()
            self._set_active(None)

    def _set_active(self, held: bool | None) -> None:
        if self._active and not held:
            self.health.stop_acting()
            self.metrics.stop_acting()
        self._active = held
        self.metrics.active.set(bool(held))
        if not held:
            self.metrics.show_states({})
            self.journal.forget_clock_steps()  # the active daemon corrects the journal for them

    def _can_unstall(self, actor: Actor) -> bool:
        """Have the services come back that a stalled migration waits for?"""
        stalled = {h.subject for h in self.health.holds.all if h.kind == Kind.STALLED}
        if not stalled or not self._active:
            return False
        services, now = actor.reader.services(), self.clock.monotonic()
        if now < self._unstall_tried_at + _BETWEEN_RECOVERIES_SECONDS:
            return False  # a cold migration can stall with both services up
        possible = any(
            all(host in services and services[host].up for host in (move.source, move.destination))
            for move in self.journal.open_moves().values()
            if move.server in stalled
        )
        self._unstall_tried_at = now if possible else self._unstall_tried_at
        return possible

    def _can_return(self, actor: Actor) -> bool:
        """Is a server that lost its network waiting to be migrated back?"""
        now = self.clock.monotonic()
        waiting = self.health.holds.of_kind(Kind.PORTS_DOWN) and self._active
        if not waiting or now < self._returns_tried_at + _BETWEEN_RECOVERIES_SECONDS:
            return False
        if actor.writer.why_halt(urgent=True):
            return False
        self._returns_tried_at = now
        return True

    def _show_short(self, neighborhoods: int) -> None:
        self.metrics.short.set(neighborhoods)
        self.health.note("short", holds=neighborhoods > 0)

    def _show_holds(self) -> None:
        self.health.holds = self.journal.holds()
        self.metrics.show_holds(self.health.holds)


def _log_end(cycle: Cycle, *, is_dry: bool) -> None:
    for move in cycle.plan.migrations if cycle.plan and is_dry else ():
        where = {"source": move.source, "destination": move.destination}
        log.info("Would migrate", cycle=cycle.id, server=move.server, name=move.name, **where)
    outcome = cycle.outcome
    report = log.error if outcome.status == "failed" else log.info
    report("Cycle ended", cycle=cycle.id, status=outcome.status, summary=outcome.summary())
