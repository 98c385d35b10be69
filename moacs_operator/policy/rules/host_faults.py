"""Hosts that Nova shows as healthy, but on which moacs has seen a server fail."""

from functools import cached_property

from adapters.snapshot import Host
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule

_FAULTS = {Kind.NETWORK_FAULT: Code.NETWORK_FAULT, Kind.HYPERVISOR_FAULT: Code.HYPERVISOR_FAULT}


class HostFaults(Rule):
    def applies(self) -> bool:
        return any(hold.kind in (*_FAULTS, Kind.PORTS_DOWN) for hold in self.cloud.holds.all)

    def closes(self, host: Host) -> Reason | None:
        for kind, code in _FAULTS.items():
            if hold := self.cloud.holds.get(kind, host.name):
                return Reason(code, f"{host.name} cannot take servers: {hold.reason}")
        return None

    def keeps(self, host: Host) -> Reason | None:
        if server := self._awaited.get(host.name):
            return Reason(
                Code.PORTS_DOWN, f"{server} lost its network, and must migrate back to {host.name}"
            )
        return None

    @cached_property
    def _awaited(self) -> dict[str, str]:
        return {hold.other: hold.subject for hold in self.cloud.holds.of_kind(Kind.PORTS_DOWN)}
