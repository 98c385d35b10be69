"""Power control calls. A failed call raises a power fault, which ends when the call works."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from adapters.errors import CloudError
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.policy.cloud.holds import Kind

log = structlog.get_logger()

SECONDS_FOR_A_BMC = 60  # to answer, before moacs goes on without it
_BETWEEN_BATCHES_SECONDS = 15


class PowerFault(CloudError):
    """A call failed, and an alarm has been raised."""


@contextmanager
def calling(records: HostRecords, host: str, call: str, seconds: float | None) -> Iterator[None]:
    """The name of the `call` is stored in the journal, with a fault that lasts for `seconds`."""
    try:
        yield
    except CloudError as error:
        log.error("A power control call failed", call=call, host=host, error=str(error))
        records.hold(Kind.POWER_FAULT, host, str(error), seconds, call)
        raise PowerFault(str(error)) from None
    if hold := records.holds.get(Kind.POWER_FAULT, host, call):
        records.release(hold)


class Switches:
    """The power driver, and when each host was last asked or powered on."""

    def __init__(self, context: ReadContext, writer: GuardedWriter, records: HostRecords) -> None:
        self._writer, self._records, self._now = writer, records, context.clock.monotonic
        self._config = context.config
        self.avoid_seconds = self._config.migration.avoid_hours * 3600
        self._turned_on: dict[str, float] = {}  # the time of each recent power-on
        self._settled_at: dict[str, float] = {}  # a clear answer, or a failure that has lasted
        self._unknown_since: dict[str, float] = {}

    def is_on(self, host: str) -> bool | None:
        if self._records.holds.get(Kind.POWER_FAULT, host, "status"):
            self._settled_at[host] = self._now()
        with calling(self._records, host, "status", self.avoid_seconds):
            on = self._writer.is_on(host)
        if on is None:
            self._unknown_since.setdefault(host, self._now())
            self._settled_at.pop(host, None)
        else:
            self._settled_at[host] = self._now()
            self._unknown_since.pop(host, None)
        return on

    def seconds_since_answer(self, host: str) -> float:
        return self._now() - self._settled_at.get(host, -math.inf)

    def stays_unknown(self, host: str) -> bool:
        """True if the power state has been unknown for longer than a slow BMC needs to answer."""
        return self._now() >= self._unknown_since.get(host, math.inf) + SECONDS_FOR_A_BMC

    def has_turn(self, host: str) -> bool:
        """Only a few hosts are powered on together, to limit the load on the power feed."""
        since = self._now() - _BETWEEN_BATCHES_SECONDS
        self._turned_on = {name: at for name, at in self._turned_on.items() if at > since}
        return host in self._turned_on or len(self._turned_on) < self._config.power.on_at_once

    def turn_on(self, host: str, why: str) -> bool:
        """False if it must wait its turn."""
        if not self.has_turn(host):
            return False
        if host not in self._turned_on:
            with calling(self._records, host, "on", self.avoid_seconds):
                self._writer.power_on(host, why)
            self._turned_on[host] = self._now()
        return True
