"""The paper's threshold: only underused hosts take part in consolidation."""

from collections import Counter
from functools import cached_property

from adapters.snapshot import DISK_GB, Host
from moacs_operator.policy.cloud.load import in_units
from moacs_operator.policy.cloud.resources import CPU_LOAD, MEMORY_LOAD
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


class WellUsed(Rule):
    def leaves_out(self, host: Host) -> Reason | None:
        threshold = self.cloud.config.scope.underused_percent
        if not threshold:
            return None
        if host.name not in self._fullness:
            self._fullness[host.name] = self._percent_full(host)
        fullness = self._fullness[host.name]
        if fullness < threshold:
            return None
        text = f"{host.name} is {fullness:.0f}% full, which is over [scope] underused_percent"
        return Reason(Code.WELL_USED, text)

    def _percent_full(self, host: Host) -> float:
        used: Counter[str] = Counter()
        for server in self.cloud.residents[host.name]:
            cpu, memory = in_units(self.cloud.load.of_server(server))
            used.update({**server.allocation(), CPU_LOAD: cpu, MEMORY_LOAD: memory})
        sizes = host.capacity() | {CPU_LOAD: host.vcpus * 1000, MEMORY_LOAD: host.memory_mb}
        return max(100 * used[r] / max(size, 1) for r, size in sizes.items() if r != DISK_GB)

    @cached_property
    def _fullness(self) -> dict[str, float]:
        return {}
