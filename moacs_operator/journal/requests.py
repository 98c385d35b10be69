"""What an operator has asked for. Whoever has the lock carries it out."""

import uuid
from collections.abc import Collection

import msgspec
from msgspec import Struct, field
from sqlalchemy import Executable, bindparam, delete, func, insert, select, update

from adapters.clock import Clock
from moacs_operator.journal.database import Database
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.events import Events
from moacs_operator.journal.tables import requests

WAITING, BEGUN, ENDED = "waiting", "begun", "ended"
LONGEST_WAIT_SECONDS = 3600  # nobody expects an older request to begin
_KEPT_SECONDS = 86_400


class Request(Struct, frozen=True, kw_only=True):
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    action: str  # a key of OPERATIONS, in operations/requests/serving.py
    hosts: tuple[str, ...]
    reason: str = ""
    partial: bool = False
    also_move: tuple[str, ...] = ()
    user: str = ""
    # The hosts disabled so far. None if the request has not begun, or is from an earlier release.
    closed: tuple[str, ...] | None = None


# It is asked very often, and building a query costs more than running it.
_NEXT = (
    select(requests.c.body)
    .where(requests.c.state == bindparam("state"), requests.c.made > bindparam("oldest"))
    .order_by(requests.c.made)
    .limit(1)
)


class Requests:
    """Every method may raise JournalError."""

    def __init__(self, database: Database, clock: Clock, events: Events) -> None:
        self._database, self._clock, self._events = database, clock, events

    def add(self, request: Request) -> None:
        now, body = self._clock.now(), msgspec.json.encode(request).decode()
        self._change(
            delete(requests).where(requests.c.made < now - _KEPT_SECONDS, requests.c.state != BEGUN)
        )
        with self._events.transaction() as (connection, happened):
            happened.extend(
                Event(EventKind.COMMAND, host, request.reason, request.action, request.user)
                for host in request.hosts
            )
            # It comes after all others, even after the clock was set back.
            made = max(now, (connection.scalar(select(func.max(requests.c.made))) or 0) + 0.001)
            row = {"id": request.id, "made": made, "state": WAITING, "body": body}
            connection.execute(insert(requests), row)

    def next(self, state: str = WAITING) -> Request | None:
        """The oldest request. Just after the lock is taken, a begun request was interrupted."""
        oldest = self._clock.now() - LONGEST_WAIT_SECONDS if state == WAITING else 0
        with self._database.reading() as connection:
            body = connection.execute(_NEXT, {"state": state, "oldest": oldest}).scalar()
        return msgspec.json.decode(body, type=Request) if body else None

    def begin(self, request: Request) -> bool:
        """False if it has been withdrawn. Call it again to store the request's progress."""
        body = msgspec.json.encode(request).decode()
        change = update(requests).where(requests.c.id == request.id)
        return self._change(change.values(state=BEGUN, body=body))

    def is_waiting(self, id_: str) -> bool:
        with self._database.reading() as connection:
            return bool(
                connection.scalar(select(requests.c.state).where(requests.c.id == id_)) == WAITING
            )

    def begun(self, id_: str) -> Request | None:
        """The begun request, with its stored progress."""
        query = select(requests.c.body).where(requests.c.id == id_, requests.c.state == BEGUN)
        with self._database.reading() as connection:
            body = connection.execute(query).scalar()
        return msgspec.json.decode(body, type=Request) if body else None

    def named_later(self, id_: str, actions: Collection[str]) -> set[str]:
        """The hosts of each of these actions that was asked for later, but was served first."""
        made = select(requests.c.made).where(requests.c.id == id_).scalar_subquery()
        query = select(requests.c.body).where(requests.c.made > made, requests.c.state != WAITING)
        with self._database.reading() as connection:
            bodies = connection.execute(query).scalars().all()
        later = (msgspec.json.decode(body, type=Request) for body in bodies)
        return {host for each in later if each.action in actions for host in each.hosts}

    def is_old(self, id_: str) -> bool:
        """True if the request is so old that nobody expects it to continue."""
        with self._database.reading() as connection:
            made = connection.execute(select(requests.c.made).where(requests.c.id == id_)).scalar()
        return bool(made and made < self._clock.now() - _KEPT_SECONDS)

    def end(self, id_: str, result: str) -> None:
        self._change(
            update(requests).where(requests.c.id == id_).values(state=ENDED, result=result)
        )

    def withdraw(self, id_: str) -> bool:
        """False if it has begun."""
        return self._change(
            delete(requests).where(requests.c.id == id_, requests.c.state == WAITING)
        )

    def result(self, id_: str) -> str | None:
        with self._database.reading() as connection:
            return connection.execute(
                select(requests.c.result).where(requests.c.id == id_)
            ).scalar()

    def _change(self, statement: Executable) -> bool:
        with self._database.transaction() as connection:
            return bool(connection.execute(statement).rowcount)
