"""Which hosts and servers consolidation may use. Overload rebalancing ignores these limits."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from adapters.snapshot import MEMORY_MB, VCPU, Host, Resources, Server
from moacs_operator.policy.cloud.resources import CPU_LOAD, MEMORY_LOAD
from moacs_operator.policy.reserve.reserve import Reserve, counts, reserves_of
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState


class Candidates:
    """`state` is the cloud before any migration. It never changes."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.cloud, self.state = rules, rules.cloud, CloudState(rules)
        self.reserves = reserves_of(self.state)
        self._not_long_free: dict[str, Resources] = {}
        self._resting: dict[str, Reason] = {}
        self.kept: dict[str, Reason] = {}  # hosts that the plan itself has chosen to keep enabled

    def reserve_of(self, host: str) -> Reserve:
        return self.reserves[self.cloud.reserves.of[host]]

    def pool_of(self, host: str) -> str:
        return self.cloud.neighborhoods.pool_of[host]

    def neighbors_of(self, host: str) -> list[str]:
        """The hosts in scope of the host's neighborhood, including the host."""
        in_scope, pool = self.reserve_of(host).hosts, self.pool_of(host)
        return [h.name for h in self.cloud.neighborhoods.pools[pool] if h.name in in_scope]

    def not_long_free(self, pool: str) -> Resources:
        """What deleted servers gave up recently. Their load is taken to be that of the others."""
        if not (given_up := self.cloud.outlook.given_up.get(pool)):
            return {}
        if pool not in self._not_long_free:
            hosts, total = self.cloud.neighborhoods.pools[pool], Counter[str]()
            for server in (s for host in hosts for s in self.cloud.residents[host.name]):
                for resource, needed in self.rules.demand(server).items():
                    total[resource] += needed
            self._not_long_free[pool] = {r: n for r, n in given_up.items() if r in total} | {
                load: total[load] * given_up.get(size, 0) // max(total[size], 1)
                for load, size in ((CPU_LOAD, VCPU), (MEMORY_LOAD, MEMORY_MB))
            }
        return self._not_long_free[pool]

    def rest(self, pools: Iterable[str], reason: Reason) -> None:
        """Do not consolidate these neighborhoods in this cycle."""
        self._resting |= dict.fromkeys(pools, reason)

    def keep(self, host: str, reason: Reason) -> None:
        self.kept.setdefault(host, reason)

    def must_stay(self, host: Host) -> Reason | None:
        return self.rules.must_stay(host) or self.kept.get(host.name)

    def left_out(self, host: Host) -> Reason | None:
        """Why this host neither gives nor takes servers."""
        rules, pool = self.rules, self.pool_of(host.name)
        reason = rules.closed(host) or self._resting.get(pool) or rules.left_out(host)
        if not reason and self.cloud.config.reserve.is_on and not counts(rules, host):
            return Reason(Code.ABOVE_TARGET, f"the load of {host.name} is above its target")
        return reason

    def why_not_movable(self, server: Server) -> Reason | None:
        return self.state.why_not_movable(server) or self.rules.rest(server)

    def pins(self, host: str) -> list[Reason]:
        """Why servers of this host are not movable."""
        return list(filter(None, map(self.why_not_movable, self._pinned.get(host, ()))))

    @cached_property
    def movable(self) -> NDArray[np.bool_]:
        return self.rules.movable(self.state)

    @cached_property
    def _pinned(self) -> dict[str, list[Server]]:
        pinned = defaultdict(list)
        for server in compress(self.cloud.snapshot.servers, (~self.movable).tolist()):
            pinned[server.host].append(server)
        return pinned
