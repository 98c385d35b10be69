"""The paper's threshold: only underused hosts take part."""

from adapters.snapshot import DISK_GB, Host
from moacs_operator.policy.cloud.resources import CPU_LOAD, MEMORY_LOAD
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


class WellUsed(Rule):
    def leaves_out(self, host: Host) -> Reason | None:
        threshold = self.cloud.config.scope.underused_percent
        if not threshold:
            return None
        physical = {CPU_LOAD: host.vcpus * 1000, MEMORY_LOAD: host.memory_mb}
        demands = [self.cloud.demand(server) for server in self.cloud.residents[host.name]]
        fullness = max(
            100 * sum(demand.get(resource, 0) for demand in demands) / max(size, 1)
            for resource, size in (host.capacity() | physical).items()
            if resource != DISK_GB
        )
        if fullness < threshold:
            return None
        text = f"{host.name} is {fullness:.0f}% full, which is over [scope] underused_percent"
        return Reason(Code.WELL_USED, text)
