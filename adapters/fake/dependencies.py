"""The fake cloud's network agents and volume service, as Neutron and Cinder see them."""

import math
from collections import Counter
from typing import TYPE_CHECKING

from adapters.snapshot import Snapshot

if TYPE_CHECKING:
    from adapters.fake.cloud import FakeCloud

COMPUTE, LIBVIRT, NETWORK, VOLUME = "nova-compute", "libvirtd", "neutron-agent", "cinder-volume"
AGENT_TYPE = "Open vSwitch agent"

_AGENT_DOWN_SECONDS = 75  # Neutron goes on binding ports to a silent agent for this long
_VOLUME_DOWN_SECONDS = 60


class Dependencies:
    def __init__(self, cloud: "FakeCloud", snapshot: Snapshot) -> None:
        self._cloud = cloud
        runners = (host.name for host in snapshot.hosts if VOLUME in host.services)
        self.volume_host = next(runners, "storage")
        # In addition to root volumes.
        self.with_volumes = {s.id for s in snapshot.servers if s.volume_fault}
        self.left_attachments: Counter[str] = Counter()  # by server; they stay `reserved`
        self.agent_lag_seconds = 0.0  # after a boot, from nova-compute's report to the agent's
        self._agent_due: dict[str, float] = {}
        self._agent_types = {h.name: h.dead_agent for h in snapshot.hosts if h.dead_agent}
        for host in snapshot.hosts:
            if host.dead_agent and host.up:
                cloud.killed[host.name, NETWORK] = -math.inf
        if self.with_volumes:
            cloud.killed[self.volume_host, VOLUME] = -math.inf

    def note_boot(self, host: str) -> None:
        self._agent_due[host] = self._cloud.now + self.agent_lag_seconds

    def dead_agent(self, host: str) -> str | None:
        is_late = self._cloud.now < self._agent_due.get(host, -math.inf)
        if is_late or self._silent_seconds(host, NETWORK) > _AGENT_DOWN_SECONDS:
            return self._agent_types.get(host, AGENT_TYPE)
        return None

    def has_volumes(self, server: str) -> bool:
        return server in self.with_volumes or self._cloud.servers[server].volume_backed

    def is_volume_service_shown_up(self) -> bool:
        return self._silent_seconds(self.volume_host, VOLUME) <= _VOLUME_DOWN_SECONDS

    def volume_fault(self, server: str) -> str | None:
        if self.has_volumes(server) and not self.is_volume_service_shown_up():
            return f"cinder-volume on {self.volume_host}@rbd is down"
        return None

    def attach_elsewhere(self, server: str) -> bool:
        """False if cinder-volume does not answer, whatever Cinder's list says."""
        cloud, host = self._cloud, self.volume_host
        is_dead = (host, VOLUME) in cloud.killed or host in cloud.powered_off
        if fails := is_dead and self.has_volumes(server):
            self.left_attachments[server] += 1
        return not fails

    def _silent_seconds(self, host: str, service: str) -> float:
        cloud = self._cloud
        is_dark = host in cloud.powered_off or (host, COMPUTE) not in cloud.killed
        dark_since = cloud.off_since.get(host, cloud.now) if is_dark else cloud.now
        return cloud.now - min(cloud.killed.get((host, service), cloud.now), dark_since)
