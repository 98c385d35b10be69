"""Where the fake hosts really store disks, and the effect of a migration between storage types."""

from collections.abc import Iterable

from adapters.snapshot import DISK_GB, Host, Resources, Server


class Disks:
    def __init__(self) -> None:
        self.pool_of: dict[str, str] = {}  # the hosts with `images_type = rbd`
        self.lost: set[str] = set()  # servers that have lost a disk, though Nova reported success
        self._free_when_empty: dict[str, int] = {}

    def begin(self, host: Host, allocations: Iterable[Resources]) -> None:
        if host.disk_available_gb:
            self._free_when_empty[host.name] = host.disk_available_gb + _total(allocations)

    def available_gb(self, host: Host, allocations: Iterable[Resources]) -> int | None:
        """A pool is thin, so its free space does not follow its hosts' servers."""
        if host.name in self.pool_of or host.name not in self._free_when_empty:
            return host.disk_available_gb
        return self._free_when_empty[host.name] - _total(allocations)

    def move(self, server: Server, destination: str) -> None:
        has_own = server.disk_gb or server.config_drive or not server.volume_backed
        if has_own and self.pool_of.get(server.host) != self.pool_of.get(destination):
            self.lost.add(server.id)


def _total(allocations: Iterable[Resources]) -> int:
    return sum(amounts.get(DISK_GB, 0) for amounts in allocations)
