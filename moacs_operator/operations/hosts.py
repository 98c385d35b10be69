"""`moacs hosts`: each host with its state, the reason for that state, and its use."""

from collections.abc import Mapping

from msgspec import Struct

from adapters.snapshot import MEMORY_MB, VCPU, Host
from moacs_operator.execution.states import HostState, state_in_nova
from moacs_operator.policy.capacity.usage import used_on
from moacs_operator.policy.cloud.holds import ALARMS
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules


class HostRow(Struct, frozen=True, kw_only=True):
    name: str
    state: str  # as the metric moacs_host_state spells it
    reason: str
    up: bool
    zone: str | None
    neighborhood: str
    servers: int
    vcpus: int  # Placement's capacity
    vcpus_used: int
    memory_mb: int
    memory_used_mb: int


class Hosts(Struct, frozen=True):
    hosts: list[HostRow]


def list_hosts(cloud: CloudView, recorded: Mapping[str, str]) -> Hosts:
    """`recorded` has the journal's states, which tell more about the hosts that moacs disabled."""
    rules = Rules(cloud)

    def row(host: Host) -> HostRow:
        state, used, size = state_in_nova(host), used_on(cloud, host), host.capacity()
        if host.disabled_by_us and host.name in recorded:
            state = HostState(recorded[host.name])
        return HostRow(
            name=host.name,
            state=state.label,
            reason=_reason(rules, host),
            up=host.up,
            zone=host.zone,
            neighborhood=cloud.neighborhoods.of[host.name],
            servers=len(cloud.residents[host.name]) + len(cloud.host_servers[host.name]),
            vcpus=size[VCPU],
            vcpus_used=used[VCPU],
            memory_mb=size[MEMORY_MB],
            memory_used_mb=used[MEMORY_MB],
        )

    return Hosts([row(host) for host in sorted(cloud.snapshot.hosts, key=lambda host: host.name)])


def _reason(rules: Rules, host: Host) -> str:
    cloud = rules.cloud
    alarms = [hold.reason for hold in cloud.holds.on(host.name) if hold.kind in ALARMS]
    if not host.enabled:
        return "; ".join([host.disabled_reason or "no reason given", *alarms])
    if why := rules.closed(host) or rules.must_stay(host) or rules.left_out(host):
        return why.text
    return "; ".join(alarms) or ("it has servers" if cloud.residents[host.name] else "it is empty")
