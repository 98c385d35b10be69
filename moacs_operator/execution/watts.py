"""Measures each host's power consumption. An empty host gives its idle consumption."""

import math
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from functools import partial

import structlog

from adapters.errors import CloudError, brief
from adapters.snapshot import Host, Snapshot
from adapters.threads import in_thread
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.states import HostState
from moacs_operator.journal.database import JournalError
from moacs_operator.journal.energy import Watts
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules

log = structlog.get_logger()

Meter = Callable[[Snapshot], Callable[[str], float | None]]
"""Returns a function that measures one host of this cloud."""

_FRESH_SECONDS = 7 * 86_400
_MOST_HOSTS = 32  # in one cycle
_WAIT_SECONDS = 5
_BETWEEN_TRIES_SECONDS = 3600
_MOST_WATTS = 100_000


class WattMeter:
    def __init__(self, context: ReadContext, meter: Meter | None) -> None:
        self._context, self._meter, self._tried = context, meter, dict[str, float]()
        self._failures: dict[str, str] = {}  # the last logged failure of each host

    def measure(self, snapshot: Snapshot) -> None:
        """Measure a few hosts that have no recent value, empty hosts first. Failures are logged."""
        if not (meter := self._meter):
            return
        context, now = self._context, self._context.clock.now()
        rules, known = Rules(CloudView(snapshot, context.config)), context.energy.watts()

        def is_idle(host: Host) -> bool:
            return not (rules.cloud.residents[host.name] or host.leaked)

        def is_due(host: Host) -> bool:
            old = known.get(host.name)
            is_old = not old or abs(now - old.at) > _FRESH_SECONDS  # a clock can be set back
            is_better = (
                is_idle(host) > old.is_idle or (is_old and is_idle(host) == old.is_idle)
                if old
                else True
            )
            has_rested = abs(now - self._tried.get(host.name, math.inf)) > _BETWEEN_TRIES_SECONDS
            return is_better and has_rested and host.name in on and rules.in_scope(host)

        records = context.journal.hosts()
        off = {name for name, record in records.items() if HostState(record.state).may_be_off}
        on = {host.name for host in snapshot.hosts if host.up} - off
        due = sorted(filter(is_due, snapshot.hosts), key=is_idle, reverse=True)[:_MOST_HOSTS]
        if not due:
            return
        self._tried |= {host.name: now for host in due}
        try:
            read = meter(snapshot)
        except CloudError as error:
            log.warning("Power consumption could not be measured", error=str(error))
            return
        calls = [in_thread(partial(self._measure, read, h.name, is_idle(h))) for h in due]
        wait(calls, _WAIT_SECONDS)  # a slow call goes on, and stores its answer when it comes

    def _measure(self, read: Callable[[str], float | None], host: str, is_idle: bool) -> None:
        try:
            watts, why = read(host) or 0, "The BMC or host_watts_query gives no usable value."
            is_usable = 0 < watts < _MOST_WATTS
        except Exception as error:  # a driver from another package may raise anything
            watts, why, is_usable = 0, brief(error, 600), False
        if is_usable:
            with suppress(JournalError):  # the cycle reports a journal failure
                self._store(Watts(host, watts, is_idle, self._context.clock.now()))
        elif self._failures.get(host) != why:
            self._failures[host] = why
            log.warning("The power consumption of a host could not be measured", host=host, why=why)

    def _store(self, reading: Watts) -> None:
        journal = self._context.journal
        record = journal.hosts().get(reading.host)
        if not (record and HostState(record.state).may_be_off):  # it could be standby power
            journal.energy.set_watts([reading])
            self._tried.pop(reading.host, None)
            self._failures.pop(reading.host, None)
