"""Which neighborhoods share a reserve: those whose hosts Nova cannot tell apart.

A new or evacuated server can go to any of them, although moacs never migrates between them.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping

from adapters.cloud import DISABLED_TRAIT, REPORT_TRAIT
from adapters.snapshot import HUGE_PAGES, PCI_DEVICES, SEGMENT, SRIOV_PORT, Host, Snapshot
from adapters.text import some
from moacs_operator.config.options import Config
from moacs_operator.policy.cloud.exclusions import Exclusions
from moacs_operator.policy.cloud.names import matches
from moacs_operator.policy.cloud.neighborhoods import Neighborhoods
from moacs_operator.policy.cloud.page_sizes import declared_page_sizes
from moacs_operator.policy.cloud.resources import rounded_sizes
from moacs_operator.policy.cloud.storage import declared_place

_UNSEEN_HARDWARE = frozenset({PCI_DEVICES, SRIOV_PORT, HUGE_PAGES})  # no API shows it for a host


class SharedReserves:
    """`pools` lists the neighborhoods of each reserve, and `of` names each host's reserve."""

    def __init__(
        self,
        snapshot: Snapshot,
        config: Config,
        layout: Neighborhoods,
        cells: Mapping[str, int],
        exclusions: Exclusions,
    ) -> None:
        self._snapshot, self._config, self._cells = snapshot, config, cells
        self._exclusions = exclusions
        self._memory = rounded_sizes(host.memory_mb for host in snapshot.hosts)
        self._disk = rounded_sizes(host.disk_gb or 0 for host in snapshot.hosts)
        apart = set(layout.pools)
        if config.reserve.is_on and len(layout.pools) > 1:
            special = (s for s in snapshot.servers if not _UNSEEN_HARDWARE.isdisjoint(s.unmodelled))
            apart = {layout.pool_of[server.host] for server in special}
        alike: dict[Hashable, list[str]] = defaultdict(list)
        for pool, hosts in layout.pools.items():
            alike[pool if pool in apart else frozenset(map(self._sort, hosts))].append(pool)
        self.pools = {_name(pools): pools for pools in alike.values()}
        self.of = {
            host.name: name
            for name, pools in self.pools.items()
            for pool in pools
            for host in layout.pools[pool]
        }

    def _sort(self, host: Host) -> Hashable:
        """It has nothing that changes when a host is disabled or off, or the hosts would flap."""
        config, metadata = self._config, self._snapshot.aggregate_metadata
        ignored = (DISABLED_TRAIT, REPORT_TRAIT, *config.reserve.ignore_traits)
        return (
            host.zone,
            self._exclusions.may_mean_host(host),
            self._cells.get(host.name),
            frozenset(pair for name in host.aggregates for pair in metadata.get(name, {}).items()),
            frozenset(
                name
                for name in host.aggregates
                if name.startswith(SEGMENT) or matches(name, config.reserve.separate_aggregates)
            ),
            (host.hypervisor_type, host.cpu_model, host.vcpus, host.numa_nodes),
            (self._memory[host.memory_mb], self._disk[host.disk_gb or 0]),
            (host.cpu_allocation_ratio, host.ram_allocation_ratio, host.disk_allocation_ratio),
            frozenset(host.resources.items()),
            frozenset(trait for trait in host.traits if not matches(trait, ignored)),
            (host.shared_storage, declared_place(host, config.nova.storage)),
            declared_page_sizes(host, config.nova.huge_pages),
        )


def _name(pools: list[str]) -> str:
    """The name of a neighborhood has commas if it has several aggregates."""
    first, *others = sorted(f"({pool})" if ", " in pool else pool for pool in pools)
    return f"{first} (shared with {some(others, 3)})" if others else pools[0]
