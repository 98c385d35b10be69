"""The one stream of events. Metrics, the progress of a command and the history all read it.

In the same process, `subscribe` gives each event as it happens. Another process polls `after`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from msgspec.structs import replace
from sqlalchemy import Connection, Row, func, insert, select, update

from adapters.clock import Clock
from adapters.text import storable
from moacs_operator.journal.backlog import Backlog
from moacs_operator.journal.database import Database
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.tables import LONGEST_TEXT, events

Subscriber = Callable[[Event], object]
_INSERT = insert(events)
_KINDS = {kind.value: kind for kind in EventKind}


class Events:
    """Every method but `emit` may raise JournalError."""

    def __init__(self, database: Database, clock: Clock, backlog: Backlog) -> None:
        self._database, self._clock, self._backlog = database, clock, backlog
        self._subscribers: tuple[Subscriber, ...] = ()

    def record(self, event: Event) -> Event:
        """Store the event, and return it with its time. If this fails, its action must not run."""
        self.store(event := self._dated(event))
        self._publish(event)
        return event

    def emit(self, event: Event) -> Event:
        """Like `record`, but it never fails: the event is stored as soon as the journal works."""
        self._backlog.write(partial(self.store, event := self._dated(event)))
        self._publish(event)
        return event

    def store(self, event: Event) -> None:
        with self._database.transaction() as connection:
            connection.execute(_INSERT, _row(event))

    @contextmanager
    def transaction(self) -> Iterator[tuple[Connection, list[Event]]]:
        """The events that are added to the list are stored with the change, or not at all."""
        happened: list[Event] = []
        with self._database.transaction() as connection:
            yield connection, happened
            if happened := list(map(self._dated, happened)):
                connection.execute(_INSERT, list(map(_row, happened)))
        for event in happened:
            self._publish(event)

    def set_result(self, write: Event, result: str, request: str | None) -> None:
        """Add the cloud's answer to the event that was recorded before the call."""
        change = update(events).where(
            events.c.at == write.at,
            events.c.action == write.kind.value,
            events.c.subject == write.subject,
            events.c.result.is_(None),
        )
        with self._database.transaction() as connection:
            connection.execute(change.values(result=result, request=request and request[:64]))

    def subscribe(self, subscriber: Subscriber) -> None:
        """It is called in the thread that made the event, so it must be quick and not raise."""
        self._subscribers += (subscriber,)

    def unsubscribe(self, subscriber: Subscriber) -> None:
        self._subscribers = tuple(each for each in self._subscribers if each != subscriber)

    def cursor(self) -> int:
        """The end of the stream, for `after`."""
        with self._database.reading() as connection:
            return connection.scalar(select(func.max(events.c.id))) or 0

    def after(self, cursor: int) -> tuple[list[Event], int]:
        """The newer events, oldest first, and the cursor for the next call."""
        query = select(events).where(events.c.id > cursor).order_by(events.c.id)
        with self._database.reading() as connection:
            rows = connection.execute(query).all()
        known = (row for row in rows if row.action in _KINDS)  # a newer daemon may have more kinds
        return list(map(event_of, known)), rows[-1].id if rows else cursor

    def _dated(self, event: Event) -> Event:
        return event if event.at else replace(event, at=self._clock.now())

    def _publish(self, event: Event) -> None:
        for subscriber in self._subscribers:
            subscriber(event)


def event_of(row: Row[Any]) -> Event:
    """Earlier releases stored no code, user or cycle."""
    about = {"code": row.code or "", "user": row.user or "", "cycle": row.cycle or ""}
    return Event(_KINDS[row.action], row.subject, row.detail, at=row.at, **about)


def _row(event: Event) -> dict[str, object]:
    return {
        "at": event.at,
        "action": event.kind.value,
        "subject": storable(event.subject[:255]),
        "detail": storable(event.detail[:LONGEST_TEXT]),
        "code": event.code,
        "user": storable(event.user[:255]),
        "cycle": event.cycle,
    }
