"""What was done, when and why, as far back as `[state] retention_days`."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from msgspec import Struct
from sqlalchemy import ColumnElement, Row, RowMapping, String, cast, func, or_, select

from adapters.files import UNDECODABLE
from moacs_operator.journal import tables
from moacs_operator.journal.event_kinds import EventKind, Topic, kinds_of
from moacs_operator.journal.events import event_of
from moacs_operator.journal.store import Journal

_OF_HOSTS = {
    EventKind.DISABLE: "disable",
    EventKind.ENABLE: "wake",
    EventKind.POWER_ON: "power on",
    EventKind.POWER_OFF: "power off",
}
_NOTABLE = kinds_of(Topic.COMMAND, Topic.ATTENTION)


class Filter(Struct, frozen=True, kw_only=True):
    server: str | None = None  # its id or name
    host: str | None = None
    project: str | None = None
    since: float = 0
    until: float = math.inf
    limit: int | None = None  # each list has only this many of its latest rows


class Migration(Struct, frozen=True, kw_only=True):
    time: str
    ended: str | None
    server: str
    name: str
    project: str
    source: str
    destination: str
    kind: str
    result: str
    detail: str
    reason: str
    request_id: str
    cycle: str


class HostChange(Struct, frozen=True, kw_only=True):
    time: str
    action: str
    host: str
    result: str
    detail: str
    reason: str
    request_id: str


class Notice(Struct, frozen=True, kw_only=True):
    """An event, as the history, the API and the webhook give it."""

    id: int
    time: str
    kind: str
    subject: str
    code: str
    user: str
    text: str

    @property
    def at(self) -> float:
        return datetime.fromisoformat(self.time).timestamp()

    def is_a(self, kind: EventKind) -> bool:
        return self.kind == kind.dotted


class History(Struct, frozen=True):
    migrations: list[Migration] = []
    hosts: list[HostChange] = []
    events: list[Notice] = []


def read_history(journal: Journal, wanted: Filter) -> History:
    """Oldest first. A server filter omits host changes. A project filter also omits events."""
    names = wanted.server, wanted.host, wanted.project
    if any(UNDECODABLE.search(name or "") for name in names):
        return History()
    move = tables.moves.c
    moves = _rows(
        journal,
        wanted,
        move.started,
        (wanted.server, [move.server, move.name]),
        (wanted.host, [move.source, move.destination]),
        (wanted.project, [move.project]),
    )
    migrations = [_migration(row._mapping) for row in moves]
    if wanted.project is not None:
        return History(migrations)
    if wanted.server is not None:
        ids = {wanted.server, *(migration.server for migration in migrations)}
        rows = [row for id_ in ids for row in _events(journal, wanted, id_, _NOTABLE)]
        return History(migrations, [], list(map(_notice, sorted(rows, key=lambda row: row.id))))
    changes = _events(journal, wanted, wanted.host, _OF_HOSTS)
    hosts = [_change(row._mapping) for row in changes]
    notices = list(map(_notice, _events(journal, wanted, wanted.host, _NOTABLE)))
    return History(migrations, hosts, notices)


def read_events(journal: Journal, kinds: Iterable[EventKind], wanted: Filter) -> list[Notice]:
    """Oldest first. Only the period and the limit of the filter apply."""
    return list(map(_notice, _events(journal, wanted, None, kinds)))


def events_after(
    journal: Journal, kinds: Iterable[EventKind], id_: int, limit: int
) -> list[Notice]:
    """The oldest events after this event, so that a client can follow the stream with no gap."""
    column = tables.events.c
    query = select(tables.events).where(column.id > id_, _is_one_of(kinds))
    with journal.reading() as connection:
        return list(map(_notice, connection.execute(query.order_by(column.id).limit(limit))))


def migrated_servers_like(journal: Journal, part: str, limit: int) -> list[str]:
    """The names that have this text, of servers that moacs has tried to migrate."""
    name = tables.moves.c.name
    query = select(name).where(cast(name, String).icontains(part, autoescape=True)).distinct()
    with journal.reading() as connection:
        return list(connection.scalars(query.order_by(name).limit(limit)))


def _is_one_of(kinds: Iterable[EventKind]) -> ColumnElement[bool]:
    return tables.events.c.action.in_([kind.value for kind in kinds])


def _events(
    journal: Journal, wanted: Filter, subject: str | None, kinds: Iterable[EventKind]
) -> list[Row[Any]]:
    column = tables.events.c
    return _rows(journal, wanted, column.at, (subject, [column.subject]), only=_is_one_of(kinds))


def _rows(
    journal: Journal,
    wanted: Filter,
    time: ColumnElement[Any],
    *names: tuple[str | None, list[ColumnElement[Any]]],
    only: ColumnElement[bool] | None = None,
) -> list[Row[Any]]:
    """The rows of the period that have each name in one of its columns."""
    given = [(name, columns) for name, columns in names if name is not None]
    query = select(time.table).order_by(time.table.c.id.desc()).limit(wanted.limit)
    if wanted.since:
        query = query.where(time >= wanted.since)
    if wanted.until < math.inf:
        query = query.where(time < wanted.until)
    if only is not None:
        query = query.where(only)
    with journal.reading() as connection:
        for name, columns in given:
            is_storable = name.isascii() or connection.dialect.name == "sqlite"
            query = query.where(or_(*(_equals(column, name, is_storable) for column in columns)))
        rows = connection.execute(query).all()
    # MariaDB also matches names that differ in case, accents or trailing spaces.
    return [
        row
        for row in reversed(rows)
        if all(name in [row._mapping[c] or "" for c in columns] for name, columns in given)
    ]


def _equals(column: ColumnElement[Any], name: str, is_storable: bool) -> ColumnElement[bool]:
    if name and is_storable:
        return column == name  # only this form can use an index
    # Without the cast, MariaDB refuses a name that the table's character set cannot hold.
    return func.coalesce(cast(column, String), "") == name


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _migration(row: RowMapping) -> Migration:
    return Migration(
        time=iso(row["started"]),
        ended=row["ended"] and iso(row["ended"]),
        kind=row["kind"] or "live",
        result=row["outcome"],
        project=row["project"] or "",
        reason=row["reason"] or row["purpose"],
        request_id=row["request"] or "",
        **{key: row[key] for key in ("server", "name", "source", "destination", "detail", "cycle")},
    )


def _change(row: RowMapping) -> HostChange:
    result, _, detail = (row["result"] or "unknown").partition(": ")
    return HostChange(
        time=iso(row["at"]),
        action=_OF_HOSTS[row["action"]],
        host=row["subject"],
        result=result,
        detail=detail,
        reason=row["detail"],
        request_id=row["request"] or "",
    )


def _notice(row: Row[Any]) -> Notice:
    event = event_of(row)
    return Notice(
        id=row.id,
        time=iso(event.at),
        kind=event.kind.dotted,
        subject=event.subject,
        code=event.code,
        user=event.user,
        text=event.text,
    )
