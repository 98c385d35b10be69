"""Undo the moves that served only failed drains."""

from collections.abc import Callable

from adapters.errors import CloudError
from moacs_operator.execution.moves import PlannedMove
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.runner import MoveRunner
from moacs_operator.execution.waiting import Waiter


def roll_back(
    undo: list[PlannedMove],
    left: list[PlannedMove],
    mover: MoveRunner,
    waiter: Waiter,
    may_go_on: Callable[[], bool],
    outcome: Outcome,
) -> None:
    """One at a time and last first, so that each server finds the room that it left.

    Stops at the first that cannot go back. `left` are moves that must not be undone.
    """
    for done in reversed(undo):
        back = PlannedMove(
            server=done.server,
            name=done.name,
            source=done.destination,
            destination=done.source,
            purpose="rollback",
        )

        def step(back: PlannedMove = back) -> bool:
            mover.land()
            if back.state == "pending" and not may_go_on():
                back.state, back.why = "failed", "the cycle was halted"
            mover.launch([back])
            return not back.is_open

        waiter.until(step)
        if not back.is_clear:
            outcome.fail(f"The rollback stopped at {back.label}: {back.why.rstrip('.')}.")
            break
        done.state = "undone"
    first_moves = {task.server: task for task in reversed(undo + left) if task.state == "done"}
    for task in first_moves.values():
        outcome.fail(f"{task.label} came from {task.source} and {_where(waiter, task)}.")


def _where(waiter: Waiter, task: PlannedMove) -> str:
    try:
        now = waiter.hands.reader.whereabouts(task.server)
    except CloudError:
        return f"was last seen on {task.destination}"
    return f"is now {now.status} on {now.host}" if now else "has been deleted"
