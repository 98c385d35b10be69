"""Starts migrations within the limits, checks each against the live cloud, and retries."""

from collections.abc import Callable, Collection, Iterable, Iterator

import structlog
from msgspec.structs import replace

from adapters.errors import CloudError
from adapters.snapshot import MEMORY_MB, MoveKind, Server
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.execution.migration import precheck
from moacs_operator.execution.migration.attempt import MigrationAttempt
from moacs_operator.execution.migration.cold import ColdAttempt
from moacs_operator.execution.migration.failures import FailurePolicy
from moacs_operator.execution.migration.live import LiveAttempt, ports_down
from moacs_operator.execution.migration.moves import PlannedMove
from moacs_operator.execution.states import AttemptState, MoveState
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.journal.store import UNDOING, Intent
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.storage import Storage
from moacs_operator.policy.rules.destinations import Destinations
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.state import CloudState

log = structlog.get_logger()

# Nova frees a source, and ends a tenant's task, a little after the fact.
_PATIENCE_SECONDS = 30
_PATIENCE_FOR_A_BOOT_SECONDS = 600
_PRESSING = ("relief", "return")
ATTEMPTS: dict[MoveKind, type[MigrationAttempt]] = {"live": LiveAttempt, "cold": ColdAttempt}


class MoveRunner:
    """`future` is the cloud as the plan will leave it: other destinations are chosen in it."""

    def __init__(
        self,
        context: ReadContext,
        writer: GuardedWriter,
        failures: FailurePolicy,
        cycle: Cycle,
        future: CloudState,
        leaving: Collection[str],
    ) -> None:
        self.attempts: dict[PlannedMove, MigrationAttempt] = {}
        self._future, self._failures = future, failures
        self.planned = self.ended = self._completed = 0
        self._may_redirect = not cycle.is_approved
        self.returns_due = True  # an earlier cycle may have left some
        self.on_look: Callable[[CloudState, str], None] = lambda state, source: None
        self._writer, self._context = writer, context
        self._cycle, self._outcome, self._leaving = cycle.id, cycle.outcome, leaving
        self._settings = context.config.migration
        self._as_planned = future.cloud.hosts
        self._carried: dict[str, Server] = {}
        self._copies_cold: set[str] = set()  # the sources that a cold migration has left
        self._kinds_that_work: set[MoveKind] = set()
        self._hosts_that_take: set[str] = set()  # the last migration to each succeeded
        self._has_reopened = False

    @property
    def storage(self) -> Storage:
        """Where hosts keep disks, with what the migrations so far have shown."""
        return self._future.cloud.storage

    def go_by(self, future: CloudState) -> None:
        """After the rest of the plan was checked against a new snapshot."""
        self._future = future

    def knows(self, host: str) -> bool:
        return host in self._future.hosts

    def poll(self) -> Iterator[PlannedMove]:
        """Look at every attempt, and yield each migration that has completed.

        If an attempt cannot be read, the others are still polled. The error is raised at the end.
        """
        error = None
        for move, attempt in list(self.attempts.items()):
            try:
                if attempt.poll():
                    self._failures.record(attempt)
                    del self.attempts[move]
                    self._ended(move, attempt)
                    if move.state == MoveState.DONE:
                        yield move
            except CloudError as caught:
                error = caught
        waiting = (m for m, attempt in self.attempts.items() if not attempt.is_scheduled)
        if self._has_reopened and not any(move.reopens_home for move in waiting):
            self._writer.close_again()  # at once, or new servers would land there
            self._has_reopened = False
        if error:
            raise error

    def launch(self, moves: Iterable[PlannedMove]) -> None:
        """Start what is ready, in this order, until the slots are full. May raise Halted."""
        slots = None
        for move in moves if len(self.attempts) < self._settings.concurrent else ():
            if move.state == MoveState.PENDING and self._is_ready(move):
                slots = slots or self._failures.slots()
                if len(self.attempts) >= slots:
                    return
                self._context.control.note_progress()
                self._start(move)

    def look(self, *hosts: str) -> CloudState:
        arriving = {m.server: (self._carried[m.server], m.destination) for m in self.attempts}
        state, future = (
            precheck.look(self._context, self._future.rules, hosts, arriving),
            self._future,
        )
        storage = future.cloud.storage.after_boots(state.hosts.values())
        future.rules = future.rules.with_storage(storage)
        state.rules = state.rules.with_storage(storage)
        return state

    def adopt(self, server: Server, drain: str) -> PlannedMove:
        """A migration for a server that arrived after planning, on a host that is being emptied."""
        move = PlannedMove(
            server=server.id,
            name=server.name,
            source=drain,
            destination=drain,
            purpose="drain",
            serves=(drain,),
        )
        future = self._future
        if server.id in future.where:
            future.charge(future.servers[server.id], future.where[server.id], -1)
        future.servers, future.where[server.id] = {**future.servers, server.id: server}, drain
        future.charge(server, drain)
        if not self._redirect(move):
            move.become(
                MoveState.FAILED,
                "it is new there, and no other host can take it"
                if self._may_redirect
                else "it is new there, and its migration was not approved",
            )
        return move

    def returns(self) -> list[PlannedMove]:
        """A migration back for each server whose ports stayed down on its new host."""
        journal, moves = self._context.journal, []
        for hold in journal.holds(Kind.PORTS_DOWN).all:
            last = journal.last_move(hold.subject, AttemptState.PORTS_DOWN)
            source = self._future.where.get(hold.subject)
            if not last or source == hold.other or not ports_down(self._context, last):
                journal.release([hold])
            elif source:
                back = PlannedMove(
                    server=last.server,
                    name=last.name,
                    source=source,
                    destination=hold.other,
                    purpose="return",
                    ports=last.ports,
                    home=hold.other,
                )
                moves.append(back)
        self.returns_due = False
        return moves

    def _is_ready(self, move: PlannedMove) -> bool:
        running, groups, limits = self.attempts, self._future.groups, self._settings
        mates = {member for group in groups.get(move.server, ()) for member in group.members}
        return (
            move.not_before <= self._context.clock.monotonic()
            and not any(self._must_part(move, other) for other in running)
            and all(earlier.is_clear for earlier in move.waits_for)
            and sum(other.source == move.source for other in running) < limits.per_source
            and sum(o.destination == move.destination for o in running) < limits.per_destination
            # Nova can put a server in ERROR if two members of its group migrate at once.
            and not any(other.server in mates or other.server == move.server for other in running)
        )

    def _must_part(self, one: PlannedMove, other: PlannedMove) -> bool:
        """Anything that is untested in this cycle runs alone, so that a fault hits few servers."""
        if not self._kinds_that_work or (
            one.kind == other.kind and one.kind not in self._kinds_that_work
        ):
            return True
        if one.destination == other.destination and one.destination not in self._hosts_that_take:
            return True
        # A failed cold migration leaves its server in ERROR, so each source's first runs alone.
        untried = any(m.kind == "cold" and m.source not in self._copies_cold for m in (one, other))
        return untried and (one.source == other.source or one.kind == other.kind)

    def _start(self, move: PlannedMove) -> None:
        is_retry = move.destination == move.failed_on
        if is_retry and self._failures.is_in_doubt(move.destination) and self._redirect(move):
            return
        try:
            state = self.look(move.source, move.destination)
        except precheck.HostUnreadable as error:
            self._blocked(
                move, Reason(Code.UNREADABLE, str(error)), elsewhere=error.host != move.source
            )
            return
        if move.source not in state.hosts:
            move.become(MoveState.FAILED, f"Nova no longer shows {move.source}")
            return
        self.on_look(state, move.source)
        if state.where.get(move.server) != move.source:
            log.info(
                "Skipped a server that is no longer on its source host",
                server=move.server,
                source=move.source,
            )
            move.become(MoveState.SKIPPED)
            return
        server = state.servers[move.server]
        state = state.pressed() if move.purpose in _PRESSING else state
        if move.reopens_home and (home := state.hosts.get(move.destination)):
            state.rules = state.rules.without_drain()
            state.hosts[home.name] = replace(home, enabled=home.enabled or home.is_drained)
        if reason := state.why_not_movable(server) or self._changed(state, move.source):
            self._blocked(move, reason, elsewhere=False, booting=server.status == "BUILD")
        elif reason := self._changed(state, move.destination) or state.no_entry(
            server, move.source, move.destination
        ):
            self._blocked(move, reason, elsewhere=True)
        else:
            move.kind = server.move_kind  # its owner may have started or stopped it
            if self._is_ready(move):
                self._send(move, server)

    def _send(self, move: PlannedMove, server: Server) -> None:
        reader, settings = self._context.reader, self._settings
        try:
            records = precheck.about_server(reader.migrations, server, self._future.servers)
            states = precheck.about_server(reader.ports, server, self._future.servers)
        except precheck.HostUnreadable as error:
            self._blocked(move, Reason(Code.UNREADABLE, str(error)), elsewhere=False)
            return
        known = [record.id for record in records]
        ports = {port for port, up in states.items() if up}
        disk_gb = self._future.cloud.disk_gb_to_copy(server, move.source)
        now = self._context.clock.now()
        intent = Intent(
            cycle=self._cycle,
            server=move.server,
            name=server.name,
            source=move.source,
            destination=move.destination,
            purpose=move.purpose,
            after_record=max(known, default=0),
            started=now,
            deadline=now + settings.seconds_for(server.memory_mb / 1024, disk_gb),
            ports=tuple(sorted({*ports, *move.ports})),
            kind=move.kind,
            project=server.project,
            reason=move.reason,
        )
        if move.reopens_home:  # Nova's scheduler refuses a disabled host
            self._has_reopened = True
            why = f"{server.label} lost its network, and is migrated back to this host"
            self._writer.reopen(move.destination, why)
        self.attempts[move] = ATTEMPTS[move.kind].start(self._context, self._writer, intent)
        move.become(MoveState.RUNNING)
        move.name, move.blocked_since, self._carried[move.server] = server.name, None, server
        log.info("Migrating", server=move.label, source=move.source, destination=move.destination)

    def _changed(self, state: CloudState, name: str) -> Reason | None:
        host, planned = state.hosts.get(name), self._as_planned.get(name)
        if not (host and planned and name in state.cloud.hosts) or (
            set(host.aggregates),
            host.zone,
        ) != (set(planned.aggregates), planned.zone):
            return Reason(Code.CHANGED, f"{name} is gone, or has changed its zone or aggregates")
        return state.rules.off_limits(host)

    def _blocked(
        self, move: PlannedMove, reason: Reason, *, elsewhere: bool, booting: bool = False
    ) -> None:
        now = self._context.clock.monotonic()
        if move.blocked_since is None or any(o.source == move.destination for o in self.attempts):
            move.blocked_since = now
        patience = _PATIENCE_FOR_A_BOOT_SECONDS if booting else _PATIENCE_SECONDS
        if (booting or reason.code.retryable) and now < move.blocked_since + patience:
            move.not_before = now + 2 * self._settings.poll_seconds
        elif elsewhere and len(move.tried) < 2 * self._settings.attempts and self._redirect(move):
            log.info("Chose another destination", server=move.label, because=reason.text)
        else:
            move.is_blameless |= reason.code.blameless
            move.become(MoveState.FAILED, reason.text)

    def _redirect(self, move: PlannedMove) -> bool:
        """Choose the fullest other host, or the emptiest in a drain. Leave what the plan needs."""
        move.tried.add(move.destination)
        future = self._future
        known = move.server in future.servers and move.source in future.hosts
        if (
            move.purpose in ("hop", "rollback")
            or not known
            or not (self._may_redirect or move.purpose == "return")
        ):
            return False
        future.rules = future.rules.with_holds(self._context.journal.holds())
        future = future.pressed() if move.purpose in _PRESSING else future
        is_requested = future.rules.options.is_requested
        neighborhoods, server = future.cloud.neighborhoods, future.servers[move.server]
        options = [
            name
            for host in neighborhoods.pools[neighborhoods.pool_of[move.source]]
            if (name := host.name) not in (*move.tried, move.source)
            and name not in self._leaving
            and (future.is_in_use(name) or move.purpose in _PRESSING or is_requested)
            and not future.no_entry(server, move.source, name)
        ]
        # The last resort of a server that has lost its network is the drained host that it left.
        home = future.hosts.get(move.home or "")
        is_drained = home and (home.is_drained or home.name in future.rules.options.draining)
        if home and is_drained and not (options or move.reopens_home):
            options, move.reopens_home = [home.name], True
        elif options:
            move.reopens_home = False
        if options:
            spread = None
            if move.purpose == "maintenance":
                spread = Destinations(future).best(server, move.source, options)
            move.destination = spread or min(
                options,
                key=lambda name: (
                    future.broken_wishes(server, name),
                    future.drawbacks(server, move.source, name),
                    future.free[name][MEMORY_MB],
                ),
            )
            move.blocked_since = None
            future.move(move.server, move.destination)
        return bool(options)

    def _ended(self, move: PlannedMove, attempt: MigrationAttempt) -> None:
        where = {"server": move.label, "source": move.source, "destination": move.destination}
        self.ended += 1
        self._hosts_that_take.discard(move.destination)
        if attempt.state == AttemptState.COMPLETED:
            move.become(MoveState.DONE)
            self._kinds_that_work.add(move.kind)
            self._hosts_that_take.add(move.destination)
            self._copies_cold |= {move.source} if move.kind == "cold" else set()
            undo = move.purpose in UNDOING
            (self._outcome.rolled_back if undo else self._outcome.moved).append(move.attempt())
            self._completed += not undo
            progress = f"{self._completed}/{max(self.planned, self._completed)}"
            log.info("Rolled back" if undo else "Migrated", **where, progress=progress)
        elif attempt.state == AttemptState.DELETED:
            move.become(MoveState.SKIPPED)
            move.was_deleted = True
            log.info("The server was deleted during its migration", **where)
        else:
            log.warning("A migration failed", **where, why=attempt.detail)
            self._outcome.failed_attempts.append(move.attempt(attempt.detail))
            move.become(self._after_failure(move, attempt), attempt.detail)

    def _after_failure(self, move: PlannedMove, attempt: MigrationAttempt) -> MoveState:
        if attempt.state in (AttemptState.BROKEN, AttemptState.STALLED):
            return MoveState.UNSAFE
        if attempt.state == AttemptState.PORTS_DOWN:
            self.returns_due = True
            if move.server in self._future.where and move.destination in self._future.hosts:
                self._future.move(move.server, move.destination)
            return MoveState.FAILED
        if attempt.state == AttemptState.FORBIDDEN:
            move.is_blameless = True
            return MoveState.FAILED
        settings, refused = self._settings, attempt.state == AttemptState.REFUSED
        if attempt.state == AttemptState.SERVICE_DOWN:
            # The check before the next try sees the same, and chooses another host if that helps.
            move.failures += 1
            move.is_blameless = move.failures >= settings.attempts
            return MoveState.FAILED if move.is_blameless else MoveState.PENDING
        if attempt.state == AttemptState.OTHER_CELL:
            move.is_blameless = not self._redirect(move)
            return MoveState.FAILED if move.is_blameless else MoveState.PENDING
        if attempt.state == AttemptState.NO_PROGRESS:
            return MoveState.FAILED
        if self._failures.is_failing_destination(move.destination):
            move.failures = 0  # the destination caused them
            return MoveState.PENDING if self._redirect(move) else MoveState.FAILED
        move.failures, move.failed_on = move.failures + 1, move.destination
        left = settings.attempts - move.failures
        redirected = left > 0 and (refused or left == 1) and self._redirect(move)
        if left > 0 and (redirected or not refused):
            wait = settings.retry_seconds * 2 ** min(move.failures - 1, 6)
            move.not_before = self._context.clock.monotonic() + wait
            return MoveState.PENDING
        if left <= 0:
            self._failures.give_up(move.server, attempt.detail)
        return MoveState.FAILED
