"""A roll whose process was killed cannot record its own end."""

from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.history import Filter, read_events
from moacs_operator.journal.requests import OPEN
from moacs_operator.journal.store import Journal
from moacs_operator.operations.unfinished import roll_progress


def note_killed_rolls(journal: Journal) -> None:
    """The request stays as it is, because an operator may be continuing the roll just now."""
    for request in journal.requests.all(OPEN):
        rolling, id_ = request.rolling, request.short_id
        if not (rolling and rolling.process) or rolling.is_alive(journal.clock.now()):
            continue
        ends = read_events(journal, [EventKind.ROLL_ENDED], Filter(since=rolling.seen))
        if all(event.subject != id_ for event in ends):
            text = f"Its process is gone. {roll_progress(rolling, 'stopped')}"
            journal.events.record(Event(EventKind.ROLL_ENDED, id_, text, "stopped", request.user))
