"""Pause, resume and clear. These need only the journal, and record who asked."""

from collections.abc import Collection

from adapters.errors import InputError, did_you_mean
from adapters.text import storable
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.requests import BEGUN, OPEN, PARKED, WAITING, Request
from moacs_operator.journal.store import Journal
from moacs_operator.operations.status import is_alive
from moacs_operator.policy.cloud.holds import RECORDS, Hold, Kind

# A REOPENED hold stores the disabled reason of a drained host.
_NEVER_CLEARED = (Kind.PAUSED, Kind.REOPENED, *RECORDS)
_WORDS = ("all", "breaker", "cloud", "daemon")
PAUSED = (
    "Paused. Migrations in progress will finish, and moacs still enables hosts when they are "
    "needed."
)


def pause(journal: Journal, reason: str, user: str) -> None:
    reason = storable(reason)[:255]
    journal.hold(Hold(Kind.PAUSED, "", reason))
    journal.release(journal.holds(Kind.PAUSE_WAIVED).all)  # so that an urgent drain stops too
    journal.events.record(Event(EventKind.PAUSE, detail=reason, user=user))


def resume(journal: Journal, user: str) -> bool:
    """False if moacs was not paused."""
    journal.release(pauses := journal.holds(Kind.PAUSED).all)
    if pauses:
        journal.events.record(Event(EventKind.RESUME, user=user))
    return bool(pauses)


def clear(journal: Journal, names: Collection[str], user: str) -> list[Hold]:
    """Return the cleared holds. A name is a host, a server, a kind of hold, or in `_WORDS`.

    It can also be the id of a request that has further steps. That request is cancelled.
    """
    unfinished = journal.requests.all(WAITING, BEGUN, PARKED, OPEN)
    requests = {each.short_id: each for each in unfinished if each.rolling or each.due}
    known = {*_WORDS, *requests, *map(name_to_clear, clearable(journal, ["all"]))}
    for name in names:
        if name not in known:
            remedy = did_you_mean(
                name, known, "`moacs status` lists the holds. For a server, give its id."
            )
            raise InputError(f"There is no hold for {name!r}. {remedy}")
    chosen = clearable(journal, names)
    for name in names:
        journal.events.record(Event(EventKind.CLEAR, name, user=user))
    journal.release(chosen, user)
    for name in requests.keys() & names:
        _cancel(journal, requests[name], unfinished)
    if "cloud" in names:
        journal.set_owner(None)
    if "all" in names or "daemon" in names:
        now = journal.clock.now()
        journal.forget_daemons(d.process for d in journal.daemons() if not is_alive(d, now))
    return chosen


def clearable(journal: Journal, names: Collection[str]) -> list[Hold]:
    """The holds that `clear` would remove."""
    holds = (hold for hold in journal.holds().all if may_clear(hold))
    return [hold for hold in holds if "all" in names or name_to_clear(hold) in names]


def may_clear(hold: Hold) -> bool:
    return hold.kind not in _NEVER_CLEARED


def name_to_clear(hold: Hold) -> str:
    return hold.subject or hold.kind.value


def _cancel(journal: Journal, request: Request, others: Collection[Request]) -> None:
    """The drain of a roll ends with it."""
    hosts = set(request.rolling.steps if request.rolling else ())
    steps = (r for r in others if r.of_roll and r.action == "drain" and hosts.issuperset(r.hosts))
    for each in (request, *steps):
        journal.requests.remove(each.id)
        journal.release_of_request(each.id)
