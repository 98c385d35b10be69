"""Tie-breakers between equal hosts.

The host with the highest power consumption is disabled first and enabled last. If that is equal
too, the hosts take turns, by their number of power cycles.
"""

from collections.abc import Callable

from adapters.snapshot import Host
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.power_cycles import cycles_of

_WATTS = 10  # less than this is a meter's noise


def draw_and_cycles(cloud: CloudView) -> Callable[[Host], tuple[int, int]]:
    cycles, assumed = cycles_of(cloud.holds), cloud.config.power.idle_watts
    return lambda host: (round((host.watts or assumed) / _WATTS), cycles[host.name])


def going_order(cloud: CloudView) -> Callable[[Host], tuple[int, int]]:
    of = draw_and_cycles(cloud)
    return lambda host: (-of(host)[0], of(host)[1])
