"""Keeps a host in Masakari maintenance from before its power-off until it is enabled again.

It does not matter who enables the host, or who disabled it in between. A failed call is a power
fault. It prevents a power-off, but it never prevents enabling the host.
"""

from adapters.cloud import Service
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.hosts.switches import PowerFault, calling
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.policy.cloud.holds import Kind

BEGIN, END = "maintenance on", "maintenance off"  # stored in the journal


class Maintenance:
    def __init__(self, context: ReadContext, writer: GuardedWriter, records: HostRecords) -> None:
        self._context, self._writer, self._records = context, writer, records

    def begin(self, host: str, *, is_requested: bool) -> None:
        self.remember(host)  # first, because a call that fails may have worked
        writer = self._writer.on_request() if is_requested else self._writer
        seconds = self._context.config.migration.avoid_hours * 3600
        with calling(self._records, host, BEGIN, seconds):
            writer.set_maintenance(host, on=True)

    def remember(self, host: str) -> None:
        if not self._records.holds.get(Kind.MAINTENANCE, host):
            self._records.hold(Kind.MAINTENANCE, host, "", None)

    def end(self, host: str) -> None:
        """Masakari does not protect the host until this works, so the fault never expires."""
        try:
            with calling(self._records, host, END, None):
                self._writer.set_maintenance(host, on=False)
        except PowerFault:
            self.remember(host)
            return
        if hold := self._records.holds.get(Kind.MAINTENANCE, host):
            self._records.release(hold)

    def hosts(self) -> set[str]:
        """The hosts in maintenance. Earlier releases stored only the fault of a failed `end`."""
        holds = self._records.holds.all
        return {
            hold.subject for hold in holds if hold.kind == Kind.MAINTENANCE or hold.other == END
        }

    def end_the_due(self, services: dict[str, Service]) -> None:
        for host in sorted(self.hosts() - self._records.that_may_be_off()):
            if host in services and services[host].enabled:
                self._context.control.note_progress()
                self.end(host)
