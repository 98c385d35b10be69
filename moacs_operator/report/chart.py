"""The chart of hosts, demand and the reserve over time. `parts.html` draws it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from moacs_operator.journal.energy import Hour
from moacs_operator.report.templates import ticks

_SIZE = 1000  # of both axes; the page stretches the picture
_DATES = 5
_LONGEST_GAP_HOURS = 26  # the chart leaves a longer gap in the records empty


@dataclass(frozen=True)
class Chart:
    lines: dict[str, str]  # SVG paths
    areas: dict[str, str]
    y_ticks: list[int]
    dates: list[str]  # evenly spread
    last: Hour


def chart_of(hours: list[Hour]) -> Chart | None:
    if not hours:
        return None
    first, span = hours[0].hour, hours[-1].hour + 1 - hours[0].hour
    y_ticks = ticks(math.ceil(max(max(h.hosts, h.demand + (h.reserve or 0)) for h in hours)))

    def x(hour: float) -> float:
        return round(_SIZE * (hour - first) / span, 1)

    def steps(value_of: Callable[[Hour], float | None]) -> list[tuple[float, str]]:
        """Each unbroken part with its start. An hour's value lasts until the end of that hour."""
        parts: list[tuple[float, list[str]]] = []
        last = -math.inf
        for hour in hours:
            if (value := value_of(hour)) is None:
                continue
            at, level = x(hour.hour), round(_SIZE * (1 - value / y_ticks[-1]), 1)
            if hour.hour - last > _LONGEST_GAP_HOURS:
                parts.append((at, [f"M{at} {level}"]))
            parts[-1][1].append(f"H{at}V{level}H{x(hour.hour + 1)}")
            last = hour.hour
        return [(start, "".join(path)) for start, path in parts]

    def line(value_of: Callable[[Hour], float | None]) -> str:
        return "".join(path for _, path in steps(value_of))

    def area(value_of: Callable[[Hour], float | None]) -> str:
        return "".join(f"{path}V{_SIZE}H{start}Z" for start, path in steps(value_of))

    times = (3600 * (first + span * n / (_DATES - 1)) for n in range(_DATES))
    return Chart(
        lines={
            "bound": line(lambda hour: hour.hosts),
            "on": line(lambda hour: hour.hosts_on),
            "enabled": line(lambda hour: hour.enabled),
        },
        areas={
            "reserve": area(lambda h: None if h.reserve is None else h.demand + h.reserve),
            "demand": area(lambda hour: hour.demand),
        },
        y_ticks=y_ticks,
        dates=[f"{datetime.fromtimestamp(time, UTC):%b %d %H:%M}" for time in times],
        last=hours[-1],
    )
