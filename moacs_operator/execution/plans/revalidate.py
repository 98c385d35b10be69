"""A plan that runs longer than the cycle interval is checked again against a new snapshot."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.migration.moves import PlannedMove
from moacs_operator.execution.migration.precheck import as_planned
from moacs_operator.execution.plans.host_release import HostRelease
from moacs_operator.execution.states import MoveState, ReleaseState
from moacs_operator.policy.cloud.storage import Storage
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

_SHORTEST_SECONDS = 60  # otherwise a very short interval would be spent only on snapshots


class Revalidation:
    def __init__(self, context: ReadContext, rules: Rules, measured_at: float) -> None:
        self._context, self._read_at = context, measured_at
        self._options = replace(rules.options, has_leeway=True)
        self._overloaded = set(rules.cloud.load.overloaded)
        self.sees_overload = False  # of a host that a cycle could rebalance

    @property
    def is_due(self) -> bool:
        allowed = max(self._context.config.run.interval_seconds, _SHORTEST_SECONDS)
        return self._context.clock.monotonic() > self._read_at + allowed

    def run(
        self, moves: Collection[PlannedMove], releases: Collection[HostRelease], storage: Storage
    ) -> tuple[CloudState, dict[HostRelease, str]]:
        """Returns the cloud after the rest of the plan, and the hosts not to start emptying."""
        context = self._context
        running = {move.server for move in moves if move.state == MoveState.RUNNING}
        snapshot = as_planned(context.observe(), running)
        rules = Rules(context.view_of(snapshot), self._options)
        rules = rules.with_storage(storage)  # Nova's figures for disks lag behind the migrations
        self._read_at, state = context.clock.monotonic(), CloudState(rules)
        begun = {move for d in releases if d.state == ReleaseState.OPEN for move in d.moves}
        applied = {move for move in moves if move.is_open and (move in begun or not move.serves)}
        for move in moves:
            if move in applied and _is_possible(state, move):
                state.move(move.server, move.destination)
        # Only the next cycle can rebalance a newly overloaded host, so this cycle should end soon.
        over = [n for n in state.cloud.load.overloaded if not rules.off_limits(state.hosts[n])]
        self.sees_overload = not rules.options.draining.issuperset(over)
        urgent = next((name for name in over if name not in self._overloaded), None)
        dropped = {}
        for release in releases:
            if release.state == ReleaseState.WAITING and release.moves:
                own = [move for move in release.moves if move.is_open and move not in applied]
                if why := f"{urgent} has become overloaded" if urgent else _try(state, own):
                    dropped[release] = why
                else:
                    applied.update(own)
        return state, dropped


def _is_possible(state: CloudState, move: PlannedMove) -> bool:
    return state.where.get(move.server) == move.source and move.destination in state.hosts


def _try(state: CloudState, moves: Iterable[PlannedMove]) -> str | None:
    """Apply all of these migrations to the state. If any fails, apply none and return why."""
    made: list[PlannedMove] = []
    for move in moves:
        if move.destination not in state.hosts or move.source not in state.hosts:
            why = f"{move.source} or {move.destination} can no longer be read"
        elif not _is_possible(state, move):
            continue  # the server is gone
        elif reason := state.why_not(move.server, move.destination):
            why = reason.text
        else:
            state.move(move.server, move.destination)
            made.append(move)
            continue
        for earlier in reversed(made):
            state.move(earlier.server, earlier.source)
        return f"its planned migrations are no longer possible: {why}"
    return None
