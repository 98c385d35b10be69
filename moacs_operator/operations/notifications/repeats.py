"""Which events would only repeat what people know already."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from enum import Enum, auto
from itertools import groupby

from moacs_operator.journal.event_kinds import EventKind
from moacs_operator.journal.history import Notice

_QUIET_SECONDS = 3600  # an alarm that returns within this time has the same cause
_LATE_SECONDS = 60

Cause = tuple[str, str]  # the kind of an alarm, and its subject


class Verdict(Enum):
    SEND = auto()
    OMIT = auto()
    WAIT = auto()


def judge(events: Iterable[Notice], alarms: Collection[Cause], now: float) -> dict[int, Verdict]:
    """By the id of each event. `events` are oldest first, and `alarms` are those that last."""
    verdicts, by_cause = {}, defaultdict(list)
    for event in events:
        if event.is_a(EventKind.ALARM_RAISED) or event.is_a(EventKind.ALARM_ENDED):
            by_cause[event.code, event.subject].append(event)
        else:
            verdicts[event.id] = Verdict.SEND
    for cause, changes in by_cause.items():
        verdicts |= dict.fromkeys((event.id for event in changes), Verdict.OMIT)
        verdicts |= _of_one_alarm(changes, now, is_lasting=cause in alarms)
    return verdicts


def judge_plans(
    plans: list[Notice], waiting: str | None, now: float, *, is_known: bool
) -> dict[int, Verdict]:
    """Only the last can be news. A late message must not call a person to a plan that is gone."""
    verdicts = dict.fromkeys((event.id for event in plans), Verdict.OMIT)
    for last in plans[-1:]:
        if not is_known and (last.subject == waiting or now < last.at + _LATE_SECONDS):
            verdicts[last.id] = Verdict.SEND
    return verdicts


def _of_one_alarm(
    events: list[Notice], now: float, *, is_lasting: bool
) -> Iterator[tuple[int, Verdict]]:
    """Once an alarm has returned, its end counts only if it stays away. Other events are omitted.

    One cause can have several holds, so only the first beginning and the last end of a row count.
    """
    rows = [list(row) for _, row in groupby(events, lambda event: event.kind)]
    changes = [row[0] if row[0].is_a(EventKind.ALARM_RAISED) else row[-1] for row in rows]
    has_returned = is_told = False
    for event, following in zip(changes, [*changes[1:], None], strict=True):
        if event.is_a(EventKind.ALARM_RAISED):
            yield event.id, Verdict.OMIT if is_told else Verdict.SEND
            continue
        is_brief = (
            not event.user and (following.at if following else now) < event.at + _QUIET_SECONDS
        )
        is_told = has_returned and is_brief
        if not following and (is_told or is_lasting):
            yield event.id, Verdict.WAIT
        elif not is_told:
            yield event.id, Verdict.SEND
        has_returned = is_brief
