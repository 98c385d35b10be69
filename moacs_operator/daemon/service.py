"""The daemon: cycles on a schedule, light checks between them, and signals."""

import gc
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import structlog
from msgspec.structs import replace

from adapters.errors import MoacsError
from moacs_operator.config import checks
from moacs_operator.config.options import Config
from moacs_operator.daemon import monitoring, systemd
from moacs_operator.daemon.jobs import Jobs
from moacs_operator.daemon.notifier import Notifier
from moacs_operator.daemon.timers import Cron, Period, Timer
from moacs_operator.daemon.web import open_web
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.store import Journal, open_journal
from moacs_operator.operations.status import REPORT_SECONDS
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.lock import open_lock
from moacs_operator.runtime.signals import stop_on_signals
from moacs_operator.wiring import Site

if TYPE_CHECKING:
    from moacs_operator.web.serving.service import WebService

log = structlog.get_logger()

_SAMPLE_SECONDS = 300
_REQUEST_SECONDS = _NOTIFY_SECONDS = 2
_LAST_NOTIFICATION_SECONDS = 3


class Daemon:
    def __init__(self, read_config: Callable[[], Config], os_cloud: str | None) -> None:
        self._read_config, self._os_cloud, self._control = read_config, os_cloud, Control()
        config = read_config()
        self._jobs = jobs = Jobs(self._open_site(config), open_lock(config), self._control)
        self._reload_asked = False
        self._pinged = 0.0
        self._timers = {
            job: Timer(partial(jobs.run, job), period, jobs.clock)
            for job, period in _periods(jobs).items()
        }
        jobs.next_cycle = self._timers[jobs.cycle].next_time
        jobs.cycle_soon = self._timers[jobs.cycle].run_soon
        self._notifier = Notifier(open_journal(config, jobs.clock), jobs.speaks_for_the_cloud)
        self._notifier.prepare(config)()
        self._notifying = Timer(self._notifier.send, _NOTIFY_SECONDS, jobs.clock)
        self._web = open_web(config, os_cloud)
        self._extras: list[Notifier | WebService] = [
            self._notifier,
            *([self._web] if self._web else []),
        ]
        jobs.other_warnings = lambda: [text for each in self._extras for text in each.warnings()]

    def run(self, when_ready: Callable[[], object] = bool) -> None:
        """Returns after SIGTERM or SIGINT, once the migrations in progress have ended."""
        jobs = self._jobs
        stop_on_signals(self._control)
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_reload_asked", True))
        self._listen()
        self._schedule(at_once=not jobs.config.run.cron)
        jobs.run(jobs.report)
        log.info("Started", dry_run=jobs.config.run.dry_run)
        for timer in (*self._timers.values(), self._notifying):
            timer.start()
        if self._web:
            self._web.start()
        systemd.notify("READY=1")
        when_ready()
        self._supervise()
        self._stop()

    def _stop(self) -> None:
        log.info("Stopping after the migrations in progress have ended")
        systemd.notify("STOPPING=1")
        jobs, reported = self._jobs, time.monotonic()
        for timer in self._timers.values():
            timer.stop()
        while jobs.is_busy():
            self._feed_watchdog()
            if time.monotonic() > reported + REPORT_SECONDS:
                reported = time.monotonic()
                jobs.run(jobs.report)
            time.sleep(0.1)
        self._notifying.stop()
        self._notifier.wait(_LAST_NOTIFICATION_SECONDS)  # the next daemon would send it again
        with suppress(JournalError):
            jobs.sign_off()
        log.info("Stopped")

    def _open_site(self, config: Config, journal: Journal | None = None) -> Site:
        site = Site(config, self._os_cloud, self._control.part(), journal=journal)
        site.check_journal()
        for warning in checks.warnings(config):
            log.warning(warning)
        return site

    def _supervise(self) -> None:
        while not self._control.stop_reason:
            self._feed_watchdog()
            if self._reload_asked:
                self._reload_asked = False
                systemd.notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
                self._reload()
                systemd.notify("READY=1")
            time.sleep(0.1)

    def _feed_watchdog(self) -> None:
        """Let systemd restart the daemon only if it hangs. A restart fixes no other problem."""
        watchdog = systemd.watchdog_seconds()
        if watchdog and time.monotonic() > self._pinged + watchdog / 3 and not self._jobs.is_hung():
            systemd.notify("WATCHDOG=1")
            self._pinged = time.monotonic()

    def _listen(self) -> None:
        if address := self._jobs.config.run.listen:
            try:
                monitoring.serve(address, self._jobs.metrics, self._jobs.health.problems)
            except OSError as error:
                log.error(
                    "The daemon cannot serve metrics. Check [run] listen", error=error.strerror
                )

    def _schedule(self, *, at_once: bool) -> None:
        jobs = self._jobs
        for job, period in _periods(jobs).items():
            self._timers[job].set_period(period)
        for job in (jobs.check, jobs.report):
            self._timers[job].run_soon()
        if at_once:
            self._timers[jobs.cycle].run_soon()

    def _reload(self) -> None:
        """The file and the credentials are read again, and apply at once."""
        jobs, old = self._jobs, self._jobs.config
        try:
            asked = self._read_config()
            config = replace(
                asked,
                state=old.state,
                run=replace(asked.run, listen=old.run.listen),
                api=replace(asked.api, listen=old.api.listen),
            )
            if config != asked:
                log.warning("Changes to [state], [run] listen and [api] listen need a restart")
            switches = [each.prepare(config) for each in self._extras]
            unfinished = jobs.switch(self._open_site(config, jobs.journal))
        except MoacsError as error:
            log.error(
                "The reload failed, so the daemon keeps its old configuration", error=str(error)
            )
            jobs.refuse_reload(error)
            return
        for switch in switches:
            switch()
        gc.collect()  # it closes the connections of earlier configurations
        self._schedule(at_once=unfinished and not config.run.cron)
        log.info("Reloaded the configuration", dry_run=config.run.dry_run)


def _periods(jobs: Jobs) -> dict[Callable[[], MoacsError | None], Period]:
    config, run = jobs.config, jobs.config.run
    return {
        jobs.cycle: Cron(run.cron, run.time_zone) if run.cron else run.interval_seconds,
        jobs.check: config.reserve.check_seconds,
        jobs.recover: config.reserve.check_seconds,
        jobs.serve: _REQUEST_SECONDS,
        jobs.sample: _SAMPLE_SECONDS,
        jobs.report: REPORT_SECONDS,
    }
