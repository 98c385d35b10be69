"""Maintenance windows, cron schedules and time zones. Bad text raises ValueError."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import takewhile
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_A_MONDAY = datetime(2024, 1, 1, tzinfo=UTC)
_MINUTE, _INSTANT = timedelta(minutes=1), timedelta(microseconds=1)
_QUARTERS_TO_SEARCH = 15 * 24 * 4  # summer time can skip the only window of a week
_DAY = "|".join(_DAYS)
_TIME = r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)"
_WINDOW = re.compile(rf"(?:({_DAY})[a-z]*(?:\s*-\s*({_DAY})[a-z]*)?\s+)?{_TIME}\s*-\s*{_TIME}")


@dataclass(frozen=True)
class Window:
    days: frozenset[int]
    opens: int  # minutes after midnight
    closes: int

    def contains(self, moment: datetime) -> bool:
        day, minute = moment.weekday(), moment.hour * 60 + moment.minute
        if self.opens < self.closes:
            return day in self.days and self.opens <= minute < self.closes
        return (day in self.days and minute >= self.opens) or (
            (day - 1) % 7 in self.days and minute < self.closes
        )


def parse_windows(texts: Iterable[str]) -> list[Window]:
    windows = []
    for text in texts:
        found = _WINDOW.fullmatch(text.lower().replace("\N{EN DASH}", "-"))
        if not found:
            raise ValueError(f"`windows` needs entries like `Mon-Fri 22:00-06:00`, not {text!r}")
        first = _DAYS.index(found[1] or "mon")
        last = _DAYS.index(found[2] or found[1] or "sun")
        days = frozenset((first + step) % 7 for step in range((last - first) % 7 + 1))
        opens, closes = (int(found[i]) * 60 + int(found[i + 1]) for i in (3, 5))
        windows.append(Window(days, opens, closes))
    return windows


def within(windows: Iterable[str], zone: str, now: float) -> bool:
    parsed, moment = parse_windows(windows), datetime.fromtimestamp(now, time_zone(zone))
    return not parsed or any(window.contains(moment) for window in parsed)


def next_window(windows: Iterable[str], zone: str, now: float) -> tuple[float, float] | None:
    """When the present or the next window opens and closes. None if moacs may always act.

    Windows that touch count as one window.
    """
    parsed, local = parse_windows(windows), time_zone(zone)
    # Each time at which a window opens or closes, or the clock changes, is among these.
    minutes = {0, *(edge % 15 for window in parsed for edge in (window.opens, window.closes))}
    quarters = range(
        int(now // 900) - _QUARTERS_TO_SEARCH, int(now // 900) + 2 * _QUARTERS_TO_SEARCH
    )
    times = [900 * quarter + 60 * minute for quarter in quarters for minute in sorted(minutes)]

    def is_open(time: float) -> bool:
        moment = datetime.fromtimestamp(time, local)
        return any(window.contains(moment) for window in parsed)

    past, coming = [t for t in times if t <= now], [t for t in times if t > now]
    opens: int | None
    if is_open(now):
        opens = min(takewhile(is_open, reversed(past)))
    elif not parsed or not (opens := next(filter(is_open, coming), None)):
        return None
    closes = next((time for time in coming if time > opens and not is_open(time)), None)
    return (opens, closes) if closes else None


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"`time_zone` needs a name like Europe/Helsinki, not {name!r}") from None


def cron_trigger(line: str, zone: str) -> Any:
    try:
        minute, hour, day, month, weekday = line.lower().split()
        trigger = _trigger_class()(
            time_zone(zone),
            minute=minute,
            hour=hour,
            day=day,
            month=month,
            day_of_week=_weekdays(weekday),
        )
    except ValueError as error:
        raise ValueError(f"`cron` needs five fields like `0 22 * * mon-fri` ({error})") from None
    if "*" not in (day, weekday):  # cron needs either to match, but APScheduler needs both
        raise ValueError("`cron` can set the day of the month or the day of the week, but not both")
    if trigger.get_next_fire_time(None, datetime.now(time_zone(zone))) is None:
        raise ValueError("`cron` names a date that does not exist")
    return trigger


@cache
def _trigger_class() -> Any:
    """Created on first use, so that most commands do not wait for APScheduler to load."""
    from apscheduler.triggers.cron import CronTrigger

    class Trigger(CronTrigger):  # type: ignore[misc]
        """Matches the time that the local clock shows, and then converts it to a moment."""

        def __init__(self, zone: ZoneInfo, **fields: str) -> None:
            super().__init__(timezone=zone, **fields)
            self._readings = CronTrigger(timezone=UTC, **fields)  # UTC has each time once
            self._minute, self._hour = fields["minute"], fields["hour"]

        def get_next_fire_time(
            self, previous_fire_time: datetime | None, now: datetime
        ) -> datetime | None:
            zone, start = self.timezone, now.astimezone(UTC)
            if previous_fire_time and (previous := previous_fire_time.astimezone(UTC)) <= start:
                start = previous + _INSTANT
            # Near a change of the clock, an earlier local time can belong to a later moment.
            near = start - _MINUTE, start + timedelta(days=1)
            reading = start + min(_offset(moment, zone) for moment in near)
            found: list[datetime] = []
            while reading := self._readings.get_next_fire_time(None, reading):
                moments = _moments(reading, zone, self._minute, self._hour)
                found += [moment for moment in moments if moment >= start]
                if moments and moments[0] >= start:
                    break
                reading += _MINUTE
            return min(found).astimezone(zone) if found else None

    return Trigger


def _moments(reading: datetime, zone: ZoneInfo, minute: str, hour: str) -> list[datetime]:
    """The moments, in UTC, at which a schedule with these fields fires for a local time."""
    first, second = (reading.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if first <= second:
        # As in Vixie cron, a field that starts with * means an interval, not a time of day.
        is_interval = minute.startswith("*") or hour.startswith("*")
        return [first, second] if is_interval else [first]
    if hour == "*":  # the clock skips this time, but the next hour has the same minutes
        return []
    while _offset(second, zone) != _offset(first, zone):
        second += _MINUTE
    return [second]  # the moment at which the clock skips it


def _offset(moment: datetime, zone: ZoneInfo) -> timedelta:
    return moment.astimezone(zone).utcoffset() or timedelta()


def next_cycle(line: str, zone: str, now: float) -> float:
    moment = cron_trigger(line, zone).get_next_fire_time(
        None, datetime.fromtimestamp(now, time_zone(zone))
    )
    return float(moment.timestamp())


def ever_within(line: str, windows: Iterable[str]) -> bool:
    """Does this schedule ever fall in a window?"""
    if not (parsed := parse_windows(windows)):
        return True
    minute, hour, _, _, weekday = line.split()
    # A day of the month comes on every day of the week, sooner or later.
    weekly, moment = cron_trigger(f"{minute} {hour} * * {weekday}", "UTC"), _A_MONDAY
    while (moment := weekly.get_next_fire_time(None, moment)) < _A_MONDAY + timedelta(days=7):
        if any(window.contains(moment) for window in parsed):
            return True
        moment += _MINUTE
    return False


def _weekdays(field: str) -> str:
    """In cron, 0 and 7 are Sunday. APScheduler would read 0 as Monday, so give it names."""
    numbered = re.sub(_DAY, lambda day: str((_DAYS.index(day[0]) + 1) % 7), field)
    names = set()
    for part in numbered.replace("*", "0-6").split(","):
        found = re.fullmatch(r"([0-7])(?:-([0-7])(?:/([1-7]))?)?", part)
        if not found:
            raise ValueError(f"{field!r} is not a day of the week")
        first, last = int(found[1]), int(found[2] or found[1])
        days = range(first, last + (7 if last < first else 0) + 1, int(found[3] or 1))
        names |= {_DAYS[(day - 1) % 7] for day in days}
    return ",".join(sorted(names))
