"""Finds the cause of a failed migration, and applies the result. The journal keeps all state.

| Cause       | Evidence, since its last success                       | Result                   |
|-------------|--------------------------------------------------------|--------------------------|
| Damage      | A server in ERROR, in an unknown place, or offline     | One at a time, then stop |
| A service   | Its cinder-volume, or its new network agent, is down   | No host is blamed        |
| The cells   | Nova does not find a destination that it lists         | No migration between     |
| Destination | Three servers failed to reach it, or two in four tries | It gets no servers       |
| Source      | Two servers failed to leave it, for two destinations;  | Its servers stay         |
|             | or four, for a destination that works for other hosts  |                          |
| Cloud       | Many failures in one cycle; or 403s, and no 202        | The breaker; an alarm    |
| Server      | No retry is left, or its copy does not converge        | It stays                 |

The duration of a hold doubles with each cycle in which the same failure comes back.
"""

from collections import defaultdict
from collections.abc import Iterable

import structlog

from adapters.errors import Forbidden
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.migration import orphans
from moacs_operator.execution.migration.attempt import MigrationAttempt
from moacs_operator.execution.states import AttemptState
from moacs_operator.journal.store import Intent, PastMove
from moacs_operator.policy.cloud.holds import Hold, Kind

log = structlog.get_logger()

_HOUR = 3600
_MOST_DOUBLINGS = 4
_SERVERS_TO_BLAME_A_DESTINATION = 3
_FAILURES_TO_BLAME_A_HOST = 4
_SERVERS_TO_SHOW_A_LOST_PERMISSION = 3
_MOST_QUARANTINED_SERVERS = 5  # occasional damage must not add up unnoticed
_OF_HOSTS = (Kind.FAILING_SOURCE, Kind.FAILING_DESTINATION)
_HARMLESS = (
    AttemptState.FAILED,
    AttemptState.REFUSED,
    AttemptState.SERVICE_DOWN,
    AttemptState.NO_PROGRESS,
    AttemptState.OTHER_CELL,
    AttemptState.NOT_SENT,
    AttemptState.FORBIDDEN,
)


class FailurePolicy:
    """For one cycle."""

    def __init__(self, context: ReadContext, cycle: str) -> None:
        self._context, self._journal, self._cycle = context, context.journal, cycle
        self._settings = context.config.migration
        self.breaker: str | None = None  # why this cycle opened it
        self._failures = 0
        self._blamed: list[Hold] = []  # hosts, in this cycle
        self._forbidden: set[str] = set()  # servers, since Nova last accepted a request
        self._last_forbidden = 0  # the journal entry of the last 403
        self._any_accepted = False
        self._last_entry_at_harm = 0

    def slots(self) -> int:
        return 1 if self._journal.holds(Kind.ONE_AT_A_TIME).all else self._settings.concurrent

    def record(self, attempt: MigrationAttempt) -> None:
        """Store how an attempt ended together with its immediate holds. Then look for the cause."""
        intent, state = attempt.intent, attempt.state
        why = f"{intent.server} from {intent.source} to {intent.destination}: {attempt.detail}"
        if state == AttemptState.STALLED:
            log.error("A migration is stalled", server=intent.server, why=attempt.detail)
            self._journal.hold(Hold(Kind.STALLED, intent.server, why))
        else:
            holds, lifted = self._holds(attempt, why), self._lifted(attempt)
            if state in (AttemptState.DELETED, AttemptState.BROKEN):
                holds += orphans.suspects(intent, self._context.clock.now())
            is_gone = state == AttemptState.DELETED
            self._journal.end_move(
                attempt.entry, intent, state, attempt.detail, holds, lifted, is_cancelled=is_gone
            )
        if self._shows_permission(attempt):
            self._any_accepted = True
            if attempt.entry > self._last_forbidden:
                self._forbidden.clear()
        if state in (AttemptState.FAILED, AttemptState.REFUSED):
            self._blame_hosts(intent, attempt.detail)
        # A cycle may end a migration before its last try, as when no other host can take it.
        if state == AttemptState.FAILED and intent.purpose in ("relief", "drain"):
            own = self._own_failures(intent.server)
            if len({move.cycle for move in own}) > 1 and len(own) % self._settings.attempts == 0:
                self.give_up(intent.server, attempt.detail)
        if state == AttemptState.NO_PROGRESS:
            self.give_up(intent.server, attempt.detail)
        if state == AttemptState.FORBIDDEN:
            self._last_forbidden = attempt.entry
            self._blame_permission(intent.server, attempt.detail)
        elif state not in (AttemptState.COMPLETED, AttemptState.DELETED):
            self._count_failure()

    def give_up(self, server: str, why: str) -> None:
        """Avoid the server for a while, unless a host has been blamed for its failures."""
        if own := self._own_failures(server):
            self._journal.hold(Hold(Kind.FAILING_SERVER, server, why, self._avoid_until(own)))

    def is_failing_destination(self, host: str) -> bool:
        return bool(self._journal.holds(Kind.FAILING_DESTINATION).on(host))

    def is_in_doubt(self, destination: str) -> bool:
        """Two servers have failed to reach it. Trying a third server tells more than a retry."""
        failures = self._unexplained(self._journal.failures_since_success(destination=destination))
        return len({move.server for move in failures}) > 1

    def has_failed_before(self, server: str) -> bool:
        return bool(self._own_failures(server))

    def could_be_the_source(self, server: str, source: str) -> bool:
        """No other server has left that host in any cycle in which this server failed."""
        cycles = {move.cycle for move in self._own_failures(server)}
        return bool(cycles) and not self._journal.has_completed(cycles, source=source)

    def _holds(self, attempt: MigrationAttempt, why: str) -> list[Hold]:
        intent, config, now = attempt.intent, self._context.config, self._context.clock.now()
        server, source, destination = intent.server, intent.source, intent.destination
        if attempt.state == AttemptState.COMPLETED:
            left = Hold(Kind.LEFT, source, "", now + config.usage.window_hours * _HOUR, server)
            rest = now + config.budget.server_cooldown_hours * _HOUR
            rested = Hold(Kind.SERVER_COOLDOWN, server, f"migrated to {destination}", rest)
            return [left] if intent.purpose == "hop" else [left, rested]
        if attempt.state == AttemptState.REFUSED and intent.purpose != "return":
            before = self._journal.failures_since_success(server=server, destination=destination)
            until = self._avoid_until(before)
            return [Hold(Kind.REFUSED_PAIR, server, attempt.detail, until, destination)]
        if attempt.state == AttemptState.OTHER_CELL:
            return [Hold(Kind.OTHER_CELL, source, attempt.detail, other=destination)]
        if attempt.state == AttemptState.BROKEN:
            hosts = [Hold(Kind.HOST_QUARANTINE, host, why) for host in (source, destination)]
            # A successful live migration does not show that cold migrations work.
            cold = [Hold(Kind.COLD_FAULT, "", why)] if intent.kind == "cold" else []
            return [Hold(Kind.SERVER_QUARANTINE, server, why), *hosts, *cold, self._harm(why)]
        if attempt.state == AttemptState.PORTS_DOWN and intent.purpose == "return":
            # The cause is Neutron as a whole, or the server. It is not the host.
            return [Hold(Kind.SERVER_QUARANTINE, server, why), self._harm(why)]
        if attempt.state == AttemptState.PORTS_DOWN:
            is_new = not self._journal.holds(Kind.NETWORK_FAULT).on(destination)
            return [
                Hold(
                    Kind.NETWORK_FAULT,
                    destination,
                    f"{why}. Check the Neutron agent on {destination}",
                ),
                Hold(Kind.PORTS_DOWN, server, why, other=source),
                *([self._harm(why)] if is_new else []),
            ]
        return []

    def _lifted(self, attempt: MigrationAttempt) -> list[Hold]:
        intent, holds = attempt.intent, [Hold(Kind.STALLED, attempt.intent.server)]
        if self._shows_permission(attempt):
            holds.append(Hold(Kind.MISSING_PERMISSION))
        if intent.purpose == "return":
            moved = attempt.state not in _HARMLESS
            holds += self._journal.holds(Kind.PORTS_DOWN).on(intent.server) if moved else []
        # A migration that began before the damage, or in an earlier run, proves nothing about now.
        elif (
            attempt.state == AttemptState.COMPLETED
            and intent.cycle == self._cycle
            and attempt.entry > self._last_entry_at_harm
        ):
            holds.append(Hold(Kind.ONE_AT_A_TIME))
        return holds

    def _harm(self, why: str) -> Hold:
        holds = self._journal.holds(Kind.ONE_AT_A_TIME, Kind.SERVER_QUARANTINE)
        self._last_entry_at_harm = max(self._journal.open_moves(), default=0)
        if holds.get(Kind.ONE_AT_A_TIME):
            self.breaker = (
                "two migrations in a row left a server in ERROR, in an unknown place or "
                "without network"
            )
        elif len(holds.all) + 1 >= _MOST_QUARANTINED_SERVERS:
            self.breaker = (
                f"migrations have left {len(holds.all) + 1} servers in ERROR, in an unknown place "
                "or without network"
            )
        else:
            text = f"until a migration succeeds, because of the failed migration of {why}"
            return Hold(Kind.ONE_AT_A_TIME, "", text)
        return Hold(Kind.BREAKER, "", self.breaker)

    def _count_failure(self) -> None:
        self._failures += 1
        is_open = self._journal.holds(Kind.BREAKER).all  # do not replace a hold that has no end
        if self._failures < self._settings.breaker_failures or is_open:
            return
        self.breaker = f"{self._failures} migrations failed in one cycle"
        until = self._until(
            self._settings.breaker_minutes * 60, self._journal.failures_since_success()
        )
        self._journal.hold(Hold(Kind.BREAKER, "", self.breaker, until))
        if not self._journal.has_completed([self._cycle]):
            self._journal.release(self._blamed)  # every migration fails, so no host is the cause

    def _shows_permission(self, attempt: MigrationAttempt) -> bool:
        """True if Nova accepted the request, unless a series of 403s came after it."""
        return attempt.state not in (AttemptState.FORBIDDEN, AttemptState.NOT_SENT) and (
            attempt.entry > self._last_forbidden
            or len(self._forbidden) < _SERVERS_TO_SHOW_A_LOST_PERMISSION
        )

    def _blame_permission(self, server: str, detail: str) -> None:
        self._forbidden.add(server)
        if len(self._forbidden) >= _SERVERS_TO_SHOW_A_LOST_PERMISSION:
            self._any_accepted = False
            self._journal.release([Hold(Kind.FAILING_SERVER, each) for each in self._forbidden])
        if self._any_accepted:  # the user may migrate, but not this server
            self._journal.hold(Hold(Kind.FAILING_SERVER, server, detail, self._avoid_until(())))
            return
        self._journal.hold(Hold(Kind.MISSING_PERMISSION, "", detail, self._avoid_until(())))

    def require_permission(self) -> None:
        """Raises Forbidden once the 403s cannot be about one server."""
        if len(self._forbidden) > 1 and not self._any_accepted:
            raise Forbidden(self._journal.holds(Kind.MISSING_PERMISSION).all[0].reason)

    def _blame_hosts(self, intent: Intent, detail: str) -> None:
        history = self._journal.failures_since_success
        arriving = self._unexplained(history(destination=intent.destination))
        leaving = self._unexplained(history(source=intent.source))
        if self._shows_a_bad_source(leaving):
            self._blame(Kind.FAILING_SOURCE, intent.source, "from", leaving, detail)
        elif self._shows_a_bad_destination(arriving):
            self._blame(Kind.FAILING_DESTINATION, intent.destination, "to", arriving, detail)

    def _shows_a_bad_source(self, failures: list[PastMove]) -> bool:
        destinations = defaultdict(set)
        for move in failures:
            destinations[move.server].add(move.destination)
        if len(destinations) >= _FAILURES_TO_BLAME_A_HOST:
            if len({move.destination for move in failures}) > 1:
                return True
            # A full cloud may have no second destination. One server could have failed by chance.
            return len({m.server for m in failures if self._has_destination_worked_since(m)}) > 1
        return (
            len(failures) >= _FAILURES_TO_BLAME_A_HOST
            and len(destinations) > 1
            and any(len(tried) > 1 for tried in destinations.values())
        )

    def _shows_a_bad_destination(self, failures: list[PastMove]) -> bool:
        def is_enough(moves: list[PastMove]) -> bool:
            servers = len({move.server for move in moves})
            return servers >= _SERVERS_TO_BLAME_A_DESTINATION or (
                servers > 1 and len(moves) >= _FAILURES_TO_BLAME_A_HOST
            )

        return is_enough(failures) and is_enough(
            [move for move in failures if not self._fails_anywhere(move.server)]
        )

    def _fails_anywhere(self, server: str) -> bool:
        """It also failed on its way to a host that has taken another server since."""
        failures = self._journal.failures_since_success(server=server)
        return any(map(self._has_destination_worked_since, failures))

    def _has_destination_worked_since(self, failure: PastMove) -> bool:
        return failure not in self._journal.failures_since_success(destination=failure.destination)

    def _blame(
        self, kind: Kind, host: str, way: str, failures: list[PastMove], detail: str
    ) -> None:
        servers = {move.server for move in failures}
        why = (
            f"{len(failures)} migrations of {len(servers)} servers {way} this host failed: {detail}"
        )
        log.error("Migrations keep failing on a host", host=host, why=why)
        self._blamed.append(hold := Hold(kind, host, why, self._avoid_until(failures)))
        self._journal.hold(hold)
        cleared = {server for server in servers if not self._own_failures(server)}
        held = self._journal.holds(Kind.FAILING_SERVER, Kind.REFUSED_PAIR).all
        self._journal.release([hold for hold in held if hold.subject in cleared])

    def _own_failures(self, server: str) -> list[PastMove]:
        return self._unexplained(self._journal.failures_since_success(server=server))

    def _unexplained(self, failures: list[PastMove]) -> list[PastMove]:
        if not failures:
            return []
        hosts = self._journal.holds(*_OF_HOSTS)
        return [
            move
            for move in failures
            if not hosts.get(Kind.FAILING_SOURCE, move.source)
            and not hosts.get(Kind.FAILING_DESTINATION, move.destination)
        ]

    def _avoid_until(self, failures: Iterable[PastMove]) -> float:
        return self._until(self._settings.avoid_hours * _HOUR, failures)

    def _until(self, seconds: float, failures: Iterable[PastMove]) -> float:
        earlier_cycles = {move.cycle for move in failures} - {self._cycle}
        doubled: float = seconds * 2 ** min(len(earlier_cycles), _MOST_DOUBLINGS)
        return self._context.clock.now() + doubled
