"""Measures each host's power consumption. An empty host gives its idle consumption."""

import math
from collections.abc import Callable, Mapping, Sequence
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
from moacs_operator.policy.cloud.energy import by_hardware
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules

log = structlog.get_logger()

Meter = Callable[[Snapshot], Callable[[str], float | None]]
"""Returns a function that measures one host of this cloud."""

_FRESH_SECONDS = 7 * 86_400
_MOST_HOSTS = 32  # in one cycle
_WAIT_SECONDS = 5
_BETWEEN_TRIES_SECONDS = 3600
_LEAST_WATTS, _MOST_WATTS = 25, 100_000  # a machine that is off can show up to about 25 W


class WattMeter:
    def __init__(self, context: ReadContext, meter: Meter | None) -> None:
        self._context, self._meter, self._tried = context, meter, dict[str, float]()
        self._failures: dict[str, str] = {}  # the last logged failure of each host

    def measure(self, snapshot: Snapshot) -> Snapshot:
        """Measure a few hosts that have no recent value, and return the snapshot with the values.

        `snapshot` has the measured load. Failures are logged.
        """
        if not self._meter:
            return snapshot
        self._measure_the_due(self._meter, snapshot)
        return self._context.with_watts(snapshot)

    def _measure_the_due(self, meter: Meter, snapshot: Snapshot) -> None:
        context, now = self._context, self._context.clock.now()
        rules = Rules(CloudView(snapshot, context.config))
        known = {(each.host, each.load is None): each.at for each in context.energy.watts()}
        records = context.journal.hosts()
        off = {name for name, record in records.items() if HostState(record.state).may_be_off}
        loads = _loads(rules.cloud)

        def is_due(host: Host) -> bool:
            if host.name not in loads or not host.up or host.name in off:
                return False
            # The absolute value, because a clock can be set back.
            age = abs(now - known.get((host.name, loads[host.name] is None), math.inf))
            has_rested = abs(now - self._tried.get(host.name, math.inf)) > _BETWEEN_TRIES_SECONDS
            return age > _FRESH_SECONDS and has_rested and rules.in_scope(host)

        if not (waiting := list(filter(is_due, snapshot.hosts))):
            return
        due = _in_turn(snapshot.hosts, waiting, loads)[:_MOST_HOSTS]
        self._tried |= dict.fromkeys(due, now)
        try:
            read = meter(snapshot)
        except CloudError as error:
            log.warning("Power consumption could not be measured", error=str(error))
            return
        calls = [in_thread(partial(self._measure, read, host, loads[host])) for host in due]
        wait(calls, _WAIT_SECONDS)  # a slow call goes on, and stores its answer when it comes

    def _measure(self, read: Callable[[str], float | None], host: str, load: float | None) -> None:
        try:
            watts, why = read(host) or 0, "The BMC or host_watts_query gives no usable value."
            is_usable = _LEAST_WATTS < watts < _MOST_WATTS
        except Exception as error:  # a driver from another package may raise anything
            watts, why, is_usable = 0, brief(error, 600), False
        if is_usable:
            with suppress(JournalError):  # the cycle reports a journal failure
                self._store(Watts(host, watts, load, self._context.clock.now()))
        elif self._failures.get(host) != why:
            self._failures[host] = why
            log.warning("The power consumption of a host could not be measured", host=host, why=why)

    def _store(self, reading: Watts) -> None:
        journal = self._context.journal
        record = journal.hosts().get(reading.host)
        if not (record and HostState(record.state).may_be_off):  # it could be standby power
            journal.energy.set_watts(reading)
            self._tried.pop(reading.host, None)
            self._failures.pop(reading.host, None)


def _in_turn(
    hosts: Sequence[Host], due: Sequence[Host], loads: Mapping[str, float | None]
) -> list[str]:
    """Each model of hardware gets its turn at once, or a plan would compare facts with guesses."""
    model_of = {h.name: n for n, alike in enumerate(by_hardware(hosts)) for h in alike}
    seen, place = set[tuple[int, bool]](), {}
    for name in (host.name for host in due):
        is_loaded = loads[name] is not None
        place[name] = (model_of[name], is_loaded) in seen, is_loaded
        seen.add((model_of[name], is_loaded))
    return sorted(place, key=place.__getitem__)


def _loads(cloud: CloudView) -> dict[str, float | None]:
    """The share of each host's cores that is busy now, or None if the host is empty.

    A host whose load is unknown is left out, because its watts would say nothing.
    """
    loads: dict[str, float | None] = {}
    for name, host in cloud.hosts.items():
        running = [s.cpu_sustained for s in cloud.residents[name] if s.status != "SHUTOFF"]
        if not (cloud.residents[name] or host.leaked):
            loads[name] = None
        elif host.cpu_sustained is not None or not (host.leaked or None in running):
            cores = max(host.cpu_sustained or 0, sum(filter(None, running)))
            loads[name] = min(cores / max(host.vcpus, 1), 1)
    return loads
