"""One live migration, from the journal's record of the intent to its end."""

from dataclasses import dataclass
from enum import StrEnum

import structlog

from adapters.cloud import ENDED, Migration, Whereabouts
from adapters.errors import CloudError, Refused, Unavailable, Unclear
from moacs_operator.execution.hands import Hands
from moacs_operator.holds import Hold, Kind
from moacs_operator.journal.store import Intent

log = structlog.get_logger()

_TO_APPEAR_SECONDS = 60  # for a request to leave a trace, before we say that it never arrived
_TO_STOP_SECONDS = 600  # for a migration to end after its deadline


class End(StrEnum):
    """These values are stored in the journal."""

    COMPLETED = "completed"
    FAILED = "failed"  # the server runs on, on its source
    REFUSED = "refused"  # the same, and this destination is no good for it
    NOT_SENT = "not-sent"
    DELETED = "deleted"
    BROKEN = "broken"  # in ERROR, or never ending: only an operator can tell what is safe


@dataclass(frozen=True)
class Landing:
    end: End
    detail: str = ""


class Flight:
    def __init__(self, hands: Hands, entry: int, intent: Intent) -> None:
        self.intent, self._hands, self._entry = intent, hands, entry
        self._request: str | None = None
        self._verdict: Landing | None = None
        self._overdue_since: float | None = None
        self._intervened = self._force_refused = False

    @classmethod
    def launch(cls, hands: Hands, intent: Intent) -> "Flight":
        """Raises Unavailable if the cloud surely did not take it, and may later."""
        hands.require_lock()
        flight = cls(hands, hands.journal.begin_move(intent), intent)
        hands.require_lock()
        try:
            flight._request = hands.writer.migrate(intent.server, intent.destination)
        except Unclear as error:
            log.warning(
                "No clear answer; watching for the effect", server=intent.server, error=str(error)
            )
        except Unavailable as error:
            hands.journal.end_move(flight._entry, End.NOT_SENT, str(error))
            raise
        except CloudError as error:
            flight._verdict = Landing(End.FAILED, str(error))
        return flight

    def poll(self) -> Landing | None:
        """How it ended, now written to the journal; or None while it goes on."""
        landing = self._verdict or self._look()
        if landing:
            holds = self._consequences(landing)
            self._hands.journal.end_move(self._entry, landing.end, landing.detail, holds)
        return landing

    def _look(self) -> Landing | None:
        reader, intent = self._hands.reader, self.intent
        # Just after the request, the newest record can still be that of an earlier migration.
        record = next(
            (m for m in reader.migrations(intent.server) if m.id > intent.after_record), None
        )
        server = reader.whereabouts(intent.server)
        if not server or server.status in ("DELETED", "SOFT_DELETED"):
            return Landing(End.DELETED, "the server was deleted")
        settled = server.task != "migrating"
        if server.status == "ERROR" and (not record or record.status in ENDED):
            return Landing(End.BROKEN, f"the server is in ERROR on {server.host}{self._cause()}")
        if record and record.status in ENDED and settled:
            return self._judge(record, server)
        now = self._hands.clock.now()
        if not record and settled and now > intent.started + _TO_APPEAR_SECONDS:
            if server.host == intent.destination:  # it got there, and the record is gone
                return Landing(End.COMPLETED)
            return Landing(End.NOT_SENT, "Nova has no trace of the request")
        return self._overdue(record) if now > intent.deadline else None

    def _judge(self, record: Migration, server: Whereabouts) -> Landing:
        """ACTIVE proves nothing; the record and the server's host must agree."""
        intent = self.intent
        if record.status == "completed" and server.host == intent.destination:
            return Landing(End.COMPLETED)
        if record.status == "completed":
            return Landing(End.FAILED, f"someone else moved the server to {server.host}")
        if server.host != intent.source:
            return Landing(End.BROKEN, f"the migration failed, but the server is on {server.host}")
        if record.status == "error":
            return Landing(End.REFUSED, f"Nova refused{self._cause()}")
        late = "it passed its deadline and was aborted"
        return Landing(
            End.FAILED,
            late if self._intervened else f"the migration {record.status}{self._cause()}",
        )

    def _cause(self) -> str:
        try:
            cause = self._request and self._hands.reader.failure_reason(
                self.intent.server, self._request
            )
        except CloudError:
            return ""
        return f": {cause}" if cause else ""

    def _overdue(self, record: Migration | None) -> Landing | None:
        hands, server = self._hands, self.intent.server
        self._overdue_since = self._overdue_since or hands.clock.now()
        if hands.clock.now() > self._overdue_since + _TO_STOP_SECONDS:
            return Landing(End.BROKEN, "the migration does not end, even after its deadline")
        ours = record and record.destination == self.intent.destination and not self._intervened
        if record and ours and record.status in ("queued", "preparing", "running"):
            # Nova cannot force a paused guest's migration, or one that has not begun.
            force = hands.config.migration.on_deadline == "force-complete"
            force &= record.status == "running" and not self._force_refused
            action = "force-complete" if force else "abort"
            log.warning("A migration passed its deadline", server=server, action=action)
            hands.announce(action, server)
            try:
                (hands.writer.force_complete if force else hands.writer.abort)(server, record.id)
                self._intervened = True
            except Refused:
                self._force_refused = True
        return None

    def _consequences(self, landing: Landing) -> list[Hold]:
        config, intent, now = self._hands.config, self.intent, self._hands.clock.now()
        if landing.end == End.BROKEN:
            why = f"{intent.server} from {intent.source} to {intent.destination}: {landing.detail}"
            hosts = (intent.source, intent.destination)
            return [Hold(Kind.SERVER_QUARANTINE, intent.server, why)] + [
                Hold(Kind.HOST_QUARANTINE, host, why) for host in hosts
            ]
        if landing.end == End.REFUSED:
            until = now + config.migration.avoid_hours * 3600
            return [
                Hold(Kind.REFUSED_PAIR, intent.server, landing.detail, until, intent.destination)
            ]
        if landing.end == End.COMPLETED and intent.purpose != "hop":
            until = now + config.budget.server_cooldown_hours * 3600
            return [
                Hold(Kind.SERVER_COOLDOWN, intent.server, f"moved to {intent.destination}", until)
            ]
        return []
