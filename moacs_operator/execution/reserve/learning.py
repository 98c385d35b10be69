"""Read Nova's records of past servers, for the learned reserve and for patient consolidation.

Each hour is stored once it is over. The first start, a restart and a takeover all work the same
way: they ask Nova for the hours that the journal lacks.
"""

import math

import structlog
from msgspec.structs import replace

from adapters.cloud import Past
from adapters.errors import CloudError
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.demand import Watch
from moacs_operator.policy.cloud.outlook import Outlook
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve import demand
from moacs_operator.policy.reserve.forecast import HISTORY_HOURS
from moacs_operator.policy.reserve.inheritance import inherit

log = structlog.get_logger()

_LONG_BREAK_SECONDS = 2 * 3600
_TO_BE_PLACED_SECONDS = 240  # a new server shows no host at first


def learn(context: ReadContext, cloud: CloudView) -> CloudView:
    """For a cycle: store what is new, and return the cloud with its outlook."""
    now, settings, known = context.clock.now(), cloud.config.reserve, context.demand.watch()
    watch = replace(known, since=_watched_since(known, now), last=now)
    hour = int((now - _TO_BE_PLACED_SECONDS) // 3600)
    oldest = hour - HISTORY_HOURS
    # A history can lie in the future, if the clock was wrong.
    spans = {pool: s for pool, s in known.hours.items() if s[0] <= hour and s[1] > oldest}
    spans, heirs = inherit(cloud, spans, known.pool_of)
    lacking = {}  # by neighborhood: the first hour that the journal lacks
    for pool in cloud.neighborhoods.pools if settings.learn and settings.is_on else ():
        if (end := spans[pool][1] if pool in spans else oldest) != hour:
            lacking[pool] = min(end, hour)
    patient_since = _patient_since(watch, cloud, now)
    since = min([patient_since or now, *(first * 3600 for first in lacking.values())])
    past, outlook = (
        _read(context, cloud, since, patient_since) if since < now else (None, Outlook())
    )
    new = {}
    if past and lacking:
        first = min(math.ceil((past.complete_since or now) / 3600), hour)
        for pool, end in lacking.items():
            is_unbroken = pool in spans and past.since <= end * 3600
            spans[pool] = spans[pool][0] if is_unbroken else first, hour
        changes = demand.by_hour(cloud, past.lifetimes).items()
        new = {
            (p, at): minutes for (p, at), minutes in changes if lacking.get(p, hour) <= at < hour
        }
    if spans == known.hours:
        context.demand.set_watch(watch)
    else:
        unseen = {host: pool for host, pool in known.pool_of.items() if pool in spans}
        watch = replace(watch, hours=spans, pool_of=unseen | cloud.neighborhoods.pool_of)
        context.demand.add(new, watch, heirs, oldest)
    return context.foresee(cloud.with_outlook(outlook))


def look(context: ReadContext, cloud: CloudView) -> CloudView:
    """The outlook that a cycle would have, from the history that is stored. It stores nothing."""
    now = context.clock.now()
    since = _patient_since(Watch(_watched_since(context.demand.watch(), now)), cloud, now)
    outlook = _read(context, cloud, since, since)[1] if since else Outlook()
    return context.foresee(cloud.with_outlook(outlook))


def _watched_since(watch: Watch, now: float) -> float:
    """After a long break, as with a nightly cycle, moacs looks at the cloud as if anew."""
    return min(watch.since, now) if abs(now - watch.last) <= _LONG_BREAK_SECONDS else now


def _patient_since(watch: Watch, cloud: CloudView, now: float) -> float | None:
    """None at the first look: all capacity that is free then counts as long free."""
    since = max(watch.since, now - cloud.config.budget.patience_minutes * 60)
    return since if since < now else None


def _read(
    context: ReadContext, cloud: CloudView, since: float, patient_since: float | None
) -> tuple[Past | None, Outlook]:
    try:
        past = context.reader.past(since)
    except CloudError as error:  # the next cycle asks for the same hours again
        log.warning("Nova's records of past servers could not be read", error=str(error))
        failure = f"moacs could not read Nova's records of past servers: {error}"
        return None, Outlook(notes=(failure,))
    given_up = demand.given_up(cloud, past.lifetimes, patient_since) if patient_since else {}
    return past, Outlook(given_up=given_up)
