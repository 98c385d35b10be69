"""Reading and writing the journal. Every method may raise JournalError."""

from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Literal

import structlog
from msgspec import Struct, structs
from sqlalchemy import (
    Connection,
    Executable,
    bindparam,
    delete,
    exists,
    func,
    insert,
    or_,
    select,
    update,
)

from adapters.clock import Clock, Steps
from adapters.identity import CloudId
from adapters.snapshot import MoveKind, server_label
from moacs_operator.config.file import state_directory
from moacs_operator.config.options import Config
from moacs_operator.journal import tables
from moacs_operator.journal.approval import Approvals
from moacs_operator.journal.backlog import Backlog
from moacs_operator.journal.database import Database
from moacs_operator.journal.demand import Demand
from moacs_operator.journal.energy import Energy, note_state
from moacs_operator.journal.event_kinds import Event, EventKind, Topic, kinds_of
from moacs_operator.journal.events import Events
from moacs_operator.journal.holds import read_holds, remove_expired, remove_holds, set_holds
from moacs_operator.journal.plans import Plans
from moacs_operator.journal.processes import is_alive, this_process
from moacs_operator.journal.requests import Requests
from moacs_operator.journal.sent import Receipts
from moacs_operator.policy.cloud.holds import OF_REQUESTS, Hold, Holds, Kind

log = structlog.get_logger()

JOURNAL_FILE = "journal.sqlite"
RUNNING, COMPLETED = "running", "completed"
_FAILURES_OF_A_HOST = "failed", "refused"
_FAILURES_OF_A_SERVER = *_FAILURES_OF_A_HOST, "no-progress"  # a busy guest is no fault of a host
Purpose = Literal["drain", "hop", "relief", "rollback", "return", "maintenance", "aside", "room"]
UNDOING: tuple[Purpose, ...] = ("rollback", "return")  # these count as rolled back
DaemonMode = Literal["acting", "standing by", "dry run", "stopping"]
_HOSTS = select(tables.sleepers)
_LINES = ("problems", "warnings")

_MOVE, _LATER = tables.moves.c, tables.moves.alias().c
_KEEP_FAILING = (  # every cycle asks this, so it is built once
    select(_MOVE.server)
    .where(_MOVE.started > bindparam("since"))
    .where(or_(*(_MOVE.outcome == outcome for outcome in _FAILURES_OF_A_SERVER)))
    .where(
        ~exists().where(
            _LATER.server == _MOVE.server, _LATER.outcome == COMPLETED, _LATER.id > _MOVE.id
        )
    )
    .group_by(_MOVE.server)
    .having(func.count() > 1)
)


class Intent(Struct, frozen=True, kw_only=True):
    """A migration that is about to be sent, with the data needed to follow it after a crash."""

    cycle: str
    server: str
    name: str
    source: str
    destination: str
    purpose: Purpose
    after_record: int
    started: float
    deadline: float
    ports: tuple[str, ...] = ()  # these must be up afterwards
    kind: MoveKind = "live"
    project: str = ""
    reason: str = ""

    def event(self, kind: EventKind, code: str, detail: str = "") -> Event:
        text = f"{server_label(self.server, self.name)} from {self.source} to {self.destination}"
        return Event(
            kind, self.server, f"{text}: {detail}" if detail else text, code, cycle=self.cycle
        )

    def ending(self, outcome: str, detail: str, *, is_cancelled: bool) -> Event:
        if outcome == COMPLETED:
            is_back = self.purpose in UNDOING
            kind = EventKind.MIGRATION_ROLLED_BACK if is_back else EventKind.MIGRATION_COMPLETED
        elif is_cancelled:
            kind = EventKind.MIGRATION_CANCELLED
        else:
            kind = EventKind.MIGRATION_FAILED
        return self.event(kind, outcome, detail)


class PastMove(Struct, frozen=True):
    id: int
    cycle: str
    server: str
    source: str
    destination: str


class HostRecord(Struct, frozen=True):
    """A host that moacs disabled. execution/states.py has the states."""

    host: str
    state: str
    since: float
    heartbeat: str | None = None


class DaemonReport(Struct, frozen=True, kw_only=True):
    """The state that a daemon writes every few seconds, and deletes when it stops."""

    process: str
    seen: float
    mode: DaemonMode
    next_cycle: float | None = None
    problems: tuple[str, ...] = ()  # why it cannot do its job
    warnings: tuple[str, ...] = ()


class Journal:
    def __init__(self, database: Database, clock: Clock) -> None:
        self.database, self.clock = database, clock
        self.backlog, self.energy = Backlog(clock), Energy(database)
        self.demand, self.plans = Demand(database), Plans(database)
        self.receipts = Receipts(database)
        self.events = Events(database, clock, self.backlog)
        self.requests = Requests(database, clock, self.events)
        self.approvals = Approvals(database, clock, self.events)
        self._clock_steps = Steps()

    @property
    def name(self) -> str:
        return self.database.name

    @property
    def exists(self) -> bool:
        return self.database.exists

    @property
    def trouble(self) -> str | None:
        """Why the journal cannot be written, if that can be seen without writing."""
        return self.database.trouble()

    def reading(self) -> AbstractContextManager[Connection]:
        return self.database.reading()

    def follow_clock(self) -> None:
        """After a step of the clock, let each wait keep the time that it had left.

        Only the holder of the lock may call this. It never raises.
        """
        if step := self._clock_steps.take(self.clock):
            log.warning("The clock was set forward or back", seconds=round(step))
            self.backlog.write(partial(self._shift, step, self.clock.now()))

    def forget_clock_steps(self) -> None:
        """For a process that does not act. The acting process handles the clock steps."""
        self._clock_steps.forget()

    def _shift(self, step: float, now: float) -> None:
        holds, hosts, cycles = tables.holds, tables.sleepers, tables.cycles
        ahead = update(cycles).where(cycles.c.started > now)  # these would hide the next cycles
        self._write(
            update(holds).values(until=holds.c.until + step),
            update(hosts).values(since=hosts.c.since + step),
            ahead.values(started=cycles.c.started + step, ended=cycles.c.ended + step),
        )
        if step > 0:  # otherwise these rows would seem too old. Seeming too new does no harm
            asked, plans = tables.requests, tables.approvals
            self._write(
                update(asked).values(made=asked.c.made + step),
                update(plans).values(made=plans.c.made + step, approved=plans.c.approved + step),
            )
        self.energy.end_all()  # no period may include the step

    def owner(self) -> CloudId | None:
        column = tables.cloud.c
        rows = self._read(select(column.name, column.keystone, column.region))
        return CloudId(**rows[0]) if rows else None

    def set_owner(self, cloud: CloudId | None) -> None:
        rows = [structs.asdict(cloud) | {"id": 1, "name": cloud.name[:255]}] if cloud else []
        self._write(delete(tables.cloud), *(insert(tables.cloud).values(row) for row in rows))

    def report(self, report: DaemonReport) -> None:
        row = structs.asdict(report)
        row |= {key: "\n".join(row[key])[: tables.LONGEST_TEXT] for key in _LINES}
        self._write(_daemon_removal(report.process), insert(tables.daemons).values(row))

    def forget_daemons(self, processes: Iterable[str]) -> None:
        self._write(*map(_daemon_removal, processes))

    def daemons(self) -> list[DaemonReport]:
        rows = self._read(select(tables.daemons).order_by(tables.daemons.c.seen.desc()))
        for row in rows:
            row.update({key: tuple(row[key].splitlines()) for key in _LINES})
        return [DaemonReport(**row) for row in rows]

    def has_acting_daemon(self) -> bool:
        acting, now = (d for d in self.daemons() if d.mode == "acting"), self.clock.now()
        return any(is_alive(daemon.process, daemon.seen, now) for daemon in acting)

    def begin_cycle(self, cycle: str, mode: str) -> None:
        values = {"id": cycle, "mode": mode, "outcome": RUNNING, "summary": ""}
        values["process"] = this_process()
        with self.database.transaction() as connection:
            connection.execute(insert(tables.cycles), values | {"started": self.clock.now()})

    def describe_cycle(self, cycle: str, summary: str) -> None:
        """Store what the cycle is doing now. `end_cycle` replaces the text."""
        change = update(tables.cycles).where(tables.cycles.c.id == cycle)
        with self.events.transaction() as (connection, happened):
            connection.execute(change.values(summary=summary[: tables.LONGEST_TEXT]))
            happened.append(Event(EventKind.CYCLE_PROGRESS, detail=summary, cycle=cycle))

    def end_cycle(self, cycle: str, summary: str, outcome: str, *, is_idle: bool) -> None:
        change = update(tables.cycles).where(tables.cycles.c.id == cycle)
        change = change.values(summary=summary[: tables.LONGEST_TEXT], is_idle=is_idle)
        self._write(change.values(outcome=outcome, ended=self.clock.now()))

    def close_abandoned_cycles(self, current: str) -> None:
        """Only the holder of the lock may call this."""
        cycles = tables.cycles
        change = update(cycles).where(cycles.c.outcome == RUNNING, cycles.c.id != current)
        self._write(change.values(outcome="interrupted", ended=self.clock.now()))

    def begin_move(self, intent: Intent) -> int:
        values = structs.asdict(intent) | {
            "name": intent.name[:255],
            "ports": " ".join(intent.ports),
        }
        with self.events.transaction() as (connection, happened):
            done = connection.execute(
                insert(tables.moves), values | {"outcome": RUNNING, "detail": ""}
            )
            happened.append(intent.event(EventKind.MIGRATION_STARTED, intent.purpose))
            return int(done.lastrowid)

    def note_request(self, move: int, request: str) -> None:
        self._write(
            update(tables.moves).where(tables.moves.c.id == move).values(request=request[:64])
        )

    def describe_move(self, move: int, intent: Intent, detail: str) -> None:
        """Store the progress of a running migration. `end_move` replaces the text."""
        change = update(tables.moves).where(tables.moves.c.id == move)
        with self.events.transaction() as (connection, happened):
            connection.execute(change.values(detail=detail))
            happened.append(intent.event(EventKind.MIGRATION_PROGRESS, intent.purpose, detail))

    def end_move(
        self,
        move: int,
        intent: Intent,
        outcome: str,
        detail: str,
        holds: Iterable[Hold] = (),
        lifted: Iterable[Hold] = (),
        *,
        is_cancelled: bool = False,  # it did not complete, but that is no failure
    ) -> None:
        """Write the outcome and the resulting holds in one transaction."""
        change = update(tables.moves).where(tables.moves.c.id == move)
        now = self.clock.now()
        with self.events.transaction() as (connection, happened):
            connection.execute(change.values(outcome=outcome, detail=detail, ended=now))
            happened.append(intent.ending(outcome, detail, is_cancelled=is_cancelled))
            happened.extend(remove_holds(connection, lifted))
            happened.extend(set_holds(connection, holds, now))

    def open_moves(self) -> dict[int, Intent]:
        return {row["id"]: _intent(row) for row in self.running_moves()}

    def count_completed(self, since: float, cycle: str | None = None) -> int:
        """Migrations that went forward, and not those that undid another."""
        query = select(func.count()).where(
            _MOVE.started >= since, _MOVE.outcome == COMPLETED, _MOVE.purpose.not_in(UNDOING)
        )
        with self.database.reading() as connection:
            return connection.scalar(query.where(_MOVE.cycle == cycle) if cycle else query) or 0

    def running_moves(self) -> list[dict[str, Any]]:
        return self._read(select(tables.moves).where(_MOVE.outcome == RUNNING).order_by(_MOVE.id))

    def last_move(self, server: str, outcome: str) -> Intent | None:
        column = tables.moves.c
        moves = select(tables.moves).where(column.server == server, column.outcome == outcome)
        rows = self._read(moves.order_by(column.id.desc()).limit(1))
        return _intent(rows[0]) if rows else None

    def failures_since_success(self, **having: str) -> list[PastMove]:
        """Failed migrations with this server, source or destination, since the last success."""
        moves = tables.moves
        alike = [moves.c[column] == value for column, value in having.items()]
        worked = select(func.max(moves.c.id)).where(*alike, moves.c.outcome == COMPLETED)
        outcomes = _FAILURES_OF_A_SERVER if having.keys() == {"server"} else _FAILURES_OF_A_HOST
        failed = select(*(moves.c[name] for name in PastMove.__struct_fields__)).where(
            *alike,
            moves.c.outcome.in_(outcomes),
            moves.c.id > func.coalesce(worked.scalar_subquery(), 0),
        )
        return [PastMove(**row) for row in self._read(failed.order_by(moves.c.id))]

    def servers_that_keep_failing(self, since: float) -> frozenset[str]:
        """Each has failed more than once since then, and has not been migrated afterwards."""
        with self.database.reading() as connection:
            return frozenset(connection.scalars(_KEEP_FAILING, {"since": since}))

    def has_completed(self, cycles: Collection[str], **having: str) -> bool:
        moves = tables.moves
        alike = [moves.c[column] == value for column, value in having.items()]
        worked = select(moves.c.id).where(
            *alike, moves.c.outcome == COMPLETED, moves.c.cycle.in_(cycles)
        )
        return bool(self._read(worked.limit(1)))

    def last_cycle(self) -> dict[str, Any] | None:
        """The last cycle that has ended, apart from the recoveries that follow a failure."""
        cycles = tables.cycles
        ended = select(cycles).where(cycles.c.outcome != RUNNING, cycles.c.mode != "recover")
        return next(iter(self._read(ended.order_by(cycles.c.started.desc()).limit(1))), None)

    def running_cycle(self) -> dict[str, Any] | None:
        cycles = tables.cycles
        acting = select(cycles).where(cycles.c.outcome == RUNNING, cycles.c.mode != "dry-run")
        return next(iter(self._read(acting.order_by(cycles.c.started.desc()).limit(1))), None)

    def eventful_cycles(self, limit: int) -> list[dict[str, Any]]:
        """The latest cycles that changed something or went wrong, or have not ended."""
        cycles = tables.cycles
        query = select(cycles).where(or_(cycles.c.is_idle.is_(None), ~cycles.c.is_idle))
        return self._read(query.order_by(cycles.c.started.desc()).limit(limit))

    def disabled_since(self, time: float) -> set[str]:
        column = tables.events.c
        rows = self._read(
            select(column.subject).where(column.action == EventKind.DISABLE.value, column.at > time)
        )
        return {row["subject"] for row in rows}

    def hold(self, *holds: Hold) -> None:
        with self.events.transaction() as (connection, happened):
            happened.extend(set_holds(connection, holds, self.clock.now()))

    def holds(self, *kinds: Kind) -> Holds:
        with self.database.reading() as connection:
            return read_holds(connection, kinds, self.clock.now())

    def release(self, holds: Collection[Hold], user: str = "") -> None:
        """`user` is the operator who clears them, if moacs does not."""
        with self.events.transaction() as (connection, happened):
            happened.extend(remove_holds(connection, holds, user))

    def release_of_request(self, request: str, *kinds: Kind) -> None:
        holds = self.holds(*kinds or OF_REQUESTS).all
        if own := [hold for hold in holds if hold.other == request]:
            self.release(own)

    def hosts(self) -> dict[str, HostRecord]:
        with self.database.reading() as connection:
            return {row[0]: HostRecord(*row) for row in connection.execute(_HOSTS).all()}

    def set_host(self, host: str, record: HostRecord | None, at: float = 0) -> None:
        with self.database.transaction() as connection:
            connection.execute(delete(tables.sleepers).where(tables.sleepers.c.host == host))
            if record:
                connection.execute(insert(tables.sleepers), structs.asdict(record))
            note_state(connection, host, record.state if record else None, at or self.clock.now())

    def history(self, limit: int) -> dict[str, list[dict[str, Any]]]:
        """The latest cycles, running or failed migrations, and actions, newest first."""
        cycles, moves, events = tables.cycles, tables.moves, tables.events
        notable = select(moves).where(moves.c.outcome != COMPLETED)
        kinds = [kind.value for kind in kinds_of(Topic.WRITE, Topic.COMMAND)]
        actions = select(events).where(events.c.action.in_(kinds))
        return {
            "cycles": self._read(select(cycles).order_by(cycles.c.started.desc()).limit(limit)),
            "moves": self._read(notable.order_by(moves.c.id.desc()).limit(limit)),
            "actions": self._read(actions.order_by(events.c.id.desc()).limit(limit)),
        }

    def prune(self, days: float) -> None:
        """Delete old records, but keep open migrations and holds that still apply."""
        now = self.clock.now()
        cutoff = now - days * 86_400
        self._write(
            delete(tables.cycles).where(
                tables.cycles.c.started < cutoff, tables.cycles.c.ended.is_not(None)
            ),
            delete(tables.moves).where(
                tables.moves.c.started < cutoff, tables.moves.c.ended.is_not(None)
            ),
            delete(tables.events).where(tables.events.c.at < cutoff),
        )
        with self.events.transaction() as (connection, happened):
            happened.extend(remove_expired(connection, now))

    def try_writing(self) -> None:
        """Leaves no trace."""
        row = {"at": 0, "action": "test", "subject": "", "detail": ""}
        events = tables.events
        self._write(insert(events).values(row), delete(events).where(events.c.at == 0))

    def _write(self, *statements: Executable) -> None:
        with self.database.transaction() as connection:
            for statement in statements:
                connection.execute(statement)

    def _read(self, query: Executable) -> list[dict[str, Any]]:
        with self.database.reading() as connection:
            return [dict(row) for row in connection.execute(query).mappings()]


def open_journal(config: Config, clock: Clock, silent_seconds: float | None = None) -> Journal:
    """Touches nothing until it is first used. After a timeout, it fails for `silent_seconds`."""
    location = config.state.journal_url or state_directory(config) / JOURNAL_FILE
    return Journal(Database(location, silent_seconds), clock)


def _daemon_removal(process: str) -> Executable:
    return delete(tables.daemons).where(tables.daemons.c.process == process)


def _intent(row: dict[str, Any]) -> Intent:
    row = row | {"ports": tuple((row["ports"] or "").split()), "kind": row["kind"] or "live"}
    row |= {name: row[name] or "" for name in ("project", "reason")}
    return Intent(**{name: row[name] for name in Intent.__struct_fields__})
