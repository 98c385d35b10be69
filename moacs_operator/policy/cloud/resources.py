"""What hosts have and servers need: Placement's resource classes, and some from moacs."""

from collections.abc import Collection, Iterable

from adapters.snapshot import COMING_PERIODS, DISK_GB, MEMORY_MB, VCPU, Host, Server
from adapters.text import count

CPU_LOAD, MEMORY_LOAD = "measured CPU", "measured memory"  # in thousandths of a core, and MiB
LATER_CPU_LOADS = tuple(f"next {hours:g} hours" for hours in COMING_PERIODS[1:])
SERVERS = "servers"  # where Nova caps their number
NUMA_ROOM = "room on NUMA nodes"  # see rules/numa.py
UNLIMITED = 2**62
_TOLERANCE = 1.05  # hosts of one model report slightly different sizes


def rounded_sizes(sizes: Iterable[int]) -> dict[int, int]:
    """Sizes that are nearly equal all become the smallest of them."""
    rounded, smallest = {}, 0
    for size in sorted(set(sizes)):
        smallest = smallest if size <= smallest * _TOLERANCE else size
        rounded[size] = smallest
    return rounded


def measured_in(uses: Collection[Host | Server]) -> frozenset[str]:
    """The types of load that are measured for at least one of these hosts and servers."""
    has_any = {
        CPU_LOAD: any(use.cpu_used is not None for use in uses),
        MEMORY_LOAD: any(use.memory_used_mb is not None for use in uses),
    }
    return frozenset(load for load in has_any if has_any[load])


def memory_size(mib: float) -> str:
    return f"{mib:,.0f} MiB" if mib < 1024 else f"{mib / 1024:,.1f} GiB"


def amount(resource: str, value: float, measured: Collection[str] = ()) -> str:
    """With no measurement, a load is the servers' full size on the physical cores or memory."""
    kind = "measured" if resource in measured else "physical"
    if resource == CPU_LOAD:
        return f"{value / 1000:.{1 if value >= 100 else 3}f} cores of {kind} CPU"
    if resource in LATER_CPU_LOADS:
        return f"{value / 1000:.1f} cores for the expected load of the {resource}"
    if resource == MEMORY_LOAD:
        return f"{memory_size(value)} of {kind} memory"
    if resource == MEMORY_MB:
        return f"{memory_size(value)} of memory"
    if resource == SERVERS:
        return f"capacity for {count(round(value), 'server')} under max_instances_per_host"
    if resource == NUMA_ROOM:
        return "free capacity that is certain to be on one NUMA node"
    if resource == VCPU:
        return count(round(value), "vCPU")
    return f"{value:.0f} {'GB of disk' if resource == DISK_GB else resource}"
