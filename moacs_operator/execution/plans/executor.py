"""Carries out a plan: empties a few hosts at a time, and rolls back if that fails."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import structlog

from adapters.errors import CloudError, Forbidden, MoacsError, Unavailable
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.cycle_record import COMES_FIRST, Cycle
from moacs_operator.execution.migration.failures import FailurePolicy
from moacs_operator.execution.migration.moves import PlannedMove, moves_of
from moacs_operator.execution.migration.precheck import HostUnreadable
from moacs_operator.execution.migration.runner import MoveRunner
from moacs_operator.execution.plans.host_release import HostRelease
from moacs_operator.execution.plans.revalidate import Revalidation
from moacs_operator.execution.plans.rollback import roll_back
from moacs_operator.execution.plans.verdicts import Verdict, Verdicts, kept
from moacs_operator.execution.states import MoveState, ReleaseState
from moacs_operator.execution.writer import Halted, ServiceNotSet
from moacs_operator.journal.database import JournalError
from moacs_operator.plan import Plan
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.rules.state import CloudState

log = structlog.get_logger()

_MOST_NEWCOMERS = 5  # per host; a host that gets more new servers is in demand


class Executor:
    def __init__(
        self,
        actor: Actor,
        cycle: Cycle,
        plan: Plan,
        future: CloudState,
        must_give_way: Callable[[], bool] = bool,
    ) -> None:
        """`must_give_way` is asked about a waiting request only while no migration runs."""
        self._is_requested = future.rules.options.is_requested
        writer = actor.writer.on_request(cycle.request) if self._is_requested else actor.writer
        self._writer = writer
        self._context, self._tracker, self._waiter = actor, actor.tracker, actor.waiter
        self._hosts, self._outcome, self._must_give_way = actor.hosts, cycle.outcome, must_give_way
        self._revalidation = Revalidation(actor, future.rules, cycle.measured_at)
        self._moves = moves_of(plan, future.rules.options)
        self._loose = [move for move in self._moves if not move.serves]  # they empty no host
        self._returns: dict[str, PlannedMove] = {}  # by server
        self._releases = self._releases_of(plan)
        idle = {
            host
            for host, release in self._releases.items()
            if release.to_disable and not release.moves
        }
        self._verdicts = Verdicts(actor, idle)
        self._failures = FailurePolicy(actor, cycle.id)
        self._runner = MoveRunner(
            actor, writer, self._failures, cycle, future, self._releases.keys()
        )
        self._runner.planned = len(self._moves)
        self._runner.on_look = self._adopt_newcomers
        self._cycle, self._is_holding_back = cycle, False
        self._halted: str | None = None
        self._asked_after = -1  # `runner.ended` when the reserve last delayed emptying a host

    def run(self) -> None:
        try:
            self._run()
        except MoacsError:
            with suppress(MoacsError):  # a drained host must not stay enabled until the next cycle
                self._writer.close_again()
            raise

    def _run(self) -> None:
        if self._moves:
            target = len(self._outcome.moved) + len(self._moves)
            with suppress(JournalError):  # only the display of progress depends on it
                self._context.plans.set_target(self._cycle.id, target)
        try:
            self._waiter.until(self._step)
            self._undo_failed_releases()
            self._waiter.until(self._step)  # hosts that had to wait for the rollback
        except Forbidden:
            self._restore_all()
            raise
        except CloudError as error:
            raise type(error)(f"{error} The next cycle follows any running migrations.") from None
        self._restore_all()

    def _releases_of(self, plan: Plan) -> dict[str, HostRelease]:
        """In order: hosts that are already empty, hosts that stay enabled, then in plan order."""
        last = {host: i for i, move in enumerate(self._moves) for host in move.serves}
        to_disable = set(plan.to_disable)
        hosts = sorted(
            {*plan.released, *to_disable},
            key=lambda h: (h in last, h in to_disable, last.get(h), h),
        )
        releases = {
            host: HostRelease(self._context, self._writer, self._hosts, host, host in to_disable)
            for host in hosts
        }
        for move in self._moves:
            for host in move.serves:
                releases[host].moves.append(move)
            if move.destination in releases:
                releases[move.destination].visitors.append(move)
        return releases

    def _step(self) -> bool:
        """One round of work. True when there is nothing left to wait for."""
        self._poll()
        self._settle()
        returning = self._send_back()
        if not (self._halted or self._is_holding_back):
            with self._noting_halt():
                self._revalidate_if_due()
                self._open_releases()
                self._runner.launch(self._next_moves())
            self._settle()
        if self._runner.attempts or returning:
            return False
        busy = any(d.is_live and not self._on_hold(d) for d in self._releases.values())
        return bool(self._halted) or not (busy or any(move.is_open for move in self._loose))

    def _poll(self) -> None:
        for move in self._runner.poll():
            self._tracker.note_move(move.server, move.destination)
        if not self._runner.attempts:
            self._failures.require_permission()
        if not self._halted and (why := self._failures.breaker):
            self._halted = why
            self._outcome.fail(f"The circuit breaker opened: {why}.")
        elif not self._halted and (why := self._writer.why_halt()):
            self._halt(why)
        elif not (self._halted or self._is_requested):
            self._give_way_to_requests()
        elif not self._halted and self._is_step_over():
            self._cycle.gave_way = True
            self._halt("more urgent work comes first, and this request continues afterwards")

    def _is_step_over(self) -> bool:
        """An overload ends only a step that has made progress, so that the request will end.

        Each step counts the attempts of a migration from zero.
        """
        has_begun = bool(self._runner.ended or self._runner.attempts)
        has_more = any(move.state == MoveState.PENDING for move in self._loose)
        is_overloaded = self._revalidation.sees_overload and bool(self._outcome.moved)
        return has_begun and has_more and self._cycle.ends_step(is_overloaded)

    def _give_way_to_requests(self) -> None:
        """Start nothing while a request waits. Decide on it when the running migrations end."""
        if self._runner.attempts:
            self._is_holding_back = bool(self._context.requests.next())
            return
        self._is_holding_back = self._cycle.gave_way = self._must_give_way()
        if self._cycle.gave_way:
            self._halt(COMES_FIRST)

    def _halt(self, why: str) -> None:
        if not self._halted:
            self._halted = why
            self._outcome.stop(why)

    @contextmanager
    def _noting_halt(self) -> Iterator[None]:
        try:
            yield
        except Halted as refusal:
            self._halt(str(refusal))

    def _send_back(self) -> bool:
        """Servers that have lost their network go back first. True while any of them waits."""
        for move in self._runner.returns() if self._runner.returns_due else ():
            if move.server not in self._returns:
                self._returns[move.server] = move
                self._loose.append(move)
        waiting = [move for move in self._returns.values() if move.state == MoveState.PENDING]
        if not waiting or self._writer.why_halt(urgent=True):
            return False
        for move in waiting:
            if (release := self._releases.get(move.destination)) and not release.is_live:
                release.restore()
        with self._noting_halt():
            self._runner.launch(waiting)
        return True

    def _next_moves(self) -> Iterator[PlannedMove]:
        yield from self._loose
        for release in self._releases.values():
            if release.state == ReleaseState.OPEN:
                yield from release.next_moves(self._failures)

    def _revalidate_if_due(self) -> None:
        if self._revalidation.is_due and any(
            move.state == MoveState.PENDING for move in self._moves
        ):
            releases = self._releases.values()
            future, dropped = self._revalidation.run(self._moves, releases, self._runner.storage)
            self._runner.go_by(future)
            self._tracker.learn(future.cloud)
            for release, why in dropped.items():
                self._end(release, kept(why))

    def _open_releases(self) -> None:
        """Start only as many hosts as the slots can serve, so that they finish one by one."""
        settings = self._context.config.migration
        room = max(1, settings.concurrent // settings.per_source)
        room -= sum(
            d.state == ReleaseState.OPEN and not d.is_emptied for d in self._releases.values()
        )
        for release in self._releases.values():
            if release.state != ReleaseState.WAITING or (release.moves and room <= 0):
                continue
            if not release.moves or self._may_begin(release):
                with self._noting_refusal(release):
                    release.open(self._failures)
            room -= release.is_live and not release.is_emptied

    def _may_begin(self, release: HostRelease) -> bool:
        """Do not start to empty a host that could not be disabled in the current state."""
        runner = self._runner
        if runner.attempts and self._asked_after == runner.ended:
            return False
        begun = (d for d in self._releases.values() if d.state == ReleaseState.OPEN or d is release)
        why = self._verdicts.why_not_begin(release.host, [d.host for d in begun if d.to_disable])
        if why and runner.attempts:  # each uses capacity on two hosts, so ask again later
            self._asked_after = runner.ended
        elif why:
            self._end(release, kept(why))
        return not why

    def _settle(self) -> None:
        for move in self._loose:
            blocked = any(not (earlier.is_open or earlier.is_clear) for earlier in move.waits_for)
            if move.state == MoveState.PENDING and blocked:
                move.become(MoveState.FAILED, "an earlier migration that it depends on failed")
            if move.has_failed:
                self._outcome.fail(f"{move.failure}.")
        self._loose = [move for move in self._loose if move.is_open]
        for release in self._releases.values():
            if not release.is_live:
                continue
            if verdict := self._verdicts.verdict_meanwhile(release):
                self._end(release, verdict)
            elif (
                release.is_emptied
                and release.state == ReleaseState.OPEN
                and not self._on_hold(release)
            ):
                with self._noting_halt(), self._noting_refusal(release):
                    self._finish(release)

    def _on_hold(self, release: HostRelease) -> bool:
        """The host is empty, but a hop or a rollback for another host may still need it."""
        return release.is_emptied and any(
            move.is_open
            or (
                move.state == MoveState.DONE
                and not any(self._releases[h].is_emptied for h in move.serves)
            )
            for move in release.visitors
        )

    def _finish(self, release: HostRelease) -> None:
        if self._halted:
            self._end(release, kept("the cycle was halted"))
            return
        state = self._runner.look(release.host)
        self._adopt_newcomers(state, release.host)
        if release.is_emptied:
            moving = bool(self._runner.attempts)
            self._end(release, self._verdicts.verdict_at_end(release, state, moving=moving))

    def _end(self, release: HostRelease, verdict: Verdict | None) -> None:
        if not verdict or not release.is_live:
            return
        if verdict.state == ReleaseState.DISABLED:
            self._disable(release)
        elif verdict.state == ReleaseState.KEPT:
            self._keep(release, verdict.why)
            self._cool_down(release, verdict, verdict.why)
        else:
            self._fail(release, verdict)

    def _disable(self, release: HostRelease) -> None:
        if release.disable():
            release.become(ReleaseState.DISABLED)
            self._tracker.note_disabled(release.host)
            self._outcome.disabled.append(release.host)
            log.info("Disabled", host=release.host)
            release.restore()

    def _adopt_newcomers(self, state: CloudState, host: str) -> None:
        release = self._releases.get(host)
        if not release or release.state != ReleaseState.OPEN or not release.moves:
            return
        release.note(state.hosts.get(host))
        expected = {m.server for m in release.moves if m.is_open and m.source == host}
        expected |= {move.server for move in (*release.visitors, *self._runner.attempts)}
        budget = self._context.config.budget.max_migrations
        for server in state.residents.get(host, {}).values():
            if server.id in expected or not self._runner.knows(host):
                continue
            log.info(
                "A new server arrived on a host that is being emptied",
                server=server.label,
                host=host,
            )
            move = self._runner.adopt(server, host)
            newcomers = sum(host in other.serves for other in self._moves[self._runner.planned :])
            if move.is_open and newcomers >= _MOST_NEWCOMERS:
                move.become(MoveState.FAILED, "it is new there, and so are many other servers")
            elif move.is_open and 0 < budget <= len(self._moves):
                move.become(
                    MoveState.FAILED, "it is new there, and the migration budget is used up"
                )
            release.moves.insert(0, move)
            release.unconfirmed_since = None
            self._moves.append(move)

    def _keep(self, release: HostRelease, why: str) -> None:
        release.become(ReleaseState.KEPT)
        self._outcome.notes.append(f"{release.host} was not disabled: {why}.")
        self._drop_unneeded(release.moves)
        release.restore()

    def _fail(self, release: HostRelease, verdict: Verdict) -> None:
        why = verdict.why
        release.become(ReleaseState.FAILED)
        log.warning("A host cannot be emptied", host=release.host, why=why)
        self._outcome.fail(f"{release.host} was not emptied: {why}.")
        self._drop_unneeded(release.moves)
        self._cool_down(release, verdict, "the last attempt to empty it failed")

    def _cool_down(self, release: HostRelease, verdict: Verdict, why: str) -> None:
        if verdict.needs_cooldown:
            until = self._context.clock.now() + self._context.config.delays().host_cooldown
            self._context.journal.hold(Hold(Kind.HOST_COOLDOWN, release.host, why, until))

    def _drop_unneeded(self, moves: list[PlannedMove]) -> None:
        for move in moves:
            needed = not move.serves or any(self._releases[h].is_live for h in move.serves)
            if move.state == MoveState.PENDING and not needed:
                move.become(MoveState.DROPPED)

    @contextmanager
    def _noting_refusal(self, release: HostRelease) -> Iterator[None]:
        """An error about this host stops only the emptying of this host."""
        try:
            yield
        except CloudError as error:
            is_own = isinstance(error, ServiceNotSet | HostUnreadable)
            if isinstance(error, Unavailable | Forbidden) and not is_own:
                raise
            if isinstance(error, ServiceNotSet):
                self._outcome.fail(str(error))
            self._end(release, self._verdicts.verdict_on_error(release, error))

    def _undo_failed_releases(self) -> None:
        self._drop_unneeded(self._moves)  # including any that ran when their host was given up
        failed = {
            host for host, release in self._releases.items() if release.state == ReleaseState.FAILED
        }

        def restore() -> bool:
            for host in sorted(failed):
                self._releases[host].restore()
            return True

        self._waiter.until(restore)
        done = (move for move in self._moves if move.state == MoveState.DONE)
        useless = [move for move in done if move.serves and failed.issuperset(move.serves)]
        if useless and self._context.config.migration.on_failure == "roll-back":
            # If a server's location is unknown, nothing migrates to or from the hosts involved.
            unsafe = {h for m in self._moves if m.state == MoveState.UNSAFE for h in m.serves}
            left = [move for move in useless if unsafe.intersection(move.serves)]
            undo = [move for move in useless if move not in left]
            roll_back(self._context, undo, left, self._carry_out, self._outcome)

    def _carry_out(self, move: PlannedMove) -> None:
        def step() -> bool:
            self._poll()
            if move.state == MoveState.PENDING and self._halted:
                move.become(MoveState.FAILED, "the cycle was halted")
            with self._noting_halt():
                self._runner.launch([move])
            return not move.is_open

        self._waiter.until(step)

    def _restore_all(self) -> None:
        for release in self._releases.values():
            try:
                release.restore()
            except CloudError as error:
                self._outcome.fail(f"{release.host} is not yet back in its earlier state: {error}")
