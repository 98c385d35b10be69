"""Which hosts consolidation may use, and which it may release. Relief ignores these limits."""

from adapters.snapshot import DISK_GB, Host, Resources, Server
from moacs_operator.policy.holds import Kind
from moacs_operator.policy.reserve import Reserve
from moacs_operator.policy.rules import CPU_LOAD, MEMORY_LOAD, Reason, Rules
from moacs_operator.policy.state import CloudState


class Candidates:
    """`state` is the cloud before any move, and stays so."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.state = rules, CloudState(rules)
        self.reserves = {pool: Reserve(rules, pool) for pool in rules.neighborhoods.pools}
        self.resting: dict[str, Reason] = {}  # neighborhoods that are not consolidated this time
        self._awaited = {h.other: h.subject for h in rules.holds.all if h.kind == Kind.PORTS_DOWN}
        for hold in rules.holds.all:
            if hold.kind == Kind.WOKEN and hold.subject in rules.hosts:
                text = f"{hold.subject} was woken lately, so none of its neighbors sleeps yet"
                self.rest(hold.subject, Reason("sleep delay", text))

    def rest(self, host: str, reason: Reason) -> None:
        self.resting[self.rules.neighborhoods.pool_of[host]] = reason

    def free(self, pool: str, state: CloudState | None = None) -> dict[str, Resources]:
        """What is left on each host of the neighborhood that can take new servers."""
        state = state or self.state
        names = (host.name for host in self.rules.neighborhoods.pools[pool])
        return {n: state.free[n] for n in names if not self.rules.closed(state.hosts[n])}

    def asleep(self) -> list[Host]:
        """Our hosts that can be woken: those that are still up first, then the largest."""
        rules = self.rules
        hosts = [
            host
            for host in rules.snapshot.hosts
            if host.disabled_by_us
            and not host.forced_down
            and not rules.holds.get(Kind.POWER_FAULT, host.name)
            and (host.up or rules.config.power.driver != "none")
            and not rules.closed(host.woken())
        ]
        return sorted(hosts, key=lambda host: (not host.up, -host.memory_mb))

    def left_out(self, host: Host) -> Reason | None:
        """Why this host neither gives nor takes servers."""
        return (
            self.rules.closed(host)
            or self.resting.get(self.rules.neighborhoods.pool_of[host.name])
            or self._well_used(host)
        )

    def must_stay(self, host: Host) -> Reason | None:
        """Why this host is not released, whatever its servers could do."""
        if host.leaked:
            return Reason(
                "leaked allocation",
                f"Placement has an allocation on {host.name} for {min(host.leaked)}, which is no "
                "server there. If no migration is running, try `nova-manage placement audit`",
            )
        if hold := self.rules.holds.get(Kind.HOST_COOLDOWN, host.name):
            return Reason("host cooldown", f"{host.name} is in its cooldown: {hold.reason}")
        if server := self._awaited.get(host.name):
            return Reason("ports down", f"{server} lost its network, and goes back to {host.name}")
        return None

    def pin(self, server: Server) -> Reason | None:
        holds = self.rules.holds
        if reason := self.state.pin(server):
            return reason
        if holds.all and holds.get(Kind.SERVER_COOLDOWN, server.id):
            return Reason("server cooldown", f"{server.label} was moved lately")
        return None

    def _well_used(self, host: Host) -> Reason | None:
        threshold = self.rules.config.scope.underused_percent
        if not threshold:
            return None
        physical = {CPU_LOAD: host.vcpus * 1000, MEMORY_LOAD: host.memory_mb}
        demands = [self.rules.demand(server) for server in self.rules.residents[host.name]]
        fullness = max(
            100 * sum(demand.get(resource, 0) for demand in demands) / max(size, 1)
            for resource, size in (host.capacity() | physical).items()
            if resource != DISK_GB
        )
        if fullness < threshold:
            return None
        text = f"{host.name} is {fullness:.0f}% full, which is over [scope] underused_percent"
        return Reason("well used", text)
