"""Where a server goes that must leave its host. The planner and the executor both ask."""

from collections.abc import Iterable

from adapters.snapshot import MEMORY_MB, PCI_DEVICES, SRIOV_PORT, VCPU, Server
from moacs_operator.policy.cloud.resources import CPU_LOAD, MEMORY_LOAD
from moacs_operator.policy.rules.requests_under_way import kept_room
from moacs_operator.policy.rules.state import CloudState


class Destinations:
    def __init__(self, state: CloudState) -> None:
        self._state = state
        self._sizes: dict[str, dict[str, int]] = {}

    def best(
        self, server: Server, source: str, hosts: Iterable[str], *, tightest: bool = False
    ) -> str | None:
        """Of the hosts with the fewest drawbacks, the emptiest. Or the fullest, if `tightest`."""
        state, later = self._state, self._state.rules.options.drained_later
        sign, best, least = 1 if tightest else -1, None, tuple[int, ...]()
        for name in sorted(hosts, key=lambda name: (name in later, sign * self._free_share(name))):
            drawbacks = self._drawbacks(server, source, name)
            if (not best or drawbacks < least) and not state.no_entry(server, source, name):
                best, least = name, drawbacks
                if not any(drawbacks):
                    break
        return best

    def _drawbacks(self, server: Server, source: str, name: str) -> tuple[int, ...]:
        state = self._state
        # No API shows a host's devices. A host is only known to have those that a server uses.
        devices = {PCI_DEVICES, SRIOV_PORT}.intersection(server.unmodelled)
        others = (other for other in state.residents[name].values() if other.host == name)
        may_lack = bool(devices) and not any(devices <= {*other.unmodelled} for other in others)
        return (
            may_lack,
            bool(kept_room(state.cloud.holds, name)),
            state.broken_wishes(server, name),
            name in state.cloud.load.hot,
            *state.drawbacks(server, source, name),
        )

    def _free_share(self, name: str) -> float:
        """In the resource of which the host has the least left."""
        state = self._state
        if name not in self._sizes:
            size = state.rules.capacity(state.hosts[name])
            counted = (r for r in (VCPU, MEMORY_MB, CPU_LOAD, MEMORY_LOAD) if size[r] > 0)
            self._sizes[name] = {r: size[r] for r in counted}
        free = state.free[name]
        return min((free[r] / size for r, size in self._sizes[name].items()), default=0)
