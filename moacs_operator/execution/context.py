"""Everything that a dry run has access to. Nothing in it can change the cloud."""

import dataclasses
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

import structlog
from msgspec.structs import replace

from adapters.clock import Clock
from adapters.cloud import Reader
from adapters.errors import brief
from adapters.snapshot import Snapshot
from adapters.usage.daily import DailyLoad
from adapters.usage.diagnostics import Diagnostics
from adapters.usage.source import Usage, UsageSource, with_usage
from moacs_operator.config.options import Config, Delays
from moacs_operator.execution.foresight import Foresight
from moacs_operator.journal.approval import Approvals
from moacs_operator.journal.backlog import Backlog
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.demand import Demand
from moacs_operator.journal.energy import Energy
from moacs_operator.journal.events import Events
from moacs_operator.journal.plans import Plans
from moacs_operator.journal.requests import Requests
from moacs_operator.journal.store import Journal
from moacs_operator.policy.cloud.host_servers import without_host_servers
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.runtime.control import Control

log = structlog.get_logger()

_FAILURES_SECONDS = 30 * 86_400  # longer than moacs ever avoids a server by default


@dataclass(frozen=True)
class ReadContext:
    config: Config
    reader: Reader
    usage: UsageSource
    journal: Journal
    control: Control = field(default_factory=Control)
    foresight: Foresight = field(default_factory=Foresight)
    daily_load: DailyLoad | None = None  # with `[load] by_time_of_day`

    @property
    def clock(self) -> Clock:
        return self.journal.clock

    @property
    def events(self) -> Events:
        return self.journal.events

    @property
    def requests(self) -> Requests:
        return self.journal.requests

    @property
    def approvals(self) -> Approvals:
        return self.journal.approvals

    @property
    def energy(self) -> Energy:
        return self.journal.energy

    @property
    def demand(self) -> Demand:
        return self.journal.demand

    @property
    def plans(self) -> Plans:
        return self.journal.plans

    @property
    def backlog(self) -> Backlog:
        return self.journal.backlog

    @property
    def measures_slowly(self) -> bool:
        return isinstance(self.usage, Diagnostics)

    def read(self) -> Snapshot:
        log.info("Reading the cloud")
        return self.reader.snapshot()

    def view_of(self, snapshot: Snapshot) -> CloudView:
        return CloudView(snapshot, self.config, self.journal.holds())

    def foresee(self, cloud: CloudView) -> CloudView:
        """The view with the forecasts that the reserve needs."""
        return self.foresight.add_to(cloud, self.journal)

    def with_failures(self, cloud: CloudView) -> CloudView:
        failed = self.journal.servers_that_keep_failing(self.clock.now() - _FAILURES_SECONDS)
        return cloud.with_outlook(dataclasses.replace(cloud.outlook, failed=failed))

    def take_over(self, earlier: "ReadContext") -> None:
        self.foresight.take_over(earlier.foresight)

    def delays_of(self, host: str) -> Delays:
        return self.config.delays(is_learned=host in self.foresight.learned_hosts)

    def is_empty(self, host: str) -> bool:
        """True if both Nova and Placement show it empty. Servers that belong to it are ignored."""
        view = without_host_servers(self.reader.snapshot([host]), self.config.scope)
        return not view.servers and not any(each.leaked for each in view.hosts)

    def observe(
        self, snapshot: Snapshot | None = None, only: Collection[str] | None = None
    ) -> Snapshot:
        """A snapshot with measured use. Without measurements, servers count at their full size.

        With `only`, a slow source reuses its recent samples, and measures only these hosts.
        """
        snapshot = snapshot or self.read()
        self.control.note_progress()
        log.info("Measuring use", hosts=len(snapshot.hosts), servers=len(snapshot.servers))
        try:
            if only is not None and isinstance(self.usage, Diagnostics):
                usage = self.usage.complete(snapshot, only)
            else:
                usage = self.usage.measure(snapshot)
        except Exception as error:  # a source from another package may raise anything
            log.warning("Use could not be measured", error=brief(error))
            usage = Usage(notes=(f"Use could not be measured: {brief(error)}",))
        snapshot = with_usage(snapshot, usage)
        if self.daily_load:
            snapshot = self.daily_load.with_expected(snapshot, self.clock.now())
        return self.with_watts(snapshot)

    def sample(self, snapshot: Snapshot) -> None:
        """Keep up the history of load, also on a standby."""
        self.usage.sample(snapshot)
        if self.daily_load:
            self.observe(snapshot, only=())

    def with_watts(self, snapshot: Snapshot) -> Snapshot:
        with suppress(JournalError):
            if (hosts := self.energy.with_watts(snapshot.hosts)) is not snapshot.hosts:
                return replace(snapshot, hosts=tuple(hosts))
        return snapshot
