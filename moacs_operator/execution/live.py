"""One live migration, from the journal's record of the intent to its end."""

from dataclasses import dataclass
from enum import StrEnum

import structlog

from adapters.cloud import ENDED, Migration, Whereabouts
from adapters.errors import CloudError, Forbidden, Refused, Unavailable, Unclear
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.journal.store import Intent
from moacs_operator.policy.holds import Hold, Kind

log = structlog.get_logger()

_TO_APPEAR_SECONDS = 60  # for a request to leave a trace, before we say that it never arrived
_TO_STOP_SECONDS = 600  # for a migration to end after its deadline
_TO_AGREE_SECONDS = 20  # Nova writes a migration's record, server and allocations one by one
_BETWEEN_SERVICE_CHECKS_SECONDS = 15
_FIND_THE_GUEST = "Find the guest with `virsh list` on both hosts before any reboot"


class End(StrEnum):
    """These values are stored in the journal."""

    COMPLETED = "completed"
    FAILED = "failed"  # the server runs on, on its source
    REFUSED = "refused"  # the same, and this destination is no good for it
    NOT_SENT = "not-sent"
    DELETED = "deleted"
    PORTS_DOWN = "ports-down"  # it moved, and lost its network
    BROKEN = "broken"  # Nova may not know where the guest runs: only an operator can tell


_STAYED = (End.FAILED, End.REFUSED, End.NOT_SENT)


@dataclass(frozen=True)
class AttemptResult:
    end: End
    detail: str = ""


class MigrationAttempt:
    def __init__(self, hands: GuardedWriter, entry: int, intent: Intent) -> None:
        self.intent, self._hands, self._entry = intent, hands, entry
        self._request: str | None = None
        self._verdict: AttemptResult | None = None
        self._overdue_since: float | None = None
        self._intervened = self._force_refused = False
        self._ended_at: float | None = None
        self._services_checked_at = intent.started
        self.stalled: str | None = None
        """Why it cannot end for now. It stays open in the journal, for a later cycle."""

    @classmethod
    def launch(cls, hands: GuardedWriter, intent: Intent) -> "MigrationAttempt":
        """Raises Unavailable or Forbidden if the cloud would have taken no migration."""
        hands.require_lock()
        flight = cls(hands, hands.journal.begin_move(intent), intent)
        hands.require_lock()
        try:
            flight._request = hands.writer.migrate(intent.server, intent.destination)
        except Unclear as error:
            log.warning(
                "No clear answer; watching for the effect", server=intent.server, error=str(error)
            )
        except (Unavailable, Forbidden) as error:
            hands.journal.end_move(flight._entry, End.NOT_SENT, str(error))
            raise
        except CloudError as error:
            flight._verdict = AttemptResult(End.FAILED, str(error))
        return flight

    def poll(self) -> AttemptResult | None:
        """How it ended, now written to the journal; or None while it goes on."""
        result = self._verdict or self._look()
        if result and result.end == End.BROKEN:
            result = AttemptResult(End.BROKEN, f"{result.detail.rstrip('.')}. {_FIND_THE_GUEST}")
        if result:
            holds, lifted = self._consequences(result), self._lifted(result)
            self._hands.journal.end_move(self._entry, result.end, result.detail, holds, lifted)
        elif self.stalled:
            log.error("A migration is stalled", server=self.intent.server, why=self.stalled)
            self._hands.journal.hold(
                Hold(Kind.STALLED, self.intent.server, self._told(self.stalled))
            )
        return result

    def _look(self) -> AttemptResult | None:
        reader, intent = self._hands.reader, self.intent
        # Just after the request, the newest record can still be that of an earlier migration.
        record = next(
            (m for m in reader.migrations(intent.server) if m.id > intent.after_record), None
        )
        server = reader.whereabouts(intent.server)
        if not server or server.status in ("DELETED", "SOFT_DELETED"):
            return AttemptResult(End.DELETED, "the server was deleted")
        settled = server.task != "migrating"
        if server.status == "ERROR" and (not record or record.status in ENDED):
            return AttemptResult(
                End.BROKEN, f"the server is in ERROR on {server.host}{self._cause()}"
            )
        if record and record.status in ENDED and settled:
            return self._judge(record, server)
        now = self._hands.clock.now()
        if not record and settled and now > intent.started + _TO_APPEAR_SECONDS:
            if server.host == intent.destination:  # it got there, and the record is gone
                return self._judge_ports(server)
            return AttemptResult(End.NOT_SENT, "Nova has no trace of the request")
        if now >= self._services_checked_at + _BETWEEN_SERVICE_CHECKS_SECONDS:
            # Once someone has reset the server's state, no returning service will end it.
            self.stalled = None if settled and now > intent.deadline else self._dead_service()
            self._services_checked_at = now
        return self._overdue(record) if now > intent.deadline and not self.stalled else None

    def _dead_service(self) -> str | None:
        for host in (self.intent.destination, self.intent.source):
            service = self._hands.reader.service(host)
            if service and not service.up:
                text = f"nova-compute on {host} is down, so the migration cannot end"
                return f"{text}. Start it. {_FIND_THE_GUEST}"
        return None

    def _judge(self, record: Migration, server: Whereabouts) -> AttemptResult | None:
        """No one field proves anything: record, server, allocations and ports must agree."""
        intent = self.intent
        if record.status == "completed" and server.host == intent.destination:
            return self._judge_ports(server)
        if record.status != "completed" and server.host != intent.source:
            return AttemptResult(
                End.BROKEN, f"the migration failed, but the server is on {server.host}"
            )
        if doubt := self._doubt(record):
            where = f"so the guest may not be on {server.host}, where Nova shows it"
            return (
                AttemptResult(End.BROKEN, f"{doubt}, {where}")
                if self._waited(_TO_AGREE_SECONDS)
                else None
            )
        if record.status == "completed":
            return AttemptResult(End.FAILED, f"someone else moved the server to {server.host}")
        if record.status == "error":
            return AttemptResult(End.REFUSED, f"Nova refused{self._cause()}")
        late = "it passed its deadline and was aborted"
        return AttemptResult(
            End.FAILED,
            late if self._intervened else f"the migration {record.status}{self._cause()}",
        )

    def _doubt(self, record: Migration) -> str | None:
        """A sign that Nova did not undo a migration, which libvirt may have finished alone."""
        destination = self.intent.destination
        if record.status == "error" and record.destination:
            return "the migration ended in error after it began"
        if destination in self._hands.reader.allocated_on(self.intent.server):
            return f"the migration left an allocation on {destination}"
        return None

    def _judge_ports(self, server: Whereabouts) -> AttemptResult | None:
        intent, allowed = self.intent, self._hands.config.migration.port_seconds
        down = ports_down(self._hands, intent)
        if down and not self._waited(allowed):
            return None
        if not down or server.task or server.status not in ("ACTIVE", "PAUSED"):
            return AttemptResult(End.COMPLETED)  # a stop or a reboot takes ports down too
        text = f"its port {down[0]} is still down on {intent.destination} after {allowed:g} s"
        return AttemptResult(End.PORTS_DOWN, text)

    def _waited(self, seconds: float) -> bool:
        """Has this long passed since we first saw the end?"""
        now = self._hands.clock.now()
        self._ended_at = self._ended_at or now
        return now >= self._ended_at + seconds

    def _cause(self) -> str:
        try:
            cause = self._request and self._hands.reader.failure_reason(
                self.intent.server, self._request
            )
        except CloudError:
            return ""
        return f": {cause}" if cause else ""

    def _overdue(self, record: Migration | None) -> AttemptResult | None:
        hands, server = self._hands, self.intent.server
        self._overdue_since = self._overdue_since or hands.clock.now()
        if hands.clock.now() > self._overdue_since + _TO_STOP_SECONDS:
            return AttemptResult(End.BROKEN, "the migration does not end, even after its deadline")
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

    def _consequences(self, result: AttemptResult) -> list[Hold]:
        config, intent, now = self._hands.config, self.intent, self._hands.clock.now()
        why = self._told(result.detail)
        if result.end == End.BROKEN:
            hosts = (intent.source, intent.destination)
            return [Hold(Kind.SERVER_QUARANTINE, intent.server, why)] + [
                Hold(Kind.HOST_QUARANTINE, host, why) for host in hosts
            ]
        if result.end == End.PORTS_DOWN and intent.purpose == "return":
            # The fault is Neutron's as a whole, or the server's, so any further move may harm.
            return [Hold(Kind.SERVER_QUARANTINE, intent.server, why), Hold(Kind.BREAKER, "", why)]
        if result.end == End.PORTS_DOWN:
            return [
                Hold(Kind.NETWORK_FAULT, intent.destination, f"{why}. Check its Neutron agent"),
                Hold(Kind.PORTS_DOWN, intent.server, why, other=intent.source),
            ]
        if result.end == End.REFUSED:
            until = now + config.migration.avoid_hours * 3600
            return [
                Hold(Kind.REFUSED_PAIR, intent.server, result.detail, until, intent.destination)
            ]
        if result.end == End.COMPLETED and intent.purpose != "hop":
            until = now + config.budget.server_cooldown_hours * 3600
            return [
                Hold(Kind.SERVER_COOLDOWN, intent.server, f"moved to {intent.destination}", until)
            ]
        return []

    def _lifted(self, result: AttemptResult) -> list[Hold]:
        holds = [Hold(Kind.STALLED, self.intent.server)]
        if self.intent.purpose == "return" and result.end not in _STAYED:
            holds += self._hands.journal.holds(Kind.PORTS_DOWN).on(self.intent.server)
        return holds

    def _told(self, detail: str) -> str:
        intent = self.intent
        return f"{intent.server} from {intent.source} to {intent.destination}: {detail}"


def ports_down(hands: GuardedWriter, intent: Intent) -> list[str]:
    """Those that were up before this move, and are not now. A port that is gone is no fault."""
    ports = hands.reader.ports(intent.server) if intent.ports else {}
    return [port for port in intent.ports if ports.get(port) is False]
