"""From the names and flags that an operator gives, to a request and its result."""

from typing import Literal

import msgspec
from msgspec import Struct

from adapters.errors import InputError, MoacsError
from adapters.snapshot import Snapshot
from adapters.text import storable
from moacs_operator.config.options import ALSO_MOVE
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.outcome import Outcome
from moacs_operator.journal.requests import WAITING, Request
from moacs_operator.journal.store import Journal
from moacs_operator.operations.requests.serving import Result
from moacs_operator.operations.requests.submit import lodge
from moacs_operator.policy.cloud.names import named_hosts

State = Literal["waiting", "running", "ended", "expired"]


class Receipt(Struct, frozen=True, kw_only=True):
    id: str
    action: str
    hosts: tuple[str, ...]
    user: str
    state: State
    outcome: Outcome | None = None  # once it has ended


def drain_request(
    snapshot: Snapshot,
    user: str,
    *,
    hosts: tuple[str, ...],
    reason: str,
    partial: bool,
    also_move: tuple[str, ...],
    urgent: bool,
    to: tuple[str, ...],
    ignore_load_targets: bool,
) -> Request:
    request = Request(
        action="drain",
        hosts=named_hosts(snapshot, hosts),
        reason=" ".join(storable(reason).split()),
        partial=partial,
        also_move=also_move,
        urgent=urgent,
        to=named_hosts(snapshot, to),
        ignores_load_targets=ignore_load_targets,
        user=user,
    )
    if to and set(request.to) <= set(request.hosts):
        raise InputError("--to names only hosts that are to be drained. Name another host.")
    return request


def kinds_to_move(texts: tuple[str, ...]) -> tuple[str, ...]:
    words = tuple(word for text in texts for word in text.lower().replace(",", " ").split())
    if not set(words) <= set(ALSO_MOVE):
        raise InputError(f"--also-move accepts only these values: {', '.join(ALSO_MOVE)}.")
    return words


def hand_to_daemon(context: ReadContext, request: Request) -> None:
    """For a caller that does not wait. With no daemon, the request would run at some later time."""
    if (is_dry := context.config.run.dry_run) or not context.journal.has_acting_daemon():
        why = "This daemon is in a dry run" if is_dry else "No daemon is active"
        raise MoacsError(
            f"{why}, so nothing was changed. Run `moacs {request.action}` on the controller."
        )
    lodge(context, request)


def receipt_of(journal: Journal, id_: str) -> Receipt | None:
    """The journal keeps a request for a day."""
    requests = journal.requests
    # In the order of a request's life, because the daemon may advance it meanwhile.
    is_fresh = any(each.id == id_ for each in requests.all(WAITING))
    is_waiting, result = requests.is_waiting(id_), requests.result(id_)
    if not (request := requests.stored(id_)) or request.rolling:
        return None
    outcome = msgspec.json.decode(result, type=Result).outcome if result else None
    state: State = "waiting" if is_fresh else "expired"
    if not is_waiting or outcome:
        state = "ended" if outcome else "running"
    return Receipt(
        id=request.id,
        action=request.action,
        hosts=request.hosts,
        user=request.user,
        state=state,
        outcome=outcome,
    )
