"""What an operator has asked for. Whoever has the lock carries it out, in one or more steps.

| State   | Meaning                                                                 |
|---------|-------------------------------------------------------------------------|
| waiting | Nobody has begun it. A cycle stops for it                               |
| begun   | A step is running, or was interrupted. No cycle runs before that step   |
| parked  | It is between two steps. Cycles run, and it continues when it is `due`  |
| open    | A roll. The operator's own process takes its steps, and never a daemon  |
| ended   | It has its result                                                       |
"""

import uuid
from collections.abc import Collection
from enum import StrEnum

import msgspec
from msgspec import Struct, field
from sqlalchemy import Executable, bindparam, delete, func, insert, select, update

from adapters.clock import Clock
from moacs_operator.journal import processes
from moacs_operator.journal.database import Database
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.events import Events
from moacs_operator.journal.tables import requests
from moacs_operator.policy.cloud.admission import Wish

WAITING, BEGUN, PARKED, OPEN, ENDED = "waiting", "begun", "parked", "open", "ended"
LONGEST_WAIT_SECONDS = 3600  # nobody expects an older request to begin
_KEPT_SECONDS = 86_400


class Step(StrEnum):
    """How far a roll has come with a host. The values are stored, and appear in JSON."""

    PENDING = "pending"
    EMPTYING = "emptying"
    RUNNING = "running"  # the command has started, and has not succeeded
    RETURNING = "returning"  # the command has succeeded
    DONE = "done"


BEGUN_STEPS = (Step.EMPTYING, Step.RUNNING, Step.RETURNING)
UNPATCHED_STEPS = (Step.PENDING, Step.EMPTYING, Step.RUNNING)


class Rolling(Struct, frozen=True, kw_only=True):
    steps: dict[str, Step]  # by host
    began: float
    advanced: float  # when it began, or last finished a host
    cause: str = ""  # for which it stopped
    process: str = ""  # that takes the steps; empty once it has stopped
    seen: float = 0  # when that process last stored a step
    commands: dict[str, str] = {}  # by host, the process of its command

    def is_alive(self, now: float) -> bool:
        return bool(self.process) and processes.is_alive(self.process, self.seen, now)


class Room(Struct, frozen=True, kw_only=True):
    wish: Wish
    count: int
    at: float = 0  # when the capacity must be ready; 0 is at once
    until: float = 0  # moacs keeps it until then; 0 is not at all
    alike_before: int | None = None  # the servers of this size that existed at `at`
    kept: dict[str, int] = {}  # by host, the servers that it has the space for


class Request(Struct, frozen=True, kw_only=True):
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    action: str  # "roll", or a key of OPERATIONS, in operations/requests/serving.py
    hosts: tuple[str, ...] = ()
    reason: str = ""
    partial: bool = False
    also_move: tuple[str, ...] = ()
    urgent: bool = False
    ignores_load_targets: bool = False
    to: tuple[str, ...] = ()
    user: str = ""
    of_roll: bool = False  # it is a step of a roll
    later: tuple[str, ...] = ()  # the hosts that this roll empties later
    rolling: Rolling | None = None
    room: Room | None = None
    due: float = 0  # for the next step
    # The hosts disabled so far. None if the request has not begun, or is from an earlier release.
    closed: tuple[str, ...] | None = None

    @property
    def short_id(self) -> str:
        return self.id[:8]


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

    def add(self, request: Request, state: str = WAITING) -> None:
        now, body = self._clock.now(), msgspec.json.encode(request).decode()
        is_over = requests.c.state.in_([WAITING, ENDED]) & (requests.c.made < now - _KEPT_SECONDS)
        standing = [each.id for each in self.all(WAITING) if each.due]
        self._change(delete(requests).where(is_over, requests.c.id.not_in(standing)))
        with self._events.transaction() as (connection, happened):
            happened.extend(
                Event(EventKind.COMMAND, host, request.reason, request.action, request.user)
                for host in (() if request.of_roll else request.hosts or [""])
            )
            # It comes after all others, even after the clock was set back.
            made = max(now, (connection.scalar(select(func.max(requests.c.made))) or 0) + 0.001)
            row = {"id": request.id, "made": made, "state": state, "body": body}
            connection.execute(insert(requests), row)

    def next(self, state: str = WAITING) -> Request | None:
        """The oldest request. Just after the lock is taken, a begun request was interrupted."""
        oldest = self._clock.now() - LONGEST_WAIT_SECONDS if state == WAITING else 0
        with self._database.reading() as connection:
            body = connection.execute(_NEXT, {"state": state, "oldest": oldest}).scalar()
        return msgspec.json.decode(body, type=Request) if body else None

    def all(self, *states: str) -> list[Request]:
        """The oldest first. Only a standing request waits for longer than an hour."""
        oldest = self._clock.now() - LONGEST_WAIT_SECONDS
        is_late = (requests.c.state == WAITING) & (requests.c.made <= oldest)
        query = select(requests.c.body, is_late).where(requests.c.state.in_(states))
        with self._database.reading() as connection:
            rows = connection.execute(query.order_by(requests.c.made)).all()
        found = ((msgspec.json.decode(body, type=Request), late) for body, late in rows)
        return [request for request, late in found if request.due or not late]

    def due(self) -> list[Request]:
        summoned = [request for request in self.all(WAITING) if request.due]
        return summoned + [each for each in self.all(PARKED) if each.due <= self._clock.now()]

    def urgent(self) -> Request | None:
        return (
            next((each for each in self.all(WAITING) if each.urgent), None) if self.next() else None
        )

    def begin(self, request: Request) -> bool:
        """False if it has been withdrawn. Call it again to store the request's progress."""
        return self.store(request, BEGUN)

    def store(self, request: Request, state: str, so_far: str | None = None) -> bool:
        """False if it has been withdrawn or cancelled. `so_far` is the result of its steps."""
        values = {"state": state, "body": msgspec.json.encode(request).decode()}
        if so_far:
            values["result"] = so_far
        return self._change(update(requests).where(requests.c.id == request.id).values(values))

    def summon(self, id_: str) -> None:
        """Let a parked request wait, so that a cycle stops for it."""
        change = update(requests).where(requests.c.id == id_, requests.c.state == PARKED)
        self._change(change.values(state=WAITING, made=self._clock.now()))

    def is_waiting(self, id_: str) -> bool:
        with self._database.reading() as connection:
            return bool(
                connection.scalar(select(requests.c.state).where(requests.c.id == id_)) == WAITING
            )

    def begun(self, id_: str) -> Request | None:
        """The begun request, with its stored progress."""
        is_begun = requests.c.state.in_([BEGUN, PARKED])
        query = select(requests.c.body).where(requests.c.id == id_, is_begun)
        with self._database.reading() as connection:
            body = connection.execute(query).scalar()
        return msgspec.json.decode(body, type=Request) if body else None

    def stored(self, id_: str) -> Request | None:
        """In any state."""
        with self._database.reading() as connection:
            body = connection.scalar(select(requests.c.body).where(requests.c.id == id_))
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
        """True if the interrupted request is so old that nobody expects it to go on."""
        query = select(requests.c.made).where(requests.c.id == id_, requests.c.state == BEGUN)
        with self._database.reading() as connection:
            made = connection.execute(query).scalar()
        return bool(made and made < self._clock.now() - _KEPT_SECONDS)

    def end(self, id_: str, result: str, *events: Event) -> None:
        change = update(requests).where(requests.c.id == id_)
        with self._events.transaction() as (connection, happened):
            connection.execute(change.values(state=ENDED, result=result))
            happened.extend(events)

    def withdraw(self, id_: str) -> bool:
        """False if it has begun."""
        return self._change(
            delete(requests).where(requests.c.id == id_, requests.c.state == WAITING)
        )

    def remove(self, id_: str) -> None:
        self._change(delete(requests).where(requests.c.id == id_))

    def result(self, id_: str, *, so_far: bool = False) -> str | None:
        query = select(requests.c.result).where(requests.c.id == id_)
        with self._database.reading() as connection:
            ended = query.where(requests.c.state == ENDED)
            return connection.execute(query if so_far else ended).scalar()

    def _change(self, statement: Executable) -> bool:
        with self._database.transaction() as connection:
            return bool(connection.execute(statement).rowcount)
