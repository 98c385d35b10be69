"""A made-up cloud of any size, spread out as Nova's default scheduler leaves it."""

import random
import uuid

from adapters.snapshot import Host, Server, ServerGroup, Snapshot

_FLAVORS = {"small": (1, 2), "medium": (2, 8), "large": (4, 16), "xlarge": (8, 32)}
_ROLES = ("web", "api", "worker", "cache", "ci", "batch")


def sample_cloud(hosts: int = 12, servers: int = 44, rack_size: int = 6, seed: int = 1) -> Snapshot:
    """The first three servers are in an anti-affinity group, and the fourth is locked."""
    rng = random.Random(seed)
    machines = tuple(
        Host(
            name=f"cmp{number + 1:02}",
            vcpus=32,
            memory_mb=196_608,
            disk_gb=2000,
            cpu_allocation_ratio=4.0,
            aggregates=(f"rack-{number // rack_size + 1}",),
        )
        for number in range(hosts)
    )
    guests = []
    for number in range(servers):
        flavor = rng.choice(list(_FLAVORS))
        vcpus, memory_gb = _FLAVORS[flavor]
        guests.append(
            Server(
                id=str(uuid.UUID(int=rng.getrandbits(128), version=4)),
                name=f"{'db' if number < 3 else rng.choice(_ROLES)}-{number + 1}",
                host=machines[number % hosts].name,
                flavor=flavor,
                vcpus=vcpus,
                memory_mb=memory_gb * 1024,
                disk_gb=vcpus * 10,
                locked=number == 3,
                cpu_used=round(vcpus * rng.uniform(0.05, 0.5), 2),
            )
        )
    apart = ServerGroup(name="db", policy="anti-affinity", members=tuple(s.id for s in guests[:3]))
    return Snapshot(hosts=machines, servers=tuple(guests), server_groups=(apart,))
