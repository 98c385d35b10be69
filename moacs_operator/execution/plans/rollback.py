"""Roll back the migrations that were needed only for hosts that could not be emptied."""

from collections.abc import Callable
from contextlib import suppress

from adapters.errors import CloudError
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.migration.moves import PlannedMove
from moacs_operator.execution.outcome import Outcome
from moacs_operator.execution.states import MoveState


def roll_back(
    context: ReadContext,
    undo: list[PlannedMove],
    left: list[PlannedMove],
    carry_out: Callable[[PlannedMove], None],
    outcome: Outcome,
) -> None:
    """One at a time and in reverse order, so that each server's old place is free again.

    Stops at the first server that cannot go back. The migrations in `left` must not be undone.
    """
    for done in reversed(undo):
        back = PlannedMove(
            server=done.server,
            name=done.name,
            source=done.destination,
            destination=done.source,
            purpose="rollback",
        )
        carry_out(back)
        if not back.is_clear:
            outcome.fail(f"The rollback stopped at {back.label}: {back.why.rstrip('.')}.")
            break
        done.become(MoveState.UNDONE)
    first = {move.server: move for move in reversed(undo + left) if move.state == MoveState.DONE}
    for move in first.values():
        outcome.fail(f"{move.label} came from {move.source} and {_where(context, move)}.")


def _where(context: ReadContext, move: PlannedMove) -> str:
    with suppress(CloudError):
        now = context.reader.whereabouts(move.server)
        return f"is now {now.status} on {now.host}" if now else "has been deleted"
    return f"was last seen on {move.destination}"
