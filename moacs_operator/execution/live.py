"""One attempt at a live migration: send it, watch it, and tell how it ended."""

import structlog

from adapters.cloud import ENDED, Migration, Whereabouts
from adapters.errors import CloudError, Forbidden, Refused, Unavailable, Unclear
from moacs_operator.execution.states import ATTEMPT, AttemptState, changed
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.journal.store import Intent
from moacs_operator.runtime.context import ReadContext

log = structlog.get_logger()

Result = tuple[AttemptState, str]

_TO_APPEAR_SECONDS = 60  # for a request to leave a trace, before we say that it never arrived
_TO_STOP_SECONDS = 600  # for a migration to end after its deadline, or a tenant's task after it
_TO_AGREE_SECONDS = 20  # Nova writes a migration's record, server and allocations one by one
_UNREADABLE_SECONDS = 120
_BETWEEN_SERVICE_CHECKS_SECONDS = 15
_BETWEEN_ABORTS_SECONDS = 30
_WITH_NO_PORTS = ("SHUTOFF", "SUSPENDED", "SHELVED", "SHELVED_OFFLOADED")
_FIND_THE_GUEST = "Find the guest with `virsh list` on both hosts before any reboot"


class MigrationAttempt:
    def __init__(self, writer: GuardedWriter, entry: int, intent: Intent) -> None:
        self.entry, self.intent = entry, intent
        self.state, self.detail = AttemptState.RUNNING, ""
        self._writer, self._context = writer, writer.context
        self._request: str | None = None
        self._since: dict[str, float] = {}  # when each thing that we wait out was first seen
        self._next_service_check = intent.started + _BETWEEN_SERVICE_CHECKS_SECONDS
        self._next_abort = 0.0
        self._intervened = self._force_refused = False

    @classmethod
    def start(cls, writer: GuardedWriter, intent: Intent) -> "MigrationAttempt":
        """Raises Unavailable if the cloud surely did not take it, and may later."""
        entry, answer = writer.migrate(intent)
        attempt = cls(writer, entry, intent)
        if isinstance(answer, str):
            attempt._request = answer
        elif isinstance(answer, Unclear):
            log.warning(
                "No clear answer; watching for the effect", server=intent.server, error=str(answer)
            )
        elif isinstance(answer, Unavailable):
            writer.context.journal.end_move(entry, AttemptState.NOT_SENT, str(answer))
            raise answer
        else:
            forbidden = isinstance(answer, Forbidden)
            attempt._end(AttemptState.FORBIDDEN if forbidden else AttemptState.FAILED, str(answer))
        return attempt

    def poll(self) -> bool:
        """True once there is nothing more to wait for. `state` and `detail` then say why."""
        if self.state == AttemptState.RUNNING and (result := self._look_or_stall()):
            self._end(*result)
        return self.state != AttemptState.RUNNING

    def _end(self, state: AttemptState, detail: str) -> None:
        in_doubt = state in (AttemptState.BROKEN, AttemptState.STALLED)
        self.state = changed(ATTEMPT, self.state, state)
        self.detail = f"{detail.rstrip('.')}. {_FIND_THE_GUEST}" if in_doubt else detail

    def _look_or_stall(self) -> Result | None:
        """One server that cannot be read, as in a cell that is down, must not hold up the rest."""
        try:
            result = self._look()
        except Unavailable as error:
            self._context.reader.service(self.intent.source)  # raises if all of Nova is down
            if self._waited("unreadable", _UNREADABLE_SECONDS):
                return AttemptState.STALLED, f"it cannot be followed: {error}"
            return None
        self._since.pop("unreadable", None)
        return result

    def _look(self) -> Result | None:
        reader, intent = self._context.reader, self.intent
        # Just after the request, the newest record can still be that of an earlier migration.
        record = next(
            (m for m in reader.migrations(intent.server) if m.id > intent.after_record), None
        )
        server = reader.whereabouts(intent.server)
        if not server or server.status in ("DELETED", "SOFT_DELETED"):
            return AttemptState.DELETED, "the server was deleted"
        settled, now = server.task != "migrating", self._context.clock.now()
        if server.status == "ERROR" and (not record or record.status in ENDED):
            return AttemptState.BROKEN, f"the server is in ERROR on {server.host}{self._cause()}"
        if record and record.status in ENDED and settled:
            return self._judge(record, server)
        if not record and settled and now > intent.started + _TO_APPEAR_SECONDS:
            if server.host == intent.destination:  # it got there, and the record is gone
                return self._judge_ports(server)
            return AttemptState.NOT_SENT, "Nova has no trace of the request"
        overdue = now > intent.deadline
        # Once someone has reset the server's state, no returning service will end it.
        if not (settled and overdue) and (host := self._host_without_service()):
            text = f"nova-compute on {host} is down, so the migration cannot end. Start it"
            return AttemptState.STALLED, text
        return self._overdue(record) if overdue else None

    def _host_without_service(self) -> str | None:
        now = self._context.clock.now()
        if now < self._next_service_check:
            return None
        for host in (self.intent.destination, self.intent.source):
            service = self._context.reader.service(host)
            if service and not service.up:
                return host
        self._next_service_check = now + _BETWEEN_SERVICE_CHECKS_SECONDS
        return None

    def _judge(self, record: Migration, server: Whereabouts) -> Result | None:
        """No one field proves anything: record, server, allocations and ports must agree."""
        intent = self.intent
        if record.status == "completed" and server.host == intent.destination:
            return self._judge_ports(server)
        if record.status != "completed" and server.host != intent.source:
            return AttemptState.BROKEN, f"the migration failed, but the server is on {server.host}"
        if doubt := self._doubt(record):
            text = f"{doubt}, so the guest may not be on {server.host}, where Nova shows it"
            return (AttemptState.BROKEN, text) if self._waited("doubt", _TO_AGREE_SECONDS) else None
        if record.status == "completed":
            return AttemptState.FAILED, f"someone else moved the server to {server.host}"
        if record.status == "error":
            return AttemptState.REFUSED, f"Nova refused{self._cause()}"
        if self._intervened:
            return AttemptState.FAILED, "it passed its deadline and was aborted"
        return AttemptState.FAILED, f"the migration {record.status}{self._cause()}"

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

    def _waited(self, what: str, seconds: float) -> bool:
        now = self._context.clock.now()
        return now >= self._since.setdefault(what, now) + seconds

    def _cause(self) -> str:
        try:
            reader = self._context.reader
            cause = self._request and reader.failure_reason(self.intent.server, self._request)
        except CloudError:
            return ""
        return f": {cause}" if cause else ""

    def _overdue(self, record: Migration | None) -> Result | None:
        if self._waited("overdue", _TO_STOP_SECONDS):
            return AttemptState.BROKEN, "the migration does not end, even after its deadline"
        now, server = self._context.clock.now(), self.intent.server
        if (
            not record
            or record.destination != self.intent.destination
            or record.status not in ("queued", "preparing", "running")
            or self._intervened
            or now < self._next_abort
        ):
            return None
        # Nova cannot force a paused guest's migration, or one that has not begun.
        force = self._context.config.migration.on_deadline == "force-complete"
        force &= record.status == "running" and not self._force_refused
        action = "force-complete" if force else "abort"
        log.warning("A migration passed its deadline", server=server, action=action)
        self._next_abort = now + _BETWEEN_ABORTS_SECONDS
        try:
            self._writer.end_copy(server, record.id, force=force)
            self._intervened = True
        except (Refused, Forbidden):
            self._force_refused = True
        return None


def ports_down(context: ReadContext, intent: Intent) -> list[str]:
    """Those that were up before this move, and are not now. A port that is gone is no fault."""
    ports = context.reader.ports(intent.server) if intent.ports else {}
    return [port for port in intent.ports if ports.get(port) is False]
