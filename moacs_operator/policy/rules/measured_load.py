"""Planned load must stay within the targets, as shares of physical cores and memory."""

from adapters.snapshot import MEMORY_MB, VCPU, Host, Server
from moacs_operator.policy.cloud.load import in_units
from moacs_operator.policy.cloud.resources import CPU_LOAD, MEMORY_LOAD
from moacs_operator.policy.rules.rule import Rule


class MeasuredLoad(Rule):
    def capacity(self, host: Host) -> dict[str, int]:
        load = self.cloud.load
        cpu_percent, memory_percent = load.with_leeway if self.options.has_leeway else load.targets
        cpu, memory = in_units(load.own(host.name))
        for held in host.leaked.values():  # it may be a running server that Nova did not list
            cpu, memory = cpu + held.get(VCPU, 0) * 1000, memory + held.get(MEMORY_MB, 0)
        return {
            CPU_LOAD: int(host.vcpus * 10 * cpu_percent) - cpu,
            MEMORY_LOAD: int(host.memory_mb * memory_percent / 100) - memory,
        }

    def demand(self, server: Server) -> dict[str, int]:
        cpu, memory = in_units(self.cloud.load.of_server(server))
        return {CPU_LOAD: cpu, MEMORY_LOAD: memory}
