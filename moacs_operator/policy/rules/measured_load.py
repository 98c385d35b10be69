"""Planned load must stay within the targets, as shares of physical cores and memory."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import repeat
from operator import attrgetter

from adapters.snapshot import MEMORY_MB, VCPU, Host, Server
from adapters.text import count
from moacs_operator.policy.cloud.load import Pair, in_units
from moacs_operator.policy.cloud.resources import (
    CPU_LOAD,
    LATER_CPU_LOADS,
    MEMORY_LOAD,
    UNLIMITED,
    measured_in,
)
from moacs_operator.policy.rules.classes import MEASURES
from moacs_operator.policy.rules.rule import Rule


class MeasuredLoad(Rule):
    def notes(self, hosts: Sequence[Host]) -> list[str]:
        cloud = self.cloud
        if not cloud.load.is_by_time_of_day:
            return []
        servers = [server for host in hosts for server in cloud.residents[host.name]]
        if (known := sum(bool(cloud.load.expected(server)) for server in servers)) == len(servers):
            return []
        return [
            f"[load] by_time_of_day knows the daily load of {known:,} of "
            f"{count(len(servers), 'server')}. It needs two like days of measurements for each."
        ]

    def headroom(self, server: Server, host: Host) -> dict[str, int]:
        """A negative amount lifts a target. Memory that is in use must still fit physically."""
        if not self.options.ignores_load_targets:
            return {}
        lifted = dict.fromkeys((CPU_LOAD, MEMORY_LOAD, *LATER_CPU_LOADS), -UNLIMITED // 2)
        if self._is_memory_measured:
            lifted[MEMORY_LOAD] = -int(host.memory_mb * max(100 - self._targets[1], 0) / 100)
        return lifted

    @cached_property
    def _is_memory_measured(self) -> bool:
        return MEMORY_LOAD in measured_in(self.cloud.snapshot.servers)

    @property
    def _targets(self) -> Pair:
        load = self.cloud.load
        return load.with_leeway if self.options.has_leeway else load.targets

    def capacity(self, host: Host) -> dict[str, int]:
        load, (cpu_percent, memory_percent) = self.cloud.load, self._targets
        cpu, memory = in_units(load.own(host.name))
        for held in host.leaked.values():  # it may be a running server that Nova did not list
            cpu, memory = cpu + held.get(VCPU, 0) * 1000, memory + held.get(MEMORY_MB, 0)
        cores = int(host.vcpus * 10 * cpu_percent) - cpu
        now = {CPU_LOAD: cores, MEMORY_LOAD: int(host.memory_mb * memory_percent / 100) - memory}
        return now | dict.fromkeys(LATER_CPU_LOADS, cores) if load.is_by_time_of_day else now

    def singles_out(self) -> Iterable[str]:
        measures, unmeasured = attrgetter(*MEASURES), Server(id="", host="", vcpus=0, memory_mb=0)
        nothing = measures(unmeasured)
        return [server.id for server in self.cloud.snapshot.servers if measures(server) != nothing]

    def demand(self, server: Server) -> dict[str, int]:
        load = self.cloud.load
        cpu, memory = in_units(load.of_server(server))
        demand = {CPU_LOAD: cpu, MEMORY_LOAD: memory}
        if load.is_by_time_of_day:
            later = [in_units((cores, 0))[0] for cores in load.expected(server)[1:]]
            demand |= zip(LATER_CPU_LOADS, later or repeat(cpu), strict=False)
        return demand
