"""The daily summary. It is an event, so it is delivered like any other."""

from datetime import datetime

from adapters.text import count, some
from moacs_operator.config.options import Config
from moacs_operator.config.times import time_zone
from moacs_operator.execution.states import HostState
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.journal.history import Filter, read_events
from moacs_operator.journal.store import Journal
from moacs_operator.operations.savings import savings
from moacs_operator.operations.times import DAY
from moacs_operator.policy.cloud.holds import ALARMS, Kind


def summarize_if_due(journal: Journal, config: Config) -> None:
    """Once on each local day, at the first call after the time."""
    if not config.notify.summary_time:
        return
    now, (hour, minute) = journal.clock.now(), map(int, config.notify.summary_time.split(":"))
    local = datetime.fromtimestamp(now, time_zone(config.run.time_zone))
    today = Filter(since=local.replace(hour=0, minute=0, second=0).timestamp() // 1, limit=1)
    is_time = (local.hour, local.minute) >= (hour, minute)
    if is_time and not read_events(journal, [EventKind.SUMMARY], today):
        journal.events.record(Event(EventKind.SUMMARY, detail=_text(journal, config, now)))


def _text(journal: Journal, config: Config, now: float) -> str:
    saved, holds = savings(journal, config.power, now - DAY), journal.holds(*ALARMS, Kind.PAUSED)
    states = [record.state for record in journal.hosts().values()]
    alarms = sorted({hold.kind.value for hold in holds.all if hold.kind in ALARMS})
    parts = [
        f"In the last 24 hours, moacs saved {saved.kwh:,.1f} kWh and completed "
        f"{count(journal.count_completed(now - DAY), 'migration')}.",
        f"It keeps {count(len(states), 'host')} disabled now, with "
        f"{states.count(HostState.OFF):,} powered off.",
        f"Alarms: {some(alarms, 8) or 'none'}.",
    ]
    if (cycle := journal.last_cycle()) and cycle["outcome"] == "failed":
        parts.append("The last cycle failed. See `moacs status`.")
    if config.run.dry_run:
        parts.append("moacs is in a dry run.")
    if holds.get(Kind.PAUSED):
        parts.append("moacs is paused.")
    if (waiting := journal.approvals.waiting()) and not waiting.is_approved:
        parts.append(f"Plan {waiting.id} waits for `moacs approve`.")
    return " ".join(parts)
