"""Which of two hosts should rather be on.

With the objective `power`, the host that needs fewer watts for its capacity. Between equal hosts,
the host with the highest power consumption is disabled first and enabled last. If that is equal
too, the hosts take turns, by their number of power cycles.
"""

from collections.abc import Callable

from adapters.snapshot import Host
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.power_cycles import cycles_of

_WATTS = 10  # less than this is a meter's noise


def waste(cloud: CloudView, host: Host) -> float:
    """Idle watts for each GiB of memory, which is what limits most clouds."""
    if not cloud.config.saves_watts:
        return 0
    return cloud.energy.planned[host.name][0] * 1024 / max(host.memory_mb, 1)


def draw_and_cycles(cloud: CloudView) -> Callable[[Host], tuple[int, int]]:
    cycles, energy = cycles_of(cloud.holds), cloud.energy.of
    return lambda host: (round(energy[host.name].idle / _WATTS), cycles[host.name])


def going_order(cloud: CloudView) -> Callable[[Host], tuple[int, int]]:
    of = draw_and_cycles(cloud)
    return lambda host: (-of(host)[0], of(host)[1])
