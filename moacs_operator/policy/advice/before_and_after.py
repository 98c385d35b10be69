"""How full each host is before and after a plan, for a picture."""

import math
from collections import defaultdict
from collections.abc import Collection

from msgspec import Struct

from adapters.snapshot import MEMORY_MB, VCPU, Host, Server
from moacs_operator.plan import Plan
from moacs_operator.policy.cloud.view import CloudView


class Fill(Struct, frozen=True, array_like=True):
    servers: int
    percent: int  # of the vCPUs or the memory, whichever is fuller
    is_disabled: bool  # by moacs


class HostInPlan(Struct, frozen=True, array_like=True):
    name: str
    is_emptied: bool
    before: Fill
    after: Fill


Picture = dict[str, list[HostInPlan]]
"""By neighborhood, with the fullest hosts first."""


def before_and_after(cloud: CloudView, plan: Plan) -> Picture:
    """The plan may be older than the cloud, so some of its servers may be gone."""
    ends = {move.server: move.destination for move in plan.migrations}
    arriving = defaultdict(list)
    for id_ in ends.keys() & cloud.servers.keys():
        arriving[ends[id_]].append(cloud.servers[id_])
    emptied, disabled, woken = plan.emptied, set(plan.to_disable), set(plan.wake)

    def column(host: Host) -> HostInPlan:
        name, before = host.name, cloud.residents[host.name]
        after = [server for server in before if server.id not in ends] + arriving[name]
        stays_disabled = host.disabled_by_us and name not in woken
        return HostInPlan(
            name,
            name in emptied,
            _fill(host, before, is_disabled=host.disabled_by_us),
            _fill(host, after, is_disabled=stays_disabled or name in disabled),
        )

    return {
        name: sorted(map(column, hosts), key=lambda c: (-c.after.percent, -c.before.percent))
        for name, hosts in cloud.neighborhoods.pools.items()
    }


def _fill(host: Host, servers: Collection[Server], *, is_disabled: bool) -> Fill:
    capacity = host.capacity()
    held = {VCPU: sum(s.vcpus for s in servers), MEMORY_MB: sum(s.memory_mb for s in servers)}
    share = max(amount / max(capacity[r], 1) for r, amount in held.items())
    return Fill(len(servers), math.ceil(100 * share), is_disabled)
