"""The data for savings: when hosts were disabled or powered off, and their power consumption."""

from collections.abc import Collection, Iterable, Mapping

from msgspec import Struct, structs
from sqlalchemy import (
    ColumnElement,
    Connection,
    case,
    delete,
    func,
    insert,
    null,
    select,
    union_all,
    update,
)

from adapters.snapshot import Host, UnderLoad
from moacs_operator.journal.database import Database
from moacs_operator.journal.latest import read_latest, replace_latest
from moacs_operator.journal.tables import hours, periods, watts, watts_under_load

_OFF, _ENABLED = "off", ("draining", "confirming")  # of execution/states.py: these save nothing
UNWATCHED_SECONDS = 26 * 3600  # a timer's runs can be a day apart
_IS_OPEN = periods.c.ended.is_(None)
# A period that an earlier release left open is inherited, until Nova shows its host as it was left.
_PROVEN = func.coalesce(periods.c.proven, periods.c.seen)


class OpenPeriod(Struct, frozen=True):
    host: str
    is_off: bool
    started: float
    seen: float
    proven: float


class EndedPeriods(Struct, frozen=True):
    host: str
    started: float  # the first
    seconds: int
    seconds_off: int


class Watts(Struct, frozen=True):
    host: str
    watts: float
    load: float | None  # the share of its cores that was busy; None if it had no servers
    at: float


class _Hardware(Struct, frozen=True):
    hosts: dict[str, Host] = {}


class Hour(Struct, frozen=True):
    hour: int  # since the epoch
    hosts: int
    hosts_on: int
    demand: float  # what is allocated, in hosts
    enabled: int | None = None  # these two were not recorded before revision 0009
    reserve: float | None = None  # in hosts


class Energy:
    """Every method may raise JournalError."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def open_periods(self) -> list[OpenPeriod]:
        column = periods.c
        query = select(column.host, column.is_off, column.started, column.seen, _PROVEN)
        with self._database.reading() as connection:
            return [OpenPeriod(*row) for row in connection.execute(query.where(_IS_OPEN))]

    def ended_periods(self, since: float, until: float) -> list[EndedPeriods]:
        """The database adds them up, because a large cloud has a million periods a year."""
        column = periods.c
        start = case((column.started > since, column.started), else_=since)
        end = case((column.ended < until, column.ended), else_=until)
        seconds = case((end > start, func.round(end - start)), else_=0)
        off = case((column.is_off, seconds), else_=0)
        query = select(column.host, func.min(column.started), func.sum(seconds), func.sum(off))
        query = query.where(column.started < until, column.ended > since).group_by(column.host)
        with self._database.reading() as connection:
            rows = connection.execute(query).all()
        return [EndedPeriods(host, first, int(all_), int(off)) for host, first, all_, off in rows]

    def confirm(self, states: Mapping[str, str], at: float) -> None:
        """Extend the periods of these unchanged hosts. End all others at their last known time."""
        column = periods.c
        saving = {
            host: off for host, state in states.items() if (off := _is_off(state)) is not None
        }
        query = select(column.host, column.is_off, column.seen).where(_IS_OPEN)
        with self._database.transaction() as connection:
            for host, is_off, seen in connection.execute(query).all():
                if saving.get(host) == is_off and seen <= at <= seen + UNWATCHED_SECONDS:
                    del saving[host]
                else:
                    _end_as_last_known(connection, column.host == host)
                    if at < seen:  # the clock was set back, and those hours must not count twice
                        ahead = update(periods).where(column.host == host, column.ended > at)
                        connection.execute(ahead.values(ended=at))
            # In this order, because MariaDB lets an assignment see those before it.
            seen_now = (column.proven, _PROVEN), (column.seen, at)
            connection.execute(update(periods).where(_IS_OPEN).ordered_values(*seen_now))
            for host, is_off in saving.items():
                _begin(connection, host, is_off, at)

    def drop_inherited(self, host: str) -> None:
        """For a host that was removed from Nova at an unknown time before the upgrade."""
        column = periods.c
        is_inherited = column.seen.is_not(None), column.proven.is_(None)
        with self._database.transaction() as connection:
            last = connection.scalar(select(func.max(column.id)).where(column.host == host))
            connection.execute(delete(periods).where(column.id == last, *is_inherited))

    def end_all(self) -> None:
        with self._database.transaction() as connection:
            _end_as_last_known(connection)

    def prove_off(self, hosts: Collection[str], at: float) -> None:
        change = update(periods).where(_IS_OPEN, periods.c.host.in_(hosts), periods.c.is_off)
        with self._database.transaction() as connection:
            connection.execute(change.values(proven=at))

    def doubt(self, host: str, *, unless_new: bool = False) -> None:
        """End the period: the host may have been on since the driver last showed it off."""
        is_old = [periods.c.proven > periods.c.started] if unless_new else []
        with self._database.transaction() as connection:
            _end_as_last_known(connection, periods.c.host == host, *is_old)

    def watts(self) -> list[Watts]:
        """Each host's latest measurement with no servers, and its latest under load."""
        idle = select(watts.c.host, watts.c.watts, null(), watts.c.at).where(watts.c.is_idle)
        with self._database.reading() as connection:
            rows = connection.execute(select(union_all(select(watts_under_load), idle).subquery()))
            return [Watts(*row) for row in rows]

    def set_watts(self, reading: Watts) -> None:
        table = watts if reading.load is None else watts_under_load
        kind = {"is_idle": True} if reading.load is None else {"cpu_load": reading.load}
        row = {"host": reading.host, "watts": reading.watts, "at": reading.at, **kind}
        with self._database.transaction() as connection:
            connection.execute(delete(table).where(table.c.host == reading.host))
            connection.execute(insert(table), row)

    def with_watts(self, hosts: Collection[Host]) -> Collection[Host]:
        """The hosts with their measurements. It is the same object if there are none."""
        if not (readings := self.watts()):
            return hosts
        idle = {each.host: each.watts for each in readings if each.load is None}
        busy = {r.host: UnderLoad(r.watts, r.load) for r in readings if r.load is not None}
        return [
            structs.replace(
                host,
                watts=idle.get(host.name, host.watts),
                under_load=busy.get(host.name, host.under_load),
            )
            for host in hosts
        ]

    def hardware(self) -> dict[str, Host]:
        """What the model of power needs to know about each host that a cycle has seen."""
        return read_latest(self._database, "hardware", _Hardware).hosts

    def note_hardware(self, hosts: Iterable[Host]) -> None:
        known = self.hardware()
        seen = {
            host.name: Host(
                name=host.name,
                node=host.node,
                aggregates=host.aggregates,
                vcpus=host.vcpus,
                memory_mb=host.memory_mb,
                cpu_model=host.cpu_model,
                watts=host.watts,
            )
            for host in hosts
        }
        if any(known.get(name) != host for name, host in seen.items()):
            with self._database.transaction() as connection:
                replace_latest(connection, "hardware", _Hardware(known | seen))

    def hours(self, since: float, until: float) -> list[Hour]:
        query = select(hours).where(hours.c.hour >= since // 3600, hours.c.hour <= until // 3600)
        with self._database.reading() as connection:
            return [Hour(*row) for row in connection.execute(query.order_by(hours.c.hour))]

    def set_hour(self, hour: Hour) -> None:
        with self._database.transaction() as connection:
            connection.execute(delete(hours).where(hours.c.hour == hour.hour))
            connection.execute(insert(hours), structs.asdict(hour))


def note_state(connection: Connection, host: str, state: str | None, at: float) -> None:
    """End the host's period and begin its next, if this state changes what it saves."""
    is_open = periods.c.host == host, _IS_OPEN
    was_off = connection.execute(select(periods.c.is_off).where(*is_open)).scalar()
    if (is_off := _is_off(state)) != was_off:
        connection.execute(update(periods).where(*is_open).values(ended=at))
        if is_off is not None:
            _begin(connection, host, is_off, at)


def _is_off(state: str | None) -> bool | None:
    """None if a host in this state saves nothing."""
    return None if state is None or state in _ENABLED else state == _OFF


def _begin(connection: Connection, host: str, is_off: bool, at: float) -> None:
    times = dict.fromkeys(("started", "seen", "proven"), at)
    connection.execute(insert(periods), {"host": host, "is_off": is_off, **times})


def _end_as_last_known(connection: Connection, *which: ColumnElement[bool]) -> None:
    known = case((periods.c.is_off, _PROVEN), else_=periods.c.seen)
    connection.execute(delete(periods).where(_IS_OPEN, *which, known <= periods.c.started))
    connection.execute(update(periods).where(_IS_OPEN, *which).values(ended=known))
