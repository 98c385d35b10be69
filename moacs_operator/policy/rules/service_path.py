"""Services outside Nova that a migration or a boot needs: a network agent and cinder-volume."""

from collections.abc import Iterable, Sequence

from adapters.snapshot import Host, Server
from adapters.text import count, some
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Layout, Rule


def agent_is_down(host: str, agent: str) -> str:
    return f"Neutron shows no live {agent} on {host}"


class ServicePath(Rule):
    def closes(self, host: Host) -> Reason | None:
        if not host.dead_agent:
            return None
        text = f"{agent_is_down(host.name, host.dead_agent)}, so that host cannot take servers"
        return Reason(Code.NETWORK_AGENT, text)

    def singles_out(self) -> Iterable[str]:
        return ()

    def blocks(self, server: Server, layout: Layout) -> Reason | None:
        if not server.volume_fault:
            return None
        text = f"has a volume, and cannot migrate now: {server.volume_fault}"
        return Reason(Code.VOLUME_SERVICE, text)

    def notes(self, hosts: Sequence[Host]) -> list[str]:
        cloud, found = self.cloud, []
        if dead := [f"{h.name} ({h.dead_agent})" for h in hosts if h.dead_agent and h.up]:
            found.append(
                f"Neutron shows no live network agent on {some(dead, 5)}. Such a host cannot take "
                "servers, and does not count for the reserve. Start the agent."
            )
        if faults := [s.volume_fault for s in cloud.snapshot.servers if s.volume_fault]:
            causes = "; ".join(sorted(set(faults))[:3])
            found.append(f"{count(len(faults), 'server')} with volumes cannot migrate: {causes}.")
        return found
