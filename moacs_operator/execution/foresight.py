"""The forecast of each reserve. It is calculated again when the journal has another hour."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from moacs_operator.config.options import Config
from moacs_operator.journal.demand import Demand, Watch
from moacs_operator.journal.store import Journal
from moacs_operator.policy.cloud.outlook import Forecast, Growth, Minutes, slot_of
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve import forecast

_ASSUMED_BOOT_SECONDS = 600  # until moacs has powered on a host of the reserve
_SLOW_BOOT_PERCENTILE = 90


class Foresight:
    """A cycle and a check may use it at the same time, because each value is replaced whole."""

    def __init__(self) -> None:
        self._known: tuple[object, Mapping[str, Forecast]] = None, {}  # with what they came from
        self.learned_hosts: frozenset[str] = frozenset()  # the hosts whose reserve is learned

    def take_over(self, earlier: "Foresight") -> None:
        """After a reload, in case the journal does not work."""
        self._known = None, earlier._known[1]

    def add_to(self, cloud: CloudView, journal: Journal) -> CloudView:
        """If the journal does not work, the last forecasts stay."""
        settings, now = cloud.config.reserve, journal.clock.now()
        if not (settings.learn and settings.is_on):
            return cloud
        journal.backlog.read(lambda: self._update(cloud, journal.demand, now))
        forecasts = self._known[1]
        learned = {name for name, each in forecasts.items() if each.growth is not None}
        self.learned_hosts = frozenset(h for h, of in cloud.reserves.of.items() if of in learned)
        slot = slot_of(now, cloud.config.run.time_zone)
        return cloud.with_outlook(replace(cloud.outlook, slot=slot, forecasts=forecasts))

    def _update(self, cloud: CloudView, demand: Demand, now: float) -> None:
        watch, reserves = demand.watch(), cloud.reserves.pools
        if self._known[0] == (basis := (watch.hours, reserves)):
            return
        oldest = int(now // 3600) - forecast.HISTORY_HOURS
        changes, boots = defaultdict(list), demand.boot_seconds()
        for pool, hour, minutes in demand.since(oldest):
            changes[pool].append((hour, minutes))
        forecasts = {}
        for name, pools in reserves.items():
            hosts = (host.name for pool in pools for host in cloud.neighborhoods.pools[pool])
            forecasts[name] = _forecast(
                cloud.config,
                _hours(watch, pools, oldest),
                [each for pool in pools for each in changes[pool]],
                [boots[host] for host in hosts if host in boots],
            )
        self._known = basis, forecasts


def _hours(watch: Watch, pools: Sequence[str], oldest: int) -> range:
    """A neighborhood that has only just joined a reserve had no demand before."""
    if not (spans := [watch.hours[pool] for pool in pools if pool in watch.hours]):
        return range(0)
    return range(max(oldest, min(start for start, _ in spans)), max(end for _, end in spans))


def _forecast(
    config: Config, hours: range, changes: list[tuple[int, Minutes]], boots: list[float]
) -> Forecast:
    if len(hours) < forecast.SHORTEST_HISTORY_HOURS:
        return Forecast(len(hours))
    measured, wait = None, config.reserve.check_seconds  # to notice a rise
    if config.power.driver != "none":
        if boots:
            measured = float(np.percentile(boots, _SLOW_BOOT_PERCENTILE, method="higher"))
        wait += _ASSUMED_BOOT_SECONDS if measured is None else measured
    series: dict[tuple[str, str], NDArray[np.int64]] = defaultdict(
        lambda: np.zeros((len(hours), 60), np.int64)
    )
    for hour, minutes in changes:
        for need, resources in minutes.items() if hour in hours else ():
            for resource, values in resources.items():
                series[need, resource][hour - hours.start] += values
    lead, calendar = math.ceil(wait / 60), forecast.Calendar(hours, config.run.time_zone)
    growth: dict[str, dict[str, Growth]] = {need: {} for need, _ in series}
    for (need, resource), table in series.items():
        growth[need][resource] = forecast.learn(table.ravel(), calendar, lead)
    return Forecast(len(hours), lead, measured, growth)
