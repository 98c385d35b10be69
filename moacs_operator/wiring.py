"""The parts that a cycle works with, put together from the configuration."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, cast

import requests

from adapters.clock import Clock, SystemClock
from adapters.cloud import Reader
from adapters.errors import CloudError, InputError
from adapters.files import MIB, read_text
from adapters.openstack.client.api import Api, ReadApi
from adapters.openstack.client.credentials import cloud_of
from adapters.openstack.reader import OpenStackReader
from adapters.openstack.writer import OpenStackWriter
from adapters.power import Power
from adapters.power.ironic import UnlessFake
from adapters.snapshot import Snapshot
from adapters.usage import Context, UsageSource
from adapters.usage.daily import DailyLoad
from adapters.usage.diagnostics import Diagnostics
from adapters.usage.gnocchi import Gnocchi
from adapters.usage.prometheus import PRESETS, Prometheus, Queries
from moacs_operator.config import options
from moacs_operator.config.checks import USAGE_SOURCES, require_usage_source
from moacs_operator.config.file import credential, state_directory
from moacs_operator.config.options import Config
from moacs_operator.config.times import time_zone
from moacs_operator.execution.acting.actor import Actor, new_actor
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.watts import Meter
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.store import Journal, open_journal
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.runtime.connection import asked_for, open_api, require_own_journal
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.power import Unusable, open_driver, without_waiting


class Site:
    """A real cloud. Creating a Site sends nothing, and a Site keeps no object that can write."""

    def __init__(
        self,
        config: Config,
        os_cloud: str | None,
        control: Control,
        *,
        api: ReadApi | None = None,
        journal: Journal | None = None,
        is_awaited: bool = False,  # a person is waiting for the plan
    ) -> None:
        self.api = (api or open_api(config, asked_for(os_cloud))).read_only()
        self.api.wait_only_while(control.keep_going)
        clock = SystemClock()
        reader = OpenStackReader(
            self.api,
            concurrency=config.cloud.concurrency,
            opt_out_keys=config.scope.opt_out_metadata,
            progress=control.reading,
        )
        journal = journal or open_journal(config, clock)
        self._new_usage = partial(
            usage_source,
            config,
            usage_context(config, reader, clock, control.keep_going),
            self.api,
            failing_hosts=partial(_hosts_with_alarms, journal),
            progress=control.show,
            in_scope=partial(_hosts_in_scope, config),
            **{"seconds": config.usage.plan_seconds} if is_awaited else {},
        )
        self.config, self.journal, self.control = config, journal, control
        self.context = ReadContext(
            config,
            reader,
            self._new_usage(),
            journal,
            control,
            daily_load=daily_load(config, state_directory(config)),
        )
        self._is_claimed = False

    def context_with_latest_samples(self) -> ReadContext:
        """Another part of the daemon stores the samples of load. This opens no connection."""
        context = self.context
        return replace(
            context,
            usage=self._new_usage() if context.measures_slowly else context.usage,
            daily_load=daily_load(self.config, state_directory(self.config)),
        )

    def check_journal(self) -> None:
        """Raise InputError if the journal belongs to another cloud. This makes no API call."""
        require_own_journal(self.journal, cloud_of(self.api.connection))

    def claim_journal(self, *, again: bool = True) -> None:
        """Like `check_journal`, but asks the cloud. A journal with no owner gets this cloud."""
        if self._is_claimed and not again:
            return
        self.check_journal()
        journal = self.journal
        with suppress(CloudError, JournalError):  # the work that follows reports the error
            require_own_journal(journal, cloud := self.api.cloud())
            if not journal.owner():
                journal.set_owner(cloud)
            self._is_claimed = True

    def actor(self, has_lock: Callable[[], bool], *, only_wakes: bool = False) -> Actor:
        """The only way to get an Actor. `only_wakes` tolerates an unusable power driver."""
        config, api = self.config, Api.to_cloud_of(self.api)
        try:
            driver = open_driver(config, api)
        except InputError as error:
            if not only_wakes:
                raise
            driver = Unusable(str(error))
        power = driver and UnlessFake(api, without_waiting(config, driver))
        return new_actor(self.context, OpenStackWriter(api), power, has_lock, self._meter(driver))

    def power(self) -> Power | None:
        """For `doctor`, which waits for each answer."""
        api = Api.to_cloud_of(self.api)
        driver = open_driver(self.config, api)
        return driver and UnlessFake(api, driver)

    def _meter(self, driver: Power | None) -> Meter | None:
        config, context = self.config, self.context
        query, of_bmc = config.prometheus.host_watts_query, getattr(driver, "watts", None)

        def meter(snapshot: Snapshot) -> Callable[[str], float | None]:
            if self.api.is_fake():
                return lambda _: None
            if of_bmc and not query:
                return cast("Callable[[str], float | None]", of_bmc)
            source = _prometheus(
                usage_context(config, context.reader, context.clock),
                config.prometheus,
                config.cloud,
            )
            return source.of_hosts(query, snapshot).get

        return meter if query or of_bmc else None


def _hosts_in_scope(config: Config, snapshot: Snapshot) -> set[str]:
    rules = Rules(CloudView(snapshot, config))
    return {host.name for host in snapshot.hosts if rules.in_scope(host)}


def _hosts_with_alarms(journal: Journal) -> set[str]:
    with suppress(JournalError):
        kinds = Kind.HOST_QUARANTINE, Kind.HYPERVISOR_FAULT
        return {hold.subject for hold in journal.holds(*kinds).all}
    return set()


def daily_load(config: Config, folder: Path | None) -> DailyLoad | None:
    zone = time_zone(config.run.time_zone)
    return DailyLoad(folder, zone) if config.plans_by_time_of_day else None


def usage_context(
    config: Config, reader: Reader, clock: Clock, keep_going: Callable[[], bool] = lambda: True
) -> Context:
    return Context(
        reader=reader,
        clock=clock,
        percentile=config.usage.percentile,
        window_seconds=config.usage.window_hours * 3600,
        sustained_seconds=config.load.sustained_minutes * 60,
        max_age_seconds=config.usage.max_age_minutes * 60,
        state_directory=state_directory(config),
        options=config.usage_options,
        keep_going=keep_going,
        needs_highest=config.plans_by_time_of_day,
    )


def usage_source(
    config: Config, context: Context, api: ReadApi | None = None, **for_diagnostics: Any
) -> UsageSource:
    settings = config.usage
    require_usage_source(config)
    built_in: dict[str, Callable[[Context], UsageSource]] = {
        "diagnostics": lambda context: Diagnostics(
            context, settings.diagnostics_per_second, **for_diagnostics
        ),
        "prometheus": lambda context: _prometheus(context, config.prometheus, config.cloud),
        "none": UsageSource,
    }
    if api:
        built_in["gnocchi"] = partial(Gnocchi, api=api)
    if settings.source.lower() in built_in:
        return built_in[settings.source.lower()](context)
    installed = metadata.entry_points(group=USAGE_SOURCES)
    source: UsageSource = installed[settings.source].load()(context)
    return source


def _prometheus(context: Context, settings: options.Prometheus, cloud: options.Cloud) -> Prometheus:
    session = requests.Session()
    session.verify, session.cert = settings.ca_file or True, settings.client_cert_file or None
    if settings.tenant:
        session.headers["X-Scope-OrgID"] = settings.tenant
    if settings.secret_file:
        path = credential(settings.secret_file)
        secret = read_text(path, MIB).strip()
        if settings.username:
            session.auth = (settings.username.encode(), secret.encode(errors="surrogateescape"))  # type: ignore[assignment]
        else:
            session.headers["Authorization"] = f"Bearer {secret}"

    def queries(kind: str, preset: Queries) -> Queries:
        return Queries(
            getattr(settings, f"{kind}_label") or preset.label,
            getattr(settings, f"{kind}_cpu_query") or preset.cpu,
            getattr(settings, f"{kind}_memory_query") or preset.memory,
            "" if getattr(settings, f"{kind}_memory_query") else preset.idle_memory,
        )

    return Prometheus(
        context,
        url=settings.url,
        session=session,
        timeout=max(cloud.timeout_seconds, 120),
        servers=queries("server", PRESETS[settings.servers]),
        hosts=queries("host", PRESETS[settings.hosts]),
    )
