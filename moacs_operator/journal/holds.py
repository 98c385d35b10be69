"""Storing holds. An alarm that begins or ends gives an event."""

from collections.abc import Iterable
from functools import cache

from msgspec import structs
from sqlalchemy import ColumnElement, Connection, Executable, bindparam, delete, insert, or_, select

from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.tables import holds
from moacs_operator.policy.cloud.holds import ALARMS, Hold, Holds, Kind

_KINDS = {kind.value: kind for kind in Kind}


def read_holds(connection: Connection, kinds: tuple[Kind, ...], now: float) -> Holds:
    rows = connection.execute(_holds_of(kinds), {"now": now}).all()
    return Holds(Hold(_KINDS[kind], *rest) for kind, *rest in rows)


def set_holds(connection: Connection, new: Iterable[Hold], now: float) -> list[Event]:
    """An alarm that is only renewed gives no second event."""
    happened = []
    for hold in new:
        if hold.kind in ALARMS:
            happened += remove_expired(connection, now, *_same(hold))
        is_renewed = connection.execute(delete(holds).where(*_same(hold))).rowcount
        connection.execute(insert(holds), structs.asdict(hold) | {"kind": hold.kind.value})
        if hold.kind in ALARMS and not is_renewed:
            happened.append(_alarm(EventKind.ALARM_RAISED, hold.kind, hold.subject, hold.reason))
    return happened


def remove_holds(connection: Connection, old: Iterable[Hold], user: str = "") -> list[Event]:
    why = "An operator cleared it" if user else "Its cause is gone"
    return [
        _alarm(EventKind.ALARM_ENDED, hold.kind, hold.subject, why, user)
        for hold in old
        if connection.execute(delete(holds).where(*_same(hold))).rowcount and hold.kind in ALARMS
    ]


def remove_expired(connection: Connection, now: float, *which: ColumnElement[bool]) -> list[Event]:
    expired = holds.c.until <= now, *which
    is_alarm = holds.c.kind.in_([kind.value for kind in ALARMS])
    alarms = connection.execute(select(holds).where(*expired, is_alarm)).all()
    connection.execute(delete(holds).where(*expired))
    return [
        _alarm(EventKind.ALARM_ENDED, _KINDS[row.kind], row.subject, "It expired") for row in alarms
    ]


def _alarm(change: EventKind, kind: Kind, subject: str, why: str, user: str = "") -> Event:
    return Event(change, subject, why, kind.value, user)


def _same(hold: Hold) -> tuple[ColumnElement[bool], ...]:
    column = holds.c
    return (
        column.kind == hold.kind.value,
        column.subject == hold.subject,
        column.other == hold.other,
    )


@cache  # each check asks, and building a query costs more than running it
def _holds_of(kinds: tuple[Kind, ...]) -> Executable:
    column = holds.c
    return select(*(column[name] for name in Hold.__struct_fields__)).where(
        or_(column.until.is_(None), column.until > bindparam("now")),
        or_(*(column.kind == kind.value for kind in kinds or Kind)),
    )
