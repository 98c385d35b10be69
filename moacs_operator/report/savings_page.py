"""The page of savings, with a chart of powered-on hosts and demand."""

import math
from datetime import UTC, datetime

from moacs_operator.journal.energy import Hour
from moacs_operator.operations.savings import Savings
from moacs_operator.report.summary import sentences
from moacs_operator.report.templates import template, ticks

_LEFT, _WIDTH, _BOTTOM, _HEIGHT = 55, 620, 210, 190
_DATES = 5
_LONGEST_GAP_HOURS = 26  # the chart leaves a longer gap in the records empty


def render(saved: Savings, hours: list[Hour]) -> str:
    first, span = (hours[0].hour, hours[-1].hour + 1 - hours[0].hour) if hours else (0, 1)
    y_ticks = ticks(max((math.ceil(max(hour.hosts, hour.demand)) for hour in hours), default=1))

    def x(hour: float) -> float:
        return round(_LEFT + _WIDTH * (hour - first) / span, 1)

    def y(hosts: float) -> float:
        return round(_BOTTOM - _HEIGHT * hosts / y_ticks[-1], 1)

    def path(field: str) -> str:
        """A step line: each hour's value lasts until the end of that hour."""
        steps, last = [], -math.inf
        for hour in hours:
            at, level = x(hour.hour), y(getattr(hour, field))
            is_joined = hour.hour - last <= _LONGEST_GAP_HOURS
            steps.append(f"H{at}V{level}" if is_joined else f"M{at} {level}")
            steps.append(f"H{x(hour.hour + 1)}")
            last = hour.hour
        return "".join(steps)

    dates = sorted({first + round(span * n / (_DATES - 1)) for n in range(_DATES)})
    return template("savings.html").render(
        saved=saved,
        lines=sentences(saved),
        paths={field: path(field) for field in ("hosts", "hosts_on", "demand")} if hours else {},
        y_ticks=[(y(tick), tick) for tick in y_ticks],
        x_ticks=[
            (x(hour), f"{datetime.fromtimestamp(hour * 3600, UTC):%b %d %H:%M}") for hour in dates
        ],
    )
