"""The one plan that waits for `moacs approve`."""

import uuid

import msgspec
from msgspec import Struct
from sqlalchemy import delete, insert, select, update

from adapters.clock import Clock
from moacs_operator.journal.database import Database
from moacs_operator.journal.event_kinds import RENEWED, Event, EventKind
from moacs_operator.journal.events import Events
from moacs_operator.journal.tables import approvals
from moacs_operator.plan import Plan


class Waiting(Struct, frozen=True):
    id: str
    made: float
    is_approved: bool
    plan: Plan
    approved: float | None = None  # the time; earlier releases did not record it


class Approvals:
    """Every method may raise JournalError."""

    def __init__(self, database: Database, clock: Clock, events: Events) -> None:
        self._database, self._clock, self._events = database, clock, events

    def waiting(self) -> Waiting | None:
        with self._database.reading() as connection:
            row = connection.execute(select(approvals)).first()
        if not row:
            return None
        plan = msgspec.json.decode(row.plan, type=Plan)
        return Waiting(row.id, row.made, row.is_approved, plan, row.approved)

    def propose(self, plan: Plan, now: float, *, is_renewed: bool = False) -> Waiting:
        waiting = Waiting(uuid.uuid4().hex[:8], now, False, plan)
        code = RENEWED if is_renewed else ""
        row = {"id": waiting.id, "made": now, "is_approved": False}
        with self._events.transaction() as (connection, happened):
            happened.append(Event(EventKind.PLAN_WAITING, waiting.id, f"It has {plan.size}", code))
            connection.execute(delete(approvals))
            connection.execute(
                insert(approvals), row | {"plan": msgspec.json.encode(plan).decode()}
            )
        return waiting

    def approve(self, id_: str, user: str) -> bool:
        """False if another plan has just taken its place."""
        change = update(approvals).where(approvals.c.id == id_)
        change = change.values(is_approved=True, approved=self._clock.now())
        with self._events.transaction() as (connection, happened):
            if connection.execute(change).rowcount:
                happened.append(Event(EventKind.APPROVE, id_, user=user))
            return bool(happened)

    def reject(self, id_: str, user: str) -> bool:
        """False if another plan has just taken its place, or a cycle has begun to carry it out."""
        with self._events.transaction() as (connection, happened):
            if connection.execute(delete(approvals).where(approvals.c.id == id_)).rowcount:
                happened.append(Event(EventKind.REJECT, id_, user=user))
            return bool(happened)

    def drop(self) -> bool:
        """False if no plan was waiting."""
        with self._database.transaction() as connection:
            return bool(connection.execute(delete(approvals)).rowcount)
