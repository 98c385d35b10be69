"""Which hosts and servers consolidation may use. Overload rebalancing ignores these limits."""

from adapters.snapshot import Host, Server
from moacs_operator.policy.reserve.reserve import Reserve, counts, reserves_of
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState


class Candidates:
    """`state` is the cloud before any migration. It never changes."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.cloud, self.state = rules, rules.cloud, CloudState(rules)
        self.reserves = reserves_of(self.state)
        self._not_movable: dict[str, Reason | None] = {}
        self._resting: dict[str, Reason] = {}

    def reserve_of(self, host: str) -> Reserve:
        return self.reserves[self.cloud.neighborhoods.pool_of[host]]

    def rest(self, host: str, reason: Reason) -> None:
        """Do not consolidate the host's neighborhood in this cycle."""
        self._resting[self.reserve_of(host).pool] = reason

    def left_out(self, host: Host) -> Reason | None:
        """Why this host neither gives nor takes servers."""
        rules, reserve = self.rules, self.reserve_of(host.name)
        reason = rules.closed(host) or self._resting.get(reserve.pool) or rules.left_out(host)
        if not reason and reserve.is_on and not counts(rules, host):
            return Reason(Code.ABOVE_TARGET, f"the load of {host.name} is above its target")
        return reason

    def why_not_movable(self, server: Server) -> Reason | None:
        if server.id not in self._not_movable:
            self._not_movable[server.id] = self.state.why_not_movable(server) or self.rules.rest(
                server
            )
        return self._not_movable[server.id]
