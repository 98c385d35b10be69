"""One attempt at a migration of either kind: send it, watch it, and tell how it ended."""

from abc import ABC, abstractmethod
from contextlib import suppress

import structlog

from adapters.clock import steady
from adapters.cloud import Migration, Whereabouts
from adapters.errors import CloudError, Forbidden, HostNotFound, Unavailable, Unclear
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.states import ATTEMPT, AttemptState, changed
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.journal.store import Intent
from moacs_operator.policy.cloud.cells import HOW_TO_DECLARE
from moacs_operator.policy.rules.service_path import agent_is_down

log = structlog.get_logger()

Result = tuple[AttemptState, str]

TO_APPEAR_SECONDS = 60  # a request that leaves no trace in this time counts as not sent
TO_AGREE_SECONDS = 20  # Nova writes a migration's record, server and allocations one by one
_UNREADABLE_SECONDS = 120
_BETWEEN_SERVICE_CHECKS_SECONDS = 15
_HARMLESS_FAILURES = (AttemptState.FAILED, AttemptState.REFUSED)
_IN_DOUBT = (AttemptState.BROKEN, AttemptState.STALLED)


class MigrationAttempt(ABC):
    advice = ""  # for the operator, if the attempt ends as BROKEN or STALLED

    def __init__(
        self, context: ReadContext, writer: GuardedWriter, entry: int, intent: Intent
    ) -> None:
        self.entry, self.intent = entry, intent
        self.state, self.detail = AttemptState.RUNNING, ""
        self.is_scheduled = False  # Nova's scheduler has accepted the destination
        self._writer, self._context = writer, context
        self._now = steady(self._context.clock, intent.started)  # a clock jump must not abort it
        self._request: str | None = None
        self._since: dict[str, float] = {}  # when each condition in `_waited` was first seen
        self._next_service_check = intent.started + _BETWEEN_SERVICE_CHECKS_SECONDS

    @classmethod
    def start(
        cls, context: ReadContext, writer: GuardedWriter, intent: Intent
    ) -> "MigrationAttempt":
        """Raises Unavailable if Nova certainly did not get the request, so a retry is safe."""
        now = steady(context.clock, intent.started)
        entry, answer = writer.migrate(intent)
        attempt = cls(context, writer, entry, intent)
        attempt._now = now
        if isinstance(answer, str):
            attempt._request = answer
        elif isinstance(answer, Unclear):
            log.warning(
                "Nova gave no clear answer, so moacs watches for the migration",
                server=intent.server,
                error=str(answer),
            )
        elif isinstance(answer, Unavailable):
            context.journal.end_move(
                entry, intent, AttemptState.NOT_SENT, str(answer), is_cancelled=True
            )
            raise answer
        elif isinstance(answer, HostNotFound):  # though Nova showed that host a moment ago
            text = f"Nova refused the migration, because {intent.destination} is in another cell"
            attempt._end(AttemptState.OTHER_CELL, f"{text}. {HOW_TO_DECLARE}")
        else:
            forbidden = isinstance(answer, Forbidden)
            attempt._end(AttemptState.FORBIDDEN if forbidden else AttemptState.FAILED, str(answer))
        return attempt

    def poll(self) -> bool:
        """True once there is nothing more to wait for. `state` and `detail` then say why."""
        if self.state == AttemptState.RUNNING and (result := self._look_or_stall()):
            self._end(*self._naming_a_dead_service(*result))
        return self.state != AttemptState.RUNNING

    def _end(self, state: AttemptState, detail: str) -> None:
        self.state = changed(ATTEMPT, self.state, state)
        self.detail = f"{detail.rstrip('.')}. {self.advice}" if state in _IN_DOUBT else detail

    def _naming_a_dead_service(self, state: AttemptState, detail: str) -> Result:
        """Nova's own reason is only "ClientException", or "No valid host"."""
        if state not in (*_HARMLESS_FAILURES, *_IN_DOUBT) or not (fault := self._dead_service()):
            return state, detail
        named = f"{detail.rstrip('.')}. The likely cause: {fault}"
        return AttemptState.SERVICE_DOWN if state in _HARMLESS_FAILURES else state, named

    def _dead_service(self) -> str | None:
        reader, intent = self._context.reader, self.intent
        with suppress(CloudError):
            for server in reader.snapshot([intent.source]).servers:
                if server.id == intent.server and server.volume_fault:
                    return server.volume_fault
            for host, agent in reader.dead_agents([intent.destination]).items():
                return agent_is_down(host, agent)
        return None

    def _look_or_stall(self) -> Result | None:
        """One server that cannot be read, as in a cell that is down, must not hold up the rest."""
        try:
            result = self._look()
        except Unavailable as error:
            self._context.reader.service(self.intent.source)  # raises if all of Nova is down
            if self._waited("unreadable", _UNREADABLE_SECONDS):
                return (
                    AttemptState.STALLED,
                    f"moacs cannot read the state of the migration: {error}",
                )
            return None
        self._since.pop("unreadable", None)
        return result

    def _look(self) -> Result | None:
        reader, intent = self._context.reader, self.intent
        # Just after the request, the newest record can still be that of an earlier migration.
        records = [m for m in reader.migrations(intent.server) if m.id > intent.after_record]
        server = reader.whereabouts(intent.server)
        if not server or server.status in ("DELETED", "SOFT_DELETED"):
            return AttemptState.DELETED, "the server was deleted"
        self.is_scheduled = any(record.destination for record in records)
        return self._follow(records, server)

    @abstractmethod
    def _follow(self, records: list[Migration], server: Whereabouts) -> Result | None:
        """`records` are all migrations that are newer than the request, whoever started them."""

    def _stalled_by_a_service(self) -> Result | None:
        now = self._now()
        if now < self._next_service_check:
            return None
        for host in (self.intent.destination, self.intent.source):
            service = self._context.reader.service(host)
            if service and not service.up:
                text = f"nova-compute on {host} is down, so the migration cannot end"
                return AttemptState.STALLED, f"{text}. Start the service"
        self._next_service_check = now + _BETWEEN_SERVICE_CHECKS_SECONDS
        return None

    def _waited(self, what: str, seconds: float) -> bool:
        now = self._now()
        return now >= self._since.setdefault(what, now) + seconds

    def _cause(self) -> str:
        try:
            reader = self._context.reader
            cause = self._request and reader.failure_reason(self.intent.server, self._request)
        except CloudError:
            return ""
        return f": {cause}" if cause else ""
