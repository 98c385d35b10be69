"""How a live migration is watched, and how it ended."""

import structlog

from adapters.cloud import ENDED, LIVE, Migration, Whereabouts
from adapters.errors import Forbidden, Refused
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.migration.attempt import (
    TO_AGREE_SECONDS,
    TO_APPEAR_SECONDS,
    MigrationAttempt,
    Result,
)
from moacs_operator.execution.migration.convergence import Convergence
from moacs_operator.execution.states import AttemptState
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.journal.store import Intent

log = structlog.get_logger()

_TO_STOP_SECONDS = 600  # for a migration to end after its deadline, or a tenant's task after it
_BETWEEN_ABORTS_SECONDS = 30
_WITH_NO_PORTS = ("SHUTOFF", "SUSPENDED", "SHELVED", "SHELVED_OFFLOADED")


class LiveAttempt(MigrationAttempt):
    advice = "Find the guest with `virsh list` on both hosts before any reboot"

    def __init__(
        self, context: ReadContext, writer: GuardedWriter, entry: int, intent: Intent
    ) -> None:
        super().__init__(context, writer, entry, intent)
        self._next_abort = 0.0
        self._intervened: Result | None = None  # set once moacs has aborted or forced it
        self._force_refused = False
        self._copy = Convergence(self._context, entry, intent)

    def _follow(self, records: list[Migration], server: Whereabouts) -> Result | None:
        intent, record = self.intent, next((m for m in records if m.kind == LIVE), None)
        settled, now = server.task != "migrating", self._now()
        if server.status == "ERROR" and (not record or record.status in ENDED):
            return AttemptState.BROKEN, f"the server is in ERROR on {server.host}{self._cause()}"
        if record and record.status in ENDED and settled:
            return self._judge(record, server)
        if not record and settled and now > intent.started + TO_APPEAR_SECONDS:
            if server.host == intent.destination:  # it got there, and the record is gone
                return self._judge_ports(server)
            return AttemptState.NOT_SENT, "Nova has no trace of the request"
        if record and record.status == "running" and not self._intervened:
            self._copy.look(record.id, now)
        overdue = now > self._copy.deadline
        # Once someone has reset the server's state, no returning service will end it.
        stalled = None if settled and overdue else self._stalled_by_a_service()
        if stalled:
            return stalled
        if overdue and self._waited("overdue", _TO_STOP_SECONDS):
            return AttemptState.BROKEN, "the migration is still running long after its deadline"
        if overdue or self._copy.why_hopeless:
            self._end_copy(record)
        return None

    def _judge(self, record: Migration, server: Whereabouts) -> Result | None:
        """No single field is proof: record, server, allocations and ports must agree."""
        intent = self.intent
        if record.status == "completed" and server.host == intent.destination:
            return self._judge_ports(server)
        if record.status != "completed" and server.host != intent.source:
            return AttemptState.BROKEN, f"the migration failed, but the server is on {server.host}"
        if doubt := self._doubt(record):
            text = f"{doubt}, so the server may not run on {server.host}, where Nova shows it"
            return (AttemptState.BROKEN, text) if self._waited("doubt", TO_AGREE_SECONDS) else None
        if record.status == "completed":
            return AttemptState.FAILED, f"someone else migrated the server to {server.host}"
        if record.status == "error":
            return AttemptState.REFUSED, f"Nova refused the migration{self._cause()}"
        if self._intervened:
            return self._intervened
        how = "was cancelled" if record.status == "cancelled" else record.status
        return AttemptState.FAILED, f"the migration {how}{self._cause()}"

    def _doubt(self, record: Migration) -> str | None:
        """A sign that Nova did not undo a migration, which libvirt may have finished alone."""
        destination = self.intent.destination
        if record.status == "error" and record.destination:
            return "the migration ended in error after it began"
        if destination in self._context.reader.allocated_on(self.intent.server):
            return f"the migration left an allocation on {destination}"
        return None

    def _judge_ports(self, server: Whereabouts) -> Result | None:
        intent, allowed = self.intent, self._context.config.migration.port_seconds
        down = ports_down(self._context, intent)
        if not down or server.status in _WITH_NO_PORTS:
            return AttemptState.COMPLETED, ""
        if server.task and not self._waited("task", _TO_STOP_SECONDS):
            self._since.pop("ports", None)  # a reboot takes ports down too
            return None
        if not self._waited("ports", allowed):
            return None
        text = f"its port {down[0]} is still down on {intent.destination} after {allowed:g} s"
        return AttemptState.PORTS_DOWN, text

    def _end_copy(self, record: Migration | None) -> None:
        now, server = self._now(), self.intent.server
        if (
            not record
            or record.destination != self.intent.destination
            or record.status not in ("queued", "preparing", "running")
            or self._intervened
            or now < self._next_abort
        ):
            return
        # Nova cannot force a paused guest's migration, or one that has not begun.
        force = self._context.config.migration.on_deadline == "force-complete"
        force &= record.status == "running" and not self._force_refused
        action = "force-complete" if force else "abort"
        if hopeless := self._copy.why_hopeless:
            log.warning("A migration does not converge", server=server, action=action, why=hopeless)
            result = AttemptState.NO_PROGRESS, f"it did not converge, and was aborted: {hopeless}"
        else:
            log.warning("A migration passed its deadline", server=server, action=action)
            result = AttemptState.FAILED, "it passed its deadline and was aborted"
        self._next_abort = now + _BETWEEN_ABORTS_SECONDS
        try:
            self._writer.end_copy(server, record.id, force=force)
            self._intervened = result
        except (Refused, Forbidden):
            self._force_refused = True


def ports_down(context: ReadContext, intent: Intent) -> list[str]:
    """The ports that were up before this migration, and are down now. Deleted ports are ignored."""
    ports = context.reader.ports(intent.server) if intent.ports else {}
    return [port for port in intent.ports if ports.get(port) is False]
