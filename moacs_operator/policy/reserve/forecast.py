"""Learn how fast demand rises. docs/explanation/reserve.md describes the method.

Only a rise that is faster than a boot needs a reserve, because the reserve check follows any
slower rise. Each day is compared with the other days only, so a burst cannot explain itself.
"""

import numpy as np
from numpy.typing import NDArray

from moacs_operator.policy.cloud.outlook import SLOT_MINUTES, SLOTS_A_DAY, Growth, slot_of

HISTORY_HOURS = 15 * 24  # two of each day of the week, and today
SHORTEST_HISTORY_HOURS = 24

_NEARBY_SLOTS = 4  # a rise that recurs comes a little earlier or later each day
_MAY_LACK = 0.3  # the share of like days that a rise may skip, for example as holidays
_SLOTS_AN_HOUR = 60 // SLOT_MINUTES
_SATURDAY = 5

Floats = NDArray[np.float64]


class Calendar:
    """The local day and time of each slot of some hours. Hours count from the epoch."""

    def __init__(self, hours: range, zone: str) -> None:
        first = np.array([slot_of(hour * 3600, zone) for hour in hours])
        week = 7 * SLOTS_A_DAY
        weeks = np.concatenate([[0], np.diff(first) < -week // 2]).cumsum()
        slots = ((first + weeks * week)[:, None] + np.arange(_SLOTS_AN_HOUR)).ravel()
        days, self.time = np.divmod(slots, SLOTS_A_DAY)
        self.day = days - days[0]
        self.weekday = np.arange(days[0], days.max() + 1) % 7  # of each day


def covered_percent(hours: int) -> int:
    """The share of the hours whose bursts the reserve covers. A few days miss the large bursts."""
    return 97 if hours >= 6 * 24 else 98


def learn(changes: NDArray[np.int64], calendar: Calendar, lead_minutes: int) -> Growth:
    """`changes` has the net change of demand in each minute of the calendar's hours."""
    rises = _rises(changes, lead_minutes).reshape(-1, SLOT_MINUTES).max(axis=1)
    nearby = np.maximum(_ahead(rises, _NEARBY_SLOTS), _ahead(rises[::-1], _NEARBY_SLOTS)[::-1])
    by_day = np.full((len(calendar.weekday), SLOTS_A_DAY), np.nan)
    by_day[calendar.day, calendar.time] = nearby
    is_weekend = calendar.weekday >= _SATURDAY

    def usual(kind: bool, among: NDArray[np.bool_]) -> Floats:
        """Until there are like days, as on the first weekend, all days count."""
        like = _on_most(by_day[among & (is_weekend == kind)])
        if np.isnan(like).any():
            like = np.nan_to_num(np.where(np.isnan(like), _on_most(by_day[among]), like))
        return like

    days = np.arange(len(by_day))
    daily = {kind: usual(kind, days >= 0) for kind in (False, True)}
    recurring = [
        np.fmax(daily[weekday >= _SATURDAY], _on_most(by_day[calendar.weekday == weekday]))
        for weekday in range(7)
    ]
    foreseen = np.array([usual(is_weekend[day], days != day) for day in days])
    unforeseen = rises - foreseen[calendar.day, calendar.time]
    by_hour = unforeseen.reshape(-1, _SLOTS_AN_HOUR).max(axis=1)
    bursts = np.percentile(by_hour, covered_percent(len(by_hour)))
    return Growth(np.concatenate(recurring).astype(np.int64).tolist(), max(0, round(float(bursts))))


def _rises(changes: NDArray[np.int64], minutes: int) -> Floats:
    """For each minute, the largest rise of demand in that many minutes from its beginning."""
    after = changes.cumsum().astype(np.float64)
    rises: Floats = (_ahead(after, minutes - 1) - (after - changes)).clip(0)
    return rises


def _ahead(values: Floats, count: int) -> Floats:
    """The largest of each value and that many values after it."""
    largest, covered = values.copy(), 0
    while step := min(covered + 1, count - covered):
        largest[:-step] = np.maximum(largest[:-step], largest[step:])
        covered += step
    return largest


def _on_most(days: Floats) -> Floats:
    """For each time of day, the rise that most of these days reached. NaN with only one day."""
    if len(days) < 2:
        return np.full(SLOTS_A_DAY, np.nan)
    known = (~np.isnan(days)).sum(axis=0)
    ranked = np.sort(days, axis=0)  # unknown times come last
    return np.where(
        known > 1, ranked[(known * _MAY_LACK).astype(int), np.arange(SLOTS_A_DAY)], np.nan
    )
