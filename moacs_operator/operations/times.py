"""Times and durations in flags and in queries of the API."""

import re
from datetime import UTC, datetime

from adapters.errors import InputError, brief

DAY = 86_400
_UNITS = {"m": 60, "h": 3600, "d": DAY, "w": 7 * DAY}
_LONGEST_DAYS = 366
_LAST_TIME = datetime(9999, 12, 31, tzinfo=UTC).timestamp()  # a later time cannot be printed


def seconds_in(text: str) -> int | None:
    found = re.fullmatch(r"([0-9]{1,5}) ?([mhdw])", text.strip().lower())
    return int(found[1]) * _UNITS[found[2]] if found else None


def moment_in(text: str) -> float | None:
    """In UTC, unless the text has an offset."""
    try:
        moment = datetime.fromisoformat(text.strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def period(
    since: str | None, until: str | None, now: float, prefix: str = "--"
) -> tuple[float, float]:
    """`prefix` stands before `since` and `until` in an error."""
    start = _past_time(f"{prefix}since", since, now) if since else 0
    end = _past_time(f"{prefix}until", until, now, whole_day=True) if until else now + 1
    if start > end:
        raise InputError(
            f"{prefix}since is later than {prefix}until, or is in the future. Check both values."
        )
    return start, end


def _past_time(flag: str, text: str, now: float, *, whole_day: bool = False) -> float:
    if (ago := seconds_in(text)) is not None:
        return max(0, now - ago)
    if (moment := moment_in(text)) is None:
        raise InputError(
            f"{flag}: {brief(text, 40)!r} is not a valid time. Use a form such as 2027-01-12, "
            "2027-01-12T09:30 or 7d."
        )
    is_date = len(text.strip()) <= len("2027-01-12")
    return min(max(0, moment + (DAY if whole_day and is_date else 0)), _LAST_TIME)


def duration(flag: str, text: str) -> int:
    if not (seconds := seconds_in(text)) or seconds > _LONGEST_DAYS * DAY:
        raise InputError(
            f"{flag}: {brief(text, 40)!r} is not a duration of up to {_LONGEST_DAYS} days. "
            "Use a form such as 90m, 3h or 2d."
        )
    return seconds


def coming_time(flag: str, text: str, now: float) -> float:
    """A time of day alone means its next occurrence."""
    seconds, at = seconds_in(text), moment_in(text)
    if seconds is not None:
        at = now + seconds
    elif re.fullmatch(r"[0-9]{1,2}:[0-9]{2}", text.strip()):
        today = moment_in(f"{datetime.fromtimestamp(now, UTC):%Y-%m-%d}T{text.strip():0>5}")
        at = today and (today if today > now - 60 else today + DAY)
    if at is None or at > now + _LONGEST_DAYS * DAY:
        raise InputError(
            f"{flag}: {brief(text, 40)!r} is not a time within {_LONGEST_DAYS} days. Use a form "
            "such as 2027-01-12T09:30 (UTC), 2027-01-12T09:30+02:00, or 3h for in three hours."
        )
    if at < now - 60:
        raise InputError(f"{flag}: that time has passed. A time with no offset is in UTC.")
    return at
