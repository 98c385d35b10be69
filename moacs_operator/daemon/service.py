"""The daemon: cycles on a schedule, light checks between them, and signals."""

import signal
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime

import structlog
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.interval import IntervalTrigger
from msgspec.structs import replace

from adapters.errors import MoacsError
from adapters.snapshot import Snapshot
from moacs_operator.config.options import Config
from moacs_operator.config.times import cron_trigger
from moacs_operator.cycle import recover, run_cycle
from moacs_operator.daemon import monitoring, systemd
from moacs_operator.execution.keeper import Keeper
from moacs_operator.lock import open_lock
from moacs_operator.pulse import Pulse
from moacs_operator.signals import STOPPING, stop_on_signals
from moacs_operator.wiring import Site

log = structlog.get_logger()

_SAMPLE_SECONDS = 300
_TURNING_DRY = "the configuration now asks for a dry run"


class Daemon:
    def __init__(self, read_config: Callable[[], Config], os_cloud: str | None) -> None:
        self._read_config, self._os_cloud = read_config, os_cloud
        self._pulse, self._metrics = Pulse(), monitoring.Metrics()
        config = read_config()
        self._lock = open_lock(config)
        self._site = Site(config, os_cloud, self._pulse)
        self._keeper = self._keeper_for(self._site)
        self._next: tuple[Site, Keeper | None] | None = None  # reloaded, and waiting for its turn
        self._reload_asked = False
        self._active: bool | None = None
        self._recovery_due = False
        self._snapshot: Snapshot | None = None
        self._in_cycle, self._in_check = threading.Lock(), threading.Lock()
        self._scheduler = BackgroundScheduler(
            timezone=UTC, job_defaults={"coalesce": True, "misfire_grace_time": None}
        )

    def run(self) -> None:
        """Returns after SIGTERM or SIGINT, once the migrations in flight have ended."""
        stop_on_signals(self._pulse)
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_reload_asked", True))
        self._listen()
        self._schedule(at_once=True)
        self._scheduler.start()
        log.info("Started", dry_run=self._keeper is None)
        systemd.notify("READY=1")
        self._supervise(until=lambda: self._pulse.stop_reason == STOPPING)
        log.info("Stopping once the migrations in flight have ended")
        systemd.notify("STOPPING=1")
        ending = threading.Thread(target=self._scheduler.shutdown)
        ending.start()
        self._supervise(until=lambda: not ending.is_alive())
        self._lock.release()
        log.info("Stopped")

    @property
    def _config(self) -> Config:
        return self._site.eyes.config

    def _is_healthy(self) -> bool:
        return self._pulse.silent_seconds() < self._config.run.hung_seconds

    def _supervise(self, until: Callable[[], bool]) -> None:
        watchdog, pinged = systemd.watchdog_seconds(), 0.0
        while not until():
            if watchdog and time.monotonic() > pinged + watchdog / 3 and self._is_healthy():
                systemd.notify("WATCHDOG=1")
                pinged = time.monotonic()
            if self._pulse.stop_reason != STOPPING:
                self._reload_if_asked()
            time.sleep(0.1)

    def _listen(self) -> None:
        if address := self._config.run.listen:
            try:
                monitoring.serve(address, self._metrics, self._is_healthy)
            except OSError as error:
                log.error("Metrics are not served. Check [run] listen", error=error.strerror)

    def _schedule(self, *, at_once: bool) -> None:
        config, now = self._config, {"next_run_time": datetime.now(UTC)}
        if config.run.cron:
            cycles = cron_trigger(config.run.cron, config.run.time_zone)
        else:
            cycles = IntervalTrigger(seconds=config.run.interval_seconds, timezone=UTC)
        checks = IntervalTrigger(seconds=config.reserve.check_seconds, timezone=UTC)
        for job, trigger, first in (
            (self._cycle, cycles, now if at_once and not config.run.cron else {}),
            (self._check, checks, now),
            (self._recover, checks, {}),
            (self._sample, IntervalTrigger(seconds=_SAMPLE_SECONDS, timezone=UTC), {}),
        ):
            self._scheduler.add_job(
                self._guarded, trigger, [job], id=job.__name__, replace_existing=True, **first
            )
        self._metrics.dry_run.set(config.run.dry_run)

    def _guarded(self, job: Callable[[], None]) -> None:
        """Nothing that a job meets may end the daemon."""
        try:
            with self._pulse.watched():
                if self._pulse.beat():
                    job()
        except MoacsError as error:
            log.error("A job failed", job=job.__name__.strip("_"), error=str(error))
        except Exception:
            log.exception("A fault in moacs. Please report it", job=job.__name__.strip("_"))

    def _may_act(self) -> bool:
        """Take the lock if it is free. A standby tries at every check."""
        held, was = False, self._active
        try:
            held = self._lock.acquire()
        finally:
            self._active = held
            self._metrics.active.set(held)
        if held != was:
            log.info("Holding the lock" if held else "Standing by: another moacs holds the lock")
            systemd.notify(f"STATUS={'Active' if held else 'Standing by'}")
            self._recovery_due |= held
        return held

    def _cycle(self) -> None:
        while not self._in_cycle.acquire(timeout=1):
            self._pulse.beat()
        try:
            if not self._pulse.beat() or (self._keeper and not self._may_act()):
                return
            cycle = run_cycle(self._site.eyes, self._keeper)
            if cycle.plan:
                self._recovery_due = cycle.outcome.status == "failed"
        finally:
            self._in_cycle.release()
        self._snapshot = cycle.snapshot or self._snapshot
        self._metrics.after_cycle(cycle)
        outcome = cycle.outcome
        if cycle.plan and not self._keeper:
            for move in cycle.plan.migrations:
                where = {"source": move.source, "destination": move.destination}
                log.info(
                    "Would migrate", cycle=cycle.id, server=move.server, name=move.name, **where
                )
        report = log.error if outcome.status == "failed" else log.info
        report("Cycle ended", cycle=cycle.id, status=outcome.status, summary=outcome.summary())
        self._metrics.show_holds(self._site.eyes.journal.holds())

    def _recover(self) -> None:
        """After a takeover or a failure. With cron, the next cycle can be a day away."""
        if self._recovery_due and self._in_cycle.acquire(blocking=False):
            try:
                if self._keeper and self._may_act():
                    self._recovery_due = recover(self._keeper).outcome.status == "failed"
            finally:
                self._in_cycle.release()

    def _check(self) -> None:
        with self._in_check:
            keeper = self._keeper
            if not keeper:
                return
            try:
                # A cycle that has lost the lock must not get it back, and go on with an old plan.
                if self._lock.is_held() if self._in_cycle.locked() else self._may_act():
                    keeper.check()
                    self._metrics.show_holds(keeper.hands.journal.holds())
                    self._metrics.short.set(keeper.short)
            except MoacsError:
                self._metrics.check_failures.inc()
                raise

    def _sample(self) -> None:
        eyes = self._site.eyes
        # With cron, the last cycle's list of servers can be a day old.
        if self._config.run.cron or not self._snapshot:
            self._snapshot = eyes.reader.snapshot()
        eyes.usage.sample(self._snapshot)

    def _keeper_for(self, site: Site) -> Keeper | None:
        if site.eyes.config.run.dry_run:
            return None
        return Keeper(site.hands(self._lock.is_held), on_wake=self._metrics.wakes.inc)

    def _reload_if_asked(self) -> None:
        if self._reload_asked:
            self._reload_asked = False
            systemd.notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
            self._reload()
            systemd.notify("READY=1")
        if self._next and self._in_cycle.acquire(blocking=False):
            try:
                if self._in_check.acquire(blocking=False):
                    self._switch(*self._next)
                    self._in_check.release()
            finally:
                self._in_cycle.release()

    def _reload(self) -> None:
        try:
            config, old = self._read_config(), self._config
            if (config.state, config.run.listen) != (old.state, old.run.listen):
                log.warning("Changes to [state] and [run] listen need a restart")
            config = replace(config, state=old.state)
            site = Site(config, self._os_cloud, self._pulse, journal=self._site.eyes.journal)
            self._next = site, self._keeper_for(site)
        except MoacsError as error:
            log.error("The old configuration stays in force", error=str(error))
            return
        if config.run.dry_run and self._keeper:
            self._pulse.stop_reason = self._pulse.stop_reason or _TURNING_DRY

    def _switch(self, site: Site, keeper: Keeper | None) -> None:
        self._site, self._keeper, self._next = site, keeper, None
        if self._pulse.stop_reason == _TURNING_DRY:
            self._pulse.stop_reason = None
        if not keeper:
            self._lock.release()
            self._metrics.active.set(0)
        self._schedule(at_once=False)
        log.info("Reloaded the configuration", dry_run=keeper is None)
