"""What was done, when and why, as far back as `[state] retention_days`."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from msgspec import Struct
from sqlalchemy import ColumnElement, RowMapping, String, cast, func, or_, select

from adapters.files import UNDECODABLE
from moacs_operator.journal import tables
from moacs_operator.journal.store import Journal

_OF_HOSTS = {
    "disable": "disable",
    "enable": "wake",
    "power on": "power on",
    "power off": "power off",
}


class Filter(Struct, frozen=True, kw_only=True):
    server: str | None = None  # its id or name
    host: str | None = None
    project: str | None = None
    since: float = 0
    until: float = math.inf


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


class History(Struct, frozen=True):
    migrations: list[Migration] = []
    hosts: list[HostChange] = []


def read_history(journal: Journal, wanted: Filter) -> History:
    """Oldest first. A host's changes belong to no server or project."""
    names = wanted.server, wanted.host, wanted.project
    if any(UNDECODABLE.search(name or "") for name in names):
        return History()
    move, action = tables.moves.c, tables.actions.c
    moves = _rows(
        journal,
        wanted,
        move.started,
        (wanted.server, [move.server, move.name]),
        (wanted.host, [move.source, move.destination]),
        (wanted.project, [move.project]),
    )
    migrations = [_migration(row) for row in moves]
    if wanted.server is not None or wanted.project is not None:
        return History(migrations)
    actions = _rows(
        journal,
        wanted,
        action.at,
        (wanted.host, [action.subject]),
        only=action.action.in_(_OF_HOSTS),
    )
    return History(migrations, [_change(row) for row in actions])


def _rows(
    journal: Journal,
    wanted: Filter,
    time: ColumnElement[Any],
    *names: tuple[str | None, list[ColumnElement[Any]]],
    only: ColumnElement[bool] | None = None,
) -> Iterator[RowMapping]:
    """The rows of the period that have each name in one of its columns."""
    given = [(name, columns) for name, columns in names if name is not None]
    query = select(time.table).order_by(time.table.c.id)
    if wanted.since:
        query = query.where(time >= wanted.since)
    if wanted.until < math.inf:
        query = query.where(time < wanted.until)
    if only is not None:
        query = query.where(only)
    for name, columns in given:
        query = query.where(or_(*(_equals(column, name) for column in columns)))
    with journal.reading() as connection:
        for row in connection.execute(query).mappings():
            # MariaDB also matches names that differ in case, accents or trailing spaces.
            if all(name in [row[c] or "" for c in columns] for name, columns in given):
                yield row


def _equals(column: ColumnElement[Any], name: str) -> ColumnElement[bool]:
    if name and name.isascii():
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
