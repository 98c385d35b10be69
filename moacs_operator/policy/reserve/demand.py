"""Demand over time, from Nova's records of when servers were created and deleted.

Migrations do not change it, and neither do hosts that are disabled or cannot be read.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby

from adapters.cloud import Lifetime
from adapters.snapshot import Resources, Server
from moacs_operator.policy.cloud.outlook import ANY_SERVER, Minutes
from moacs_operator.policy.cloud.resources import SERVERS
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve.requirements import needs_of


def by_hour(cloud: CloudView, lifetimes: Iterable[Lifetime]) -> dict[tuple[str, int], Minutes]:
    """By neighborhood and hour. It omits the hours without a change."""
    found: dict[tuple[str, int], Minutes] = defaultdict(dict)
    for pool, time, sign, server in _changes(cloud, lifetimes):
        hour, minute = divmod(int(time // 60), 60)
        for need in (ANY_SERVER, *needs_of(server)):
            series = found[pool, hour].setdefault(need, {})
            for resource, amount in _size(server).items():
                if resource not in series:
                    series[resource] = [0] * 60
                series[resource][minute] += sign * amount
    return found


def given_up(cloud: CloudView, lifetimes: Iterable[Lifetime], since: float) -> dict[str, Resources]:
    """By neighborhood: how far demand is below its peak since that time.

    Capacity on a host that is empty now does not count, because no migration goes there.
    """
    changes = [change for change in _changes(cloud, lifetimes) if change[1] >= since]
    changes.sort(key=lambda change: (change[0], -change[1], change[2]))
    found: dict[str, Resources] = {}
    for pool, newest_first in groupby(changes, key=lambda change: change[0]):
        above_now, peak, on_hosts_in_use = Counter[str](), Counter[str](), Counter[str]()
        for _, _, sign, server in newest_first:
            for resource, amount in _size(server).items():
                above_now[resource] -= sign * amount
                peak[resource] = max(peak[resource], above_now[resource])
                if sign < 0 and cloud.residents[server.host]:
                    on_hosts_in_use[resource] += amount
        if amounts := peak & on_hosts_in_use:
            found[pool] = amounts
    return found


def _changes(
    cloud: CloudView, lifetimes: Iterable[Lifetime]
) -> Iterator[tuple[str, float, int, Server]]:
    for life in lifetimes:
        if pool := cloud.neighborhoods.pool_of.get(life.server.host):
            yield pool, life.started, +1, life.server
            if life.ended is not None:
                yield pool, max(life.ended, life.started), -1, life.server


def _size(server: Server) -> Resources:
    return {r: amount for r, amount in server.allocation().items() if amount} | {SERVERS: 1}
