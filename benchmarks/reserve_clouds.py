"""Clouds that have as many server groups or traits as hosts, for the growth of the reserve."""

from collections.abc import Iterable

from adapters.snapshot import Host, Server, ServerGroup, Snapshot
from moacs_operator.policy.reserve.disabled import IDLE


def _hosts(count: int, in_use: int, *, pool_size: int = 0, rack_size: int = 0) -> tuple[Host, ...]:
    """The first are in use, and moacs has disabled the others. Hosts take turns in each part."""
    pools, racks = (count // size if size else 0 for size in (pool_size, rack_size))
    return tuple(
        Host(
            name=f"h{n}",
            vcpus=16,
            memory_mb=16_384,
            enabled=n < in_use,
            disabled_reason=None if n < in_use else IDLE,
            aggregates=(f"pool{n % pools}",) if pools else (),
            traits=(f"CUSTOM_RACK_{n % racks}",) if racks else (),
        )
        for n in range(count)
    )


def _server(host: Host, number: int, vcpus: int, traits: Iterable[str] = ()) -> Server:
    return Server(
        id=f"{host.name}-{number}",
        host=host.name,
        vcpus=vcpus,
        memory_mb=1024 * vcpus,
        required_traits=tuple(traits),
    )


def with_groups(
    hosts: int, *, is_full: bool = False, pool_size: int = 0, most_per_host: int = 1, size: int = 2
) -> Snapshot:
    """Four in five hosts have two servers, each in an anti-affinity group of this size."""
    machines = _hosts(hosts, in_use := hosts * 4 // 5, pool_size=pool_size)
    vcpus = 8 if is_full else 2
    servers = tuple(_server(host, n, vcpus) for n in range(2) for host in machines[:in_use])
    groups = (
        ServerGroup(
            name=f"g{start}",
            policy="anti-affinity",
            members=tuple(server.id for server in servers[start : start + size]),
            max_server_per_host=most_per_host,
        )
        for start in range(0, len(servers), size)
    )
    return Snapshot(hosts=machines, servers=servers, server_groups=tuple(groups))


def with_traits(
    hosts: int, *, is_full: bool = False, pool_size: int = 0, rack_size: int = 1, used: bool = False
) -> Snapshot:
    """Each rack has a trait of its own, which its servers may require."""
    machines = _hosts(hosts, in_use := hosts * 4 // 5, pool_size=pool_size, rack_size=rack_size)
    vcpus = 16 if is_full else 2
    servers = (_server(host, 0, vcpus, host.traits * used) for host in machines[:in_use])
    return Snapshot(hosts=machines, servers=tuple(servers))
