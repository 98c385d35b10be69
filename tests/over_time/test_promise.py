"""What would boot with all our hosts awake still boots. The fake cloud's scheduler is the judge."""

import os
import random

from hypothesis import example, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from adapters.fake.cloud import FakeCloud
from tests.support.clouds import OURS, cloud, group, host, server
from tests.support.over_time import HOUR, live
from tests.support.rig import Rig

HARDWARE = [
    {"vcpus": 16},
    {"vcpus": 16, "traits": ("HW_CPU_X86_AVX2",)},
    {"vcpus": 48, "memory_mb": 24 * 1024, "traits": ("HW_CPU_X86_AVX2",)},
    {"vcpus": 8, "memory_mb": 64 * 1024, "disk_gb": 200},
    {"vcpus": 12, "traits": ("CUSTOM_NVME",), "disk_gb": 900},
    {"vcpus": 16, "resources": {"VGPU": 2}},
    {"vcpus": 4, "memory_mb": 32 * 1024, "resources": {"PCPU": 12}},
    {"vcpus": 32, "max_unit": {"VCPU": 4}, "ram_allocation_ratio": 1.5},
]
FLAVORS = [
    {"vcpus": 1},
    {"vcpus": 2, "disk_gb": 90},
    {"vcpus": 6},
    {"vcpus": 20, "memory_mb": 2048},
    {"vcpus": 1, "memory_mb": 30 * 1024},
    {"vcpus": 2, "required_traits": ("HW_CPU_X86_AVX2",)},
    {"vcpus": 3, "forbidden_traits": ("HW_CPU_X86_AVX2",)},
    {"vcpus": 4, "required_traits": ("CUSTOM_NVME",)},
    {"vcpus": 2, "resources": {"VGPU": 1}, "unmodelled": ("accelerators",)},
    {"vcpus": 0, "memory_mb": 4096, "resources": {"PCPU": 4}, "unmodelled": ("pinned CPUs",)},
]


def mixed_cloud(rng):
    kinds, racks = rng.sample(HARDWARE, rng.randint(1, 4)), rng.choice(["a", "a", "ab", "abc"])
    hosts = [
        host(
            f"h{n}",
            aggregates=(rng.choice(racks),),
            **rng.choice(kinds),
            **rng.choice([{}] * 3 + [OURS]),
        )
        for n in range(rng.randint(4, 14))
    ]
    groups = [group("anti-affinity", max_server_per_host=rng.choice([1, 1, 2])) for _ in range(2)]
    reserve = rng.choice([{}, {"spare_hosts": 0, "spare_percent": 1}])
    return Rig(cloud(*hosts, *groups), reserve=reserve), rng.sample(FLAVORS, rng.randint(1, 5))


def takers(fake, guest, number):
    """Of a new server, which joins the group with this number if there is one."""
    if number is not None:
        old = fake.groups[number]
        fake.groups[number] = replace(old, members=(*old.members, guest.id))
    return [name for name in fake.hosts if fake.accepts(guest, name)]


def boot_some(fake, rng, flavors):
    for _ in range(rng.randint(1, 20)):
        guest = server(f"s{rng.getrandbits(40)}", "", cpu_used=0.1, **rng.choice(flavors))
        if hosts := takers(fake, guest, rng.choice([None, None, 0, 1])):
            fake.add_server(replace(guest, host=rng.choice(hosts)))


def require_the_promise(fake):
    now = fake.snapshot()
    all_awake = replace(now, hosts=tuple(machine.woken() for machine in now.hosts))
    for guest in now.servers:
        number = next((n for n, g in enumerate(now.server_groups) if guest.id in g.members), None)
        real, best = (
            takers(FakeCloud(snapshot, fake.clock), replace(guest, id="next"), number)
            for snapshot in (now, all_awake)
        )
        assert real or not best, f"one more like {guest} would fit only on {best}"


@settings(max_examples=int(os.environ.get("PROMISE_RUNS", "60")))
@given(st.integers(0, 10**9))
@example(11547469)  # it settles only in the fifth cycle
def test_one_more_server_of_each_flavor_and_group_fits_if_it_would_with_all_hosts_awake(seed):
    rng = random.Random(seed)
    rig, flavors = mixed_cloud(rng)
    for _ in range(2):
        boot_some(rig.cloud, rng, flavors)
        live(rig, hours=0.3)
        require_the_promise(rig.cloud)
        for _ in range(6):  # a learned reserve expects the same boots again on the next day
            rig.clock.sleep(13 * HOUR)
            rig.cloud.writes.clear()
            assert rig.run().errors == []
            rig.wait(0.5)
            if not rig.cloud.writes:
                break
        assert rig.cloud.writes == [], "the cloud does not settle"
        require_the_promise(rig.cloud)
