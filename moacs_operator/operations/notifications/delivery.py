"""Give one receiver the events that it has not got yet. The journal remembers which those are."""

from collections.abc import Callable, Collection

import msgspec
import structlog
from msgspec.structs import replace

from adapters.notify import Message, Receiver, Unwanted
from moacs_operator.config.options import Config
from moacs_operator.journal.event_kinds import RENEWED, EventKind
from moacs_operator.journal.history import Filter, Notice, read_events
from moacs_operator.journal.sent import Sent
from moacs_operator.journal.store import Journal
from moacs_operator.operations.notifications.repeats import Cause, Verdict, judge, judge_plans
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
    plan = journal.approvals.waiting()
    waiting, stored = plan.id if plan and not plan.is_approved else None, journal.receipts.of(key)
    sent = stored if stored.has_begun else _at_first(events, alarms, waiting, began)
    plans = [e for e in events if e.is_a(EventKind.PLAN_WAITING) and e.id not in sent.settled]
    is_known = sent.knows_of_a_plan and all(event.code == RENEWED for event in plans)
    verdicts = judge(events, alarms, now) | dict.fromkeys(sent.owed, Verdict.SEND)
    verdicts |= judge_plans(plans, waiting, now, is_known=is_known)
    settled = {e.id for e in events if e.id in sent.settled or verdicts[e.id] == Verdict.OMIT}
    if (sent := replace(sent, settled=frozenset(settled), knows_of_a_plan=is_known)) != stored:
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
        is_known |= any(event in plans for event in batch)
        settled.update(event.id for event in batch)
        sent = replace(sent, settled=frozenset(settled), knows_of_a_plan=is_known)
        journal.receipts.set(key, sent)


def _at_first(
    events: list[Notice], alarms: Collection[Cause], waiting: str | None, began: float
) -> Sent:
    """Of the earlier events, the receiver gets only those that still need a person."""
    earlier = [event for event in events if event.at < int(began) and event.subject != waiting]
    raised = {(e.code, e.subject): e.id for e in earlier if e.is_a(EventKind.ALARM_RAISED)}
    owed = {id_ for cause, id_ in raised.items() if cause in alarms}
    return Sent(True, frozenset(event.id for event in earlier) - owed, frozenset(owed))


def _messages(journal: Journal, config: Config, events: list[Notice]) -> list[Message]:
    owner = journal.owner()
    place = {"cloud": owner and (owner.name or str(owner)), "url": config.api.url or None}

    def remedy(event: Notice) -> str | None:
        is_known = event.is_a(EventKind.ALARM_RAISED) and event.code in ADVICE
        return ADVICE[Kind(event.code)].remedy if is_known else None

    return [msgspec.to_builtins(event) | place | {"remedy": remedy(event)} for event in events]
