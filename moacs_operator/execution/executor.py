"""Carries out a plan: a few drains at a time, each to its end or back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import structlog

from adapters.errors import CloudError, Forbidden, Unavailable
from moacs_operator.execution.drain import Drain
from moacs_operator.execution.moves import PlannedMove, moves_of
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.reserve_check import ReserveCheck
from moacs_operator.execution.rollback import roll_back
from moacs_operator.execution.runner import MoveRunner
from moacs_operator.execution.waiting import Waiter
from moacs_operator.plan import Plan
from moacs_operator.policy.holds import Hold, Kind
from moacs_operator.policy.state import CloudState

log = structlog.get_logger()

_TO_CONFIRM_SECONDS = 120  # for Nova to free a source, or to list a server that it has placed
_MOST_NEWCOMERS = 5  # for one drain; a host that attracts more is in demand


class Executor:
    def __init__(
        self,
        reserve_check: ReserveCheck,
        cycle: str,
        plan: Plan,
        future: CloudState,
        outcome: Outcome,
    ) -> None:
        self._hands = hands = reserve_check.hands
        self._reserve_check, self._outcome = reserve_check, outcome
        self._waiter = Waiter(hands, reserve_check.check_if_due)
        self._tasks = moves_of(plan)
        self._loose = [task for task in self._tasks if not task.serves]  # relief
        # In the order that the plan finishes them, after those that are empty already.
        last_move = {host: i for i, task in enumerate(self._tasks) for host in task.serves}
        hosts = sorted({*plan.released, *plan.to_disable}, key=lambda h: (last_move.get(h, -1), h))
        self._drains = {host: Drain(hands, host, host in plan.to_disable) for host in hosts}
        for task in self._tasks:
            for host in task.serves:
                self._drains[host].tasks.append(task)
            if task.destination in self._drains:
                self._drains[task.destination].visitors.append(task)
        self._runner = MoveRunner(hands, cycle, future, self._drains.keys(), outcome)
        self._runner.planned = len(self._tasks)
        self._runner.on_look = self._adopt_newcomers
        self._halted: str | None = None
        self._returns: dict[str, PlannedMove] = {}  # by server

    def run(self) -> None:
        try:
            self._waiter.until(self._step)
            self._undo_failed_drains()
            self._waiter.until(self._step)  # hosts that had to wait for the rollback
        except CloudError as error:
            raise type(error)(f"{error} The next cycle takes up what is in flight.") from None
        for drain in self._drains.values():
            try:
                drain.restore()
            except CloudError as error:
                self._outcome.fail(f"{drain.host} is not restored yet: {error}")

    def _step(self) -> bool:
        """One round of work. True when there is nothing left to wait for."""
        self._runner.land()
        self._check_halt()
        self._settle()
        returning = self._send_back()
        if not self._halted:
            self._open_drains()
            self._runner.launch(self._candidates())
            self._settle()
        if self._runner.flights or returning:
            return False
        busy = any(
            drain.state == "open" and not self._on_hold(drain) for drain in self._drains.values()
        )
        waiting = any(drain.state == "waiting" for drain in self._drains.values())
        return bool(self._halted) or not (busy or waiting or any(t.is_open for t in self._loose))

    def _send_back(self) -> bool:
        """Guests that have lost their network go before all else. True while any waits."""
        for task in self._runner.returns() if self._runner.returns_due else ():
            if task.server not in self._returns:
                self._returns[task.server] = task
                self._loose.append(task)
        waiting = [task for task in self._returns.values() if task.state == "pending"]
        if not waiting or self._hands.why_halt(urgent=True):
            return False
        for task in waiting:
            if (drain := self._drains.get(task.destination)) and drain.state == "failed":
                drain.restore()
        self._runner.launch(waiting)
        return True

    def _candidates(self) -> Iterator[PlannedMove]:
        yield from self._loose
        for drain in self._drains.values():
            for task in list(drain.tasks) if drain.state == "open" else ():
                if not any(other.state in ("failed", "broken") for other in drain.tasks):
                    yield task

    def _check_halt(self) -> None:
        if self._halted:
            return
        hands, settings = self._hands, self._hands.config.migration
        if self._runner.failures >= settings.breaker_failures:
            self._halted = f"{self._runner.failures} migrations failed in one cycle"
            until = hands.clock.now() + settings.breaker_minutes * 60
            hands.journal.hold(Hold(Kind.BREAKER, "", self._halted, until))
            self._outcome.fail(f"The circuit breaker opened: {self._halted}.")
        elif why := hands.why_halt():
            self._halted = why
            self._outcome.stop(why)

    def _open_drains(self) -> None:
        """Only as many as the slots can serve, so that hosts are finished one after another."""
        settings = self._hands.config.migration
        room = max(1, settings.concurrent // settings.per_source)
        for drain in self._drains.values():
            if drain.state == "waiting" and (room > 0 or not drain.tasks):
                with self._refusal_fails(drain):
                    drain.open()
            room -= drain.state == "open" and not drain.is_emptied

    def _settle(self) -> None:
        for task in self._loose:
            if task.state == "pending" and any(
                not (t.is_open or t.is_clear) for t in task.waits_for
            ):
                task.state, task.why = "failed", "a move that it waits for failed"
            if task.state in ("failed", "broken"):
                self._outcome.fail(f"{task.label} could not leave {task.source}: {task.why}.")
        self._loose = [task for task in self._loose if task.is_open]
        for drain in self._drains.values():
            if drain.state not in ("waiting", "open"):
                continue
            if bad := next((t for t in drain.tasks if t.state in ("failed", "broken")), None):
                self._fail(
                    drain, f"{bad.label} could not leave {bad.source}: {bad.why.rstrip('.')}"
                )
            elif drain.state == "open" and drain.is_emptied and not self._on_hold(drain):
                with self._refusal_fails(drain):
                    self._finish(drain)

    def _on_hold(self, drain: Drain) -> bool:
        """Empty, but another drain's hop or its rollback may still need the host."""
        return drain.is_emptied and any(
            task.is_open
            or (task.state == "done" and not any(self._drains[h].is_emptied for h in task.serves))
            for task in drain.visitors
        )

    def _finish(self, drain: Drain) -> None:
        if self._halted:
            self._keep(drain, "the cycle was halted")
            return
        now = self._hands.clock.now()
        state = self._runner.look(drain.host)
        self._adopt_newcomers(state, drain.host)
        host = state.hosts.get(drain.host)
        if not drain.is_emptied:
            return
        if host and drain.awaits_confirmation(host) and state.is_empty(drain.host):
            self._disable(drain)
        elif not host or state.rules.off_limits(host):
            self._keep(drain, "it was disabled, went down or was quarantined meanwhile")
        elif not state.is_empty(drain.host):
            drain.unconfirmed_since = drain.unconfirmed_since or now
            if not drain.tasks:
                self._keep(drain, "it is no longer empty")
            elif now > drain.unconfirmed_since + _TO_CONFIRM_SECONDS:
                holder = min((*state.residents[drain.host], *host.leaked))
                self._fail(drain, f"Nova or Placement still shows {holder} on it")
        elif not drain.to_disable or not self._reserve_check.can_spare(drain.host):
            self._keep(drain, "the reserve needs it")
        else:
            self._disable(drain)

    def _disable(self, drain: Drain) -> None:
        if drain.disable():
            drain.state = "finished"
            self._outcome.disabled.append(drain.host)
            log.info("Disabled", host=drain.host)
            drain.restore()

    def _adopt_newcomers(self, state: CloudState, host: str) -> None:
        drain = self._drains.get(host)
        if not drain or drain.state != "open" or not drain.tasks:
            return
        expected = {t.server for t in drain.tasks if t.is_open and t.source == host}
        expected |= {task.server for task in drain.visitors}
        budget = self._hands.config.budget.max_migrations
        for server in state.residents.get(host, {}).values():
            if server.id in expected or any(t.server == server.id for t in self._runner.flights):
                continue
            log.info("A new server landed on a draining host", server=server.label, host=host)
            task = self._runner.adopt(server, host)
            newcomers = sum(host in other.serves for other in self._tasks[self._runner.planned :])
            if newcomers >= _MOST_NEWCOMERS or 0 < budget <= len(self._tasks):
                task.state, task.why = "failed", "it is new there, and the budget is spent"
            drain.tasks.insert(0, task)
            drain.unconfirmed_since = None
            self._tasks.append(task)

    def _keep(self, drain: Drain, why: str) -> None:
        drain.restore()
        drain.state = "finished"
        self._outcome.notes.append(f"{drain.host} was not disabled: {why}.")

    def _fail(self, drain: Drain, why: str) -> None:
        hands = self._hands
        drain.state = "failed"
        log.warning("A drain cannot finish", host=drain.host, why=why)
        self._outcome.fail(f"{drain.host} was not released: {why}.")
        until = hands.clock.now() + hands.config.budget.host_cooldown_hours * 3600
        hands.journal.hold(Hold(Kind.HOST_COOLDOWN, drain.host, "its last drain failed", until))
        for task in drain.tasks:
            if task.state == "pending" and self._serves_nothing(task):
                task.state = "dropped"

    def _serves_nothing(self, task: PlannedMove) -> bool:
        return bool(task.serves) and all(self._drains[h].state == "failed" for h in task.serves)

    @contextmanager
    def _refusal_fails(self, drain: Drain) -> Iterator[None]:
        try:
            yield
        except (Unavailable, Forbidden):
            raise
        except CloudError as error:
            if drain.state != "finished":
                self._fail(drain, str(error).rstrip("."))

    def _undo_failed_drains(self) -> None:
        failed = [drain for drain in self._drains.values() if drain.state == "failed"]
        for task in self._tasks:  # one that was in flight when its drain failed
            if task.state == "pending" and self._serves_nothing(task):
                task.state = "dropped"
        useless = [
            task for task in self._tasks if task.state == "done" and self._serves_nothing(task)
        ]
        for drain in failed:
            self._waiter.until(_then_true(drain.restore))
        if useless and self._hands.config.migration.on_failure == "roll-back":
            # After an ERROR, nothing moves onto or off the hosts that were involved.
            broken = {
                host for task in self._tasks if task.state == "broken" for host in task.serves
            }
            left = [task for task in useless if broken.intersection(task.serves)]
            undo = [task for task in useless if task not in left]
            roll_back(undo, left, self._runner, self._waiter, self._may_go_on, self._outcome)

    def _may_go_on(self) -> bool:
        self._check_halt()
        return not self._halted


def _then_true(action: Callable[[], None]) -> Callable[[], bool]:
    def step() -> bool:
        action()
        return True

    return step
