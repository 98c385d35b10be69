"""Clouds of realistic size, with hardware of several generations."""

import random

from tests.support import clouds
from tests.support.clouds import OURS, cloud

GIB = 1024
OLD = {"vcpus": 40, "memory_mb": 256 * GIB, "watts": 145, "peak_watts": 340}
NEW = {"vcpus": 256, "memory_mb": 1536 * GIB, "watts": 250, "peak_watts": 575}


def host(name, vcpus=64, **fields):
    return clouds.host(name, vcpus, **{"memory_mb": 256 * GIB, "cpu_allocation_ratio": 4} | fields)


def hosts(prefix, count, **fields):
    return [host(f"{prefix}{n}", **fields) for n in range(count)]


def server(id_, on, vcpus=2, gib=4, **fields):
    return clouds.server(
        id_, on, vcpus, **{"memory_mb": gib * GIB, "cpu_used": vcpus / 10} | fields
    )


def filled(machines, each, gib=16, **fields):
    """The hosts, and this many servers on each."""
    names = [machine.name for machine in machines]
    return *machines, *(
        server(f"{h}-{n}", h, gib=gib, **fields) for h in names for n in range(each)
    )


def refresh(old=10, new=3, each=6):
    """Old hosts that are in use, and new hosts that moacs has disabled."""
    return cloud(*filled(hosts("old", old, **OLD), each), *hosts("new", new, **NEW, **OURS))


def noisy(machines, seed, percent=7):
    rng = random.Random(seed)

    def reading(watts):
        return watts * (1 + rng.uniform(-percent, percent) / 100)

    return [
        host(name, watts=reading(200), peak_watts=reading(600), **own) for name, own in machines
    ]


def enabled_after(result):
    on = {name for name, machine in result.after.hosts.items() if machine.enabled}
    return on - set(result.plan.to_disable)
