"""The requests that have further steps, for `moacs status`."""

from msgspec import Struct

from adapters.text import count, some, utc
from moacs_operator.journal.requests import (
    BEGUN,
    BEGUN_STEPS,
    OPEN,
    PARKED,
    WAITING,
    Request,
    Rolling,
    Step,
)
from moacs_operator.journal.store import Journal


class Unfinished(Struct, frozen=True, kw_only=True):
    id: str
    action: str
    state: str  # "waiting", "running", "stopped" or "scheduled"
    text: str
    user: str
    steps: dict[str, Step] = {}  # of a roll, by host


def unfinished(journal: Journal) -> list[Unfinished]:
    found, now = [], journal.clock.now()
    for stored, state in (
        (OPEN, ""),
        (BEGUN, "running"),
        (PARKED, "running"),
        (WAITING, "waiting"),
    ):
        for request in journal.requests.all(stored):
            if request.rolling or not request.of_roll:
                found.append(_row(request, state, now))
    return found


def _row(request: Request, state: str, now: float) -> Unfinished:
    # Its process may have been killed. A daemon then continues it.
    word = "Begun" if state == "running" else state.capitalize()
    text = f"{word}: {some(request.hosts, 5) or request.reason}."
    if rolling := request.rolling:
        state = "running" if rolling.is_alive(now) else "stopped"
        text = roll_progress(rolling, state)
    elif (room := request.room) and request.due:
        state = "running" if room.alike_before is not None else "scheduled"
        start = f" from {utc(room.at)}" if room.at else ""
        text = f"{state.capitalize()}: room for {request.reason}{start} until {utc(room.until)}."
    return Unfinished(
        id=request.short_id,
        action=request.action,
        state=state,
        text=text,
        user=request.user,
        steps=rolling.steps if rolling else {},
    )


def roll_progress(rolling: Rolling, state: str) -> str:
    steps = rolling.steps
    done = sum(step == Step.DONE for step in steps.values())
    begun = [host for host, step in steps.items() if step in BEGUN_STEPS]
    at = f" at {some(begun, 5)}" if begun else ""
    cure = "Run the same command to continue." if state == "stopped" else ""
    progress = f"{state.capitalize()}{at}, with {done} of {count(len(steps), 'host')} finished."
    return " ".join(filter(None, (progress, rolling.cause, cure)))
