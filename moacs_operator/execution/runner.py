"""Starts migrations within the limits, checks each against the live cloud, and retries."""

from collections.abc import Callable, Collection, Iterable

import structlog
from msgspec.structs import replace

from adapters.errors import CloudError
from adapters.snapshot import MEMORY_MB, Host, Server
from moacs_operator.execution.live import AttemptResult, End, MigrationAttempt, ports_down
from moacs_operator.execution.moves import PlannedMove
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.writer import BEING_DRAINED, GuardedWriter
from moacs_operator.journal.store import Intent
from moacs_operator.policy.holds import ROUTINE, Hold, Kind
from moacs_operator.policy.rules import Reason
from moacs_operator.policy.state import CloudState

log = structlog.get_logger()

# Nova frees a source, and ends a tenant's task, a little after the fact.
_PATIENCE_SECONDS = 30
_PATIENCE_FOR_A_BOOT_SECONDS = 600
_MAY_PASS = ("no room", "busy server", "anti-affinity")
_BINDING = tuple(kind for kind in Kind if kind not in ROUTINE)


class MoveRunner:
    """`future` is the cloud as the plan will leave it: other destinations are chosen in it."""

    def __init__(
        self,
        hands: GuardedWriter,
        cycle: str,
        future: CloudState,
        leaving: Collection[str],
        outcome: Outcome,
    ) -> None:
        self.flights: dict[PlannedMove, MigrationAttempt] = {}
        self.failures = self.planned = 0
        self.returns_due = True  # an earlier cycle may have left some
        self.on_look: Callable[[CloudState, str], None] = lambda state, source: None
        self._hands, self._cycle, self._outcome = hands, cycle, outcome
        self._future, self._leaving = future, leaving
        self._settings = hands.config.migration
        self._carried: dict[str, Server] = {}

    def land(self) -> None:
        """Look at every flight. One that cannot be seen does not keep us from the others."""
        error = None
        for task, flight in list(self.flights.items()):
            try:
                if result := flight.poll():
                    del self.flights[task]
                    self._landed(task, result)
                elif flight.stalled:
                    del self.flights[task]
                    self._count_failure(task, flight.stalled)
                    task.state = "broken"
            except CloudError as caught:
                error = caught
        if error:
            raise error

    def launch(self, tasks: Iterable[PlannedMove]) -> None:
        """Start what is ready, in this order, until the slots are full."""
        for task in tasks:
            if len(self.flights) >= self._settings.concurrent or not self._hands.control.beat():
                return
            if task.state == "pending" and self._is_ready(task):
                self._start(task)

    def look(self, *hosts: str) -> CloudState:
        """These hosts as they are now, with our own arrivals counted once."""
        rules = self._future.rules
        rules.holds = self._hands.journal.holds(*_BINDING)
        view = self._hands.reader.snapshot(set(hosts))
        here = {server.id: server.host for server in view.servers}
        arriving = {
            task.server: task.destination
            for task in self.flights
            if task.destination in hosts and here.get(task.server) != task.destination
        }
        seen = tuple(_as_planned(host, arriving) for host in view.hosts)
        state = CloudState(rules, replace(view, hosts=seen))
        for server, destination in arriving.items():
            if destination in state.hosts:
                state.charge(self._carried[server], destination)
        return state

    def adopt(self, server: Server, drain: str) -> PlannedMove:
        """A move for a server that came to a draining host after the plan was made."""
        task = PlannedMove(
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
        future.servers[server.id], future.where[server.id] = server, drain
        future.charge(server, drain)
        if not self._redirect(task):
            task.state, task.why = "failed", "it is new there, and no other host can take it"
        return task

    def returns(self) -> list[PlannedMove]:
        """A move back for each server whose ports stayed down on its new host."""
        journal, tasks = self._hands.journal, []
        for hold in journal.holds(Kind.PORTS_DOWN).all:
            move, source = journal.last_move(hold.subject), self._future.where.get(hold.subject)
            if not move or source == hold.other or not ports_down(self._hands, move):
                journal.release([hold])
            elif source and hold.other in self._future.hosts:
                tasks.append(
                    PlannedMove(
                        server=move.server,
                        name=move.name,
                        source=source,
                        destination=hold.other,
                        purpose="return",
                        ports=move.ports,
                    )
                )
        self.returns_due = False
        return tasks

    def _is_ready(self, task: PlannedMove) -> bool:
        flying, groups = self.flights, self._future.groups
        mates = {member for group in groups.get(task.server, ()) for member in group.members}
        return (
            task.not_before <= self._hands.clock.now()
            and all(earlier.is_clear for earlier in task.waits_for)
            and sum(other.source == task.source for other in flying) < self._settings.per_source
            and sum(o.destination == task.destination for o in flying)
            < self._settings.per_destination
            # Nova can put one of two members in ERROR if both move at once.
            and not any(other.server in mates or other.server == task.server for other in flying)
        )

    def _start(self, task: PlannedMove) -> None:
        hands = self._hands
        state = self.look(task.source, task.destination)
        if task.source not in state.hosts:
            task.state, task.why = "failed", f"{task.source} has vanished"
            return
        self.on_look(state, task.source)
        if state.where.get(task.server) != task.source:
            log.info(
                "Skipped a server that is no longer there", server=task.server, source=task.source
            )
            task.state = "skipped"
            return
        server = state.servers[task.server]
        if reason := state.pin(server) or self._changed(state, task.source):
            self._blocked(task, reason, elsewhere=False, booting=server.status == "BUILD")
            return
        if reason := self._changed(state, task.destination) or state.no_entry(
            server, task.source, task.destination
        ):
            self._blocked(task, reason, elsewhere=True)
            return
        known = [record.id for record in hands.reader.migrations(task.server)]
        ports = {port for port, up in hands.reader.ports(task.server).items() if up}
        allowed = self._settings.deadline_seconds_per_gb * server.memory_mb / 1024
        allowed += self._settings.deadline_seconds_per_disk_gb * server.disk_gb
        now = hands.clock.now()
        intent = Intent(
            cycle=self._cycle,
            server=task.server,
            name=server.name,
            source=task.source,
            destination=task.destination,
            purpose=task.purpose,
            after_record=max(known, default=0),
            started=now,
            deadline=now + self._settings.deadline_seconds + allowed,
            ports=tuple(sorted({*ports, *task.ports})),
        )
        if not hands.control.beat():
            return
        self.flights[task] = MigrationAttempt.launch(hands, intent)
        task.state, task.name, task.blocked_since = "flying", server.name, None
        self._carried[task.server] = server
        log.info("Migrating", server=task.label, source=task.source, destination=task.destination)

    def _changed(self, state: CloudState, name: str) -> Reason | None:
        host, planned = state.hosts.get(name), state.rules.hosts[name]
        if not host or (set(host.aggregates), host.zone) != (set(planned.aggregates), planned.zone):
            return Reason("changed", f"{name} has vanished, or changed its zone or aggregates")
        return state.rules.off_limits(host)

    def _blocked(
        self, task: PlannedMove, reason: Reason, *, elsewhere: bool, booting: bool = False
    ) -> None:
        now = self._hands.clock.now()
        if task.blocked_since is None or any(o.source == task.destination for o in self.flights):
            task.blocked_since = now
        patience = _PATIENCE_FOR_A_BOOT_SECONDS if booting else _PATIENCE_SECONDS
        if (booting or reason.rule in _MAY_PASS) and now < task.blocked_since + patience:
            task.not_before = now + 2 * self._settings.poll_seconds
        elif elsewhere and len(task.tried) < 2 * self._settings.attempts and self._redirect(task):
            log.info("Chose another destination", server=task.label, because=reason.text)
        else:
            task.state, task.why = "failed", reason.text

    def _redirect(self, task: PlannedMove) -> bool:
        """Aim at the fullest other host that stays, without taking room that the plan needs."""
        task.tried.add(task.destination)
        if task.purpose in ("hop", "rollback"):
            return False
        future = self._future
        neighborhoods, server = future.rules.neighborhoods, future.servers[task.server]
        options = [
            name
            for host in neighborhoods.pools[neighborhoods.pool_of[task.source]]
            if (name := host.name) not in (*task.tried, task.source)
            and name not in self._leaving
            and (future.residents[name] or task.purpose in ("relief", "return"))
            and not future.no_entry(server, task.source, name)
        ]
        if options:
            task.destination = min(options, key=lambda name: future.free[name][MEMORY_MB])
            task.blocked_since = None
            future.move(task.server, task.destination)
        return bool(options)

    def _landed(self, task: PlannedMove, result: AttemptResult) -> None:
        where = {"server": task.label, "source": task.source, "destination": task.destination}
        if result.end == End.COMPLETED:
            task.state = "done"
            undo = task.purpose in ("rollback", "return")
            (self._outcome.rolled_back if undo else self._outcome.moved).append(task.attempt())
            progress = f"{len(self._outcome.moved)}/{self.planned}"
            log.info("Rolled back" if undo else "Migrated", **where, progress=progress)
        elif result.end == End.DELETED:
            task.state = "skipped"
            log.info("The server was deleted in flight", **where)
        else:
            log.warning("A migration failed", **where, why=result.detail)
            self._count_failure(task, result.detail)
            if result.end == End.BROKEN:
                task.state = "broken"
            elif result.end == End.PORTS_DOWN:
                task.state, self.returns_due = "failed", True
                self._future.move(task.server, task.destination)
            else:
                self._retry(task, refused=result.end == End.REFUSED)

    def _count_failure(self, task: PlannedMove, why: str) -> None:
        self._outcome.failed_attempts.append(task.attempt(why))
        self.failures += 1
        task.failures += 1
        task.why = why

    def _retry(self, task: PlannedMove, *, refused: bool) -> None:
        settings, now = self._settings, self._hands.clock.now()
        left = settings.attempts - task.failures
        redirected = left > 0 and (refused or left == 1) and self._redirect(task)
        if left > 0 and (redirected or not refused):
            task.state = "pending"
            task.not_before = now + settings.retry_seconds * 2 ** min(task.failures - 1, 6)
            return
        task.state = "failed"
        if left <= 0:
            until = now + settings.avoid_hours * 3600
            self._hands.journal.hold(Hold(Kind.FAILING_SERVER, task.server, task.why, until))


def _as_planned(host: Host, arriving: Collection[str]) -> Host:
    """Our own early disabling, and our own claims, are no obstacles."""
    if not host.enabled and host.disabled_reason == BEING_DRAINED:
        host = replace(host, enabled=True)
    return replace(
        host, leaked={who: held for who, held in host.leaked.items() if who not in arriving}
    )
