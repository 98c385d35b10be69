"""What Nova and Placement say of a host, as a `Host`."""

import json
from collections import Counter
from collections.abc import Collection

from adapters.openstack.client.api import Json
from adapters.openstack.placement import Provider, capacity_of
from adapters.snapshot import DISK_GB, MARKS, MEMORY_MB, VCPU, Host


def is_up(service: Json) -> bool:
    return bool(service["state"] == "up" and not service["forced_down"])


def parse_host(
    node: Json,
    service: Json,
    provider: Provider,
    *,
    aggregates: Collection[str],
    servers: Collection[str],
    claimed: str | None,
    services: tuple[str, ...],
    dead_agent: str | None,
) -> Host:
    stock = provider.inventories
    cpu, memory, disk = (stock.get(name, {}) for name in (VCPU, MEMORY_MB, DISK_GB))
    other = provider.nested_capacity + Counter({r: capacity_of(item) for r, item in stock.items()})
    cpu_info = node.get("cpu_info") or {}
    if isinstance(cpu_info, str):
        cpu_info = json.loads(cpu_info)
    features = [*cpu_info.get("features", ()), *filter(None, map(cpu_info.get, ("arch", "vendor")))]
    return Host(
        name=service["host"],
        vcpus=cpu.get("total", 0),
        memory_mb=memory.get("total", 0),
        disk_gb=disk.get("total"),
        cpu_allocation_ratio=cpu.get("allocation_ratio", 1.0),
        ram_allocation_ratio=memory.get("allocation_ratio", 1.0),
        disk_allocation_ratio=disk.get("allocation_ratio", 1.0),
        reserved={name: item["reserved"] for name, item in stock.items() if item["reserved"]},
        # Placement's default for "no limit" is 2**31 - 1.
        max_unit={name: min(item["max_unit"], 10**9) for name, item in stock.items()},
        resources={
            r: min(n, 10**9) for r, n in other.items() if r not in (VCPU, MEMORY_MB, DISK_GB)
        },
        leaked={
            consumer: provider.held_by(consumer)
            for consumer in provider.nested | provider.allocations
            if consumer not in servers
        },
        shared_storage=provider.shared_storage,
        disk_available_gb=node.get("disk_available_least"),
        aggregates=tuple(sorted(name for name in aggregates if name not in MARKS)),
        marks=tuple(sorted(name for name in aggregates if name in MARKS)),
        zone=service["zone"],
        traits=provider.traits,
        enabled=service["status"] == "enabled",
        disabled_reason=service["disabled_reason"],
        up=is_up(service),
        forced_down=service["forced_down"],
        node=node["hypervisor_hostname"],
        hypervisor_type=node["hypervisor_type"],
        hypervisor_version=node["hypervisor_version"],
        cpu_features=tuple(sorted(features)),
        cpu_model=cpu_info.get("model"),
        numa_nodes=(cpu_info.get("topology") or {}).get("cells") or None,
        claimed=claimed,
        services=services,
        dead_agent=dead_agent,
    )
