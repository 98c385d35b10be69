"""Give one receiver the events that it has not got yet. The journal remembers which those are."""

from collections.abc import Callable, Collection

import msgspec
import structlog
from msgspec.structs import replace

from adapters.notify import Message, Receiver, Unwanted
from moacs_operator.config.options import Config
from moacs_operator.journal.event_kinds import EventKind
from moacs_operator.journal.history import Filter, Notice, read_events
from moacs_operator.journal.sent import Sent
from moacs_operator.journal.store import Journal
from moacs_operator.operations.notifications.repeats import Cause, Verdict, decided_plans, judge
from moacs_operator.policy.advice.alarms import ADVICE
from moacs_operator.policy.cloud.holds import ALARMS, Kind

log = structlog.get_logger()

_KINDS = (
    EventKind.PLAN_WAITING,
    EventKind.ALARM_RAISED,
    EventKind.ALARM_ENDED,
    EventKind.DRAIN_ENDED,
    EventKind.ROLL_ENDED,
    EventKind.SUMMARY,
)
_OLDEST_SECONDS = 3 * 86_400  # a receiver may be down for a weekend


def deliver(
    journal: Journal, config: Config, receiver: Receiver, began: float, may_send: Callable[[], bool]
) -> None:
    """Raises NotDelivered or JournalError. A crash just after a message sends that message again.

    `began` is when this process got the receiver. A new receiver is not sent the history.
    """
    now, key = journal.clock.now(), receiver.key
    events = read_events(journal, _KINDS, Filter(since=now - _OLDEST_SECONDS))
    alarms = {(hold.kind.value, hold.subject) for hold in journal.holds(*ALARMS).all}
    stored = journal.receipts.of(key)
    sent = stored if stored.has_begun else _at_first(journal, events, alarms, began)
    waiting = journal.approvals.waiting()
    verdicts = judge(events, alarms, now) | dict.fromkeys(sent.owed, Verdict.SEND)
    verdicts |= decided_plans(events, now, is_waiting=bool(waiting and not waiting.is_approved))
    settled = {e.id for e in events if e.id in sent.settled or verdicts[e.id] == Verdict.OMIT}
    if (sent := replace(sent, settled=frozenset(settled))) != stored:
        journal.receipts.set(key, sent)
    due = [e for e in events if e.id not in settled and verdicts[e.id] == Verdict.SEND]
    while due and may_send():
        batch, due = due[: receiver.at_once], due[receiver.at_once :]
        try:
            receiver.send(_messages(journal, config, batch))
        except Unwanted as error:
            log.error(
                "A notification was dropped", to=receiver.name, kind=batch[0].kind, error=str(error)
            )
        sent = replace(sent, settled=sent.settled.union(event.id for event in batch))
        journal.receipts.set(key, sent)


def _at_first(
    journal: Journal, events: list[Notice], alarms: Collection[Cause], began: float
) -> Sent:
    """Of the earlier events, the receiver gets only those that still need a person."""
    earlier = [event for event in events if event.at < int(began)]
    raised = {(e.code, e.subject): e.id for e in earlier if e.is_a(EventKind.ALARM_RAISED)}
    owed = {id_ for cause, id_ in raised.items() if cause in alarms}
    if (waiting := journal.approvals.waiting()) and not waiting.is_approved:
        plans = (event for event in events if event.is_a(EventKind.PLAN_WAITING))
        owed.update(event.id for event in plans if event.subject == waiting.id)
    return Sent(True, frozenset(event.id for event in earlier) - owed, frozenset(owed))


def _messages(journal: Journal, config: Config, events: list[Notice]) -> list[Message]:
    owner = journal.owner()
    place = {"cloud": owner and (owner.name or str(owner)), "url": config.api.url or None}

    def remedy(event: Notice) -> str | None:
        is_known = event.is_a(EventKind.ALARM_RAISED) and event.code in ADVICE
        return ADVICE[Kind(event.code)].remedy if is_known else None

    return [msgspec.to_builtins(event) | place | {"remedy": remedy(event)} for event in events]
