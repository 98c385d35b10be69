"""How a cold migration is watched and confirmed, and how it ended.

Nova cannot abort a cold migration. If it does not end, it stays open in the journal, and a later
cycle confirms it. moacs never gives it up while it could still reach VERIFY_RESIZE.
"""

from adapters.cloud import COLD, Migration, Whereabouts
from adapters.errors import Forbidden, Refused, Unclear
from moacs_operator.execution.migration.attempt import (
    TO_AGREE_SECONDS,
    TO_APPEAR_SECONDS,
    MigrationAttempt,
    Result,
)
from moacs_operator.execution.states import AttemptState

_BETWEEN_CONFIRMS_SECONDS = 15
_TO_CONFIRM_SECONDS = 120


class ColdAttempt(MigrationAttempt):
    advice = "Before you start the server, check which host has its disk"
    _next_confirm, _refusal = 0.0, ""

    def _follow(self, records: list[Migration], server: Whereabouts) -> Result | None:
        intent, now = self.intent, self._now()
        ours = (
            m for m in records if m.kind == COLD and m.destination in (None, intent.destination)
        )
        record = next(ours, None)
        if not record:
            is_busy = server.status == "RESIZE" and not records
            if not is_busy and now > intent.started + TO_APPEAR_SECONDS:
                return AttemptState.NOT_SENT, "Nova has no trace of the request"
        elif record.status == "finished" and record is records[-1]:
            return self._confirm(server)
        elif record.status in ("confirmed", "reverted", "error"):
            return self._judge(record, server, is_last=record is records[-1])
        if server.status == "ERROR" and self._waited("error", TO_AGREE_SECONDS):
            return self._in_error(server)
        is_confirming = record and record.status == "confirming"
        if now > intent.deadline and (
            not is_confirming or self._waited("confirm", _TO_CONFIRM_SECONDS)
        ):
            return (
                AttemptState.STALLED,
                "its cold migration has passed its deadline, and cannot be aborted",
            )
        return self._stalled_by_a_service()

    def _confirm(self, server: Whereabouts) -> Result | None:
        """The newest record is this migration, so a tenant's resize is never confirmed here."""
        now = self._now()
        if server.status == "ERROR":
            return self._in_error(server)
        if server.status == "VERIFY_RESIZE" and not server.task and now >= self._next_confirm:
            self._next_confirm = now + _BETWEEN_CONFIRMS_SECONDS
            try:
                self._writer.confirm(self.intent.server)
            except (Refused, Forbidden, Unclear) as error:
                self._refusal = f": {error}"
            else:
                return None
        if self._waited("confirm", _TO_CONFIRM_SECONDS):
            return AttemptState.STALLED, f"its cold migration cannot be confirmed{self._refusal}"
        return self._stalled_by_a_service()

    def _judge(self, record: Migration, server: Whereabouts, *, is_last: bool) -> Result | None:
        """Once a later migration has begun, the server's state says nothing about this attempt."""
        intent = self.intent
        if is_last and server.status == "ERROR":
            return self._in_error(server)
        # Nova ends the record first, and only then sets the server's state, which may be ERROR.
        unsettled = is_last and server.status in ("RESIZE", "VERIFY_RESIZE", "REVERT_RESIZE")
        if unsettled and not self._waited("settle", _TO_CONFIRM_SECONDS):
            return None
        if record.status == "confirmed":
            return AttemptState.COMPLETED, ""
        if record.status == "reverted":
            return AttemptState.FAILED, "someone else reverted its cold migration"
        if not record.destination:
            return AttemptState.REFUSED, f"Nova refused the migration{self._cause()}"
        left_behind = intent.destination in self._context.reader.allocated_on(intent.server)
        if is_last and (unsettled or left_behind or server.host != intent.source):
            text = f"its cold migration failed, and was not undone{self._cause()}"
            return (AttemptState.BROKEN, text) if self._waited("doubt", TO_AGREE_SECONDS) else None
        return AttemptState.FAILED, f"its cold migration failed{self._cause()}"

    def _in_error(self, server: Whereabouts) -> Result:
        return AttemptState.BROKEN, f"the server is in ERROR on {server.host}{self._cause()}"
