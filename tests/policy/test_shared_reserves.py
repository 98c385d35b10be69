"""Neighborhoods whose hosts Nova cannot tell apart keep one reserve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.problem.shares import share_out
from tests.support.clouds import DEFAULTS, OURS, cloud, configured, decision, group, host, server
from tests.support.over_time import live
from tests.support.rig import Rig, fill


def racks(*servers_on_each_host):
    """Racks a, b, c... of five hosts, with room for eight servers on each host."""
    parts = []
    for rack, count in zip("abcd", servers_on_each_host, strict=False):
        for name in (f"{rack}{number}" for number in range(5)):
            parts.append(host(name, aggregates=(f"rack-{rack}",)))
            light = {"cpu_used": 0.1, "memory_used_mb": 100}
            parts += [server(f"{name}-{n}", name, **light) for n in range(count)]
    return parts


def settled(parts, **sections):
    rig = Rig(cloud(*parts), **sections)
    live(rig, hours=1)
    return rig


@pytest.mark.parametrize("counts", [(3, 3, 3, 3), (2, 3, 4, 5), (4, 4, 4, 4), (0, 1, 6, 3)])
def test_the_reserve_of_twenty_hosts_in_four_plain_racks_costs_at_most_two_hosts(counts):
    without = settled(racks(*counts), reserve={"spare_hosts": 0, "spare_percent": 0})
    rig = settled(racks(*counts))
    assert len(without.disabled) - len(rig.disabled) <= 2
    free = sum(rig.cloud.free[name]["VCPU"] for name in rig.cloud.hosts.keys() - rig.disabled)
    assert free >= 16
    assert all(name[0] == on[0] for name, on in rig.where.items()), "servers stay in their rack"


def test_the_operator_can_keep_the_reserves_apart():
    apart = settled(racks(3, 3, 3, 3), reserve={"separate_aggregates": ("rack-*",)})
    assert len(apart.disabled) <= len(settled(racks(3, 3, 3, 3)).disabled) - 2


def test_a_host_of_another_rack_refills_the_reserve():
    rig = settled(racks(6, 0))
    off = rig.disabled
    fill(rig)
    rig.wait(1)
    assert off - rig.disabled


def test_a_rack_that_cannot_empty_a_host_leaves_its_turn_to_another_rack():
    hosts = [host(name, aggregates=(name[0],)) for name in ("a1", "a2", "b1", "b2")]
    servers = [server("x", "a1"), server("y", "a2"), group("anti-affinity", "x", "y")]
    servers += [server(f"{on}-{n}", on) for on in ("b1", "b2") for n in range(2)]
    result = decision(cloud(*hosts, *servers), DEFAULTS, reserve={"spare_hosts": 1.5})
    assert [name[0] for name in result.plan.released] == ["b"]


def reserves(first, second, *servers, metadata=None, **sections):
    hosts = [host(f"a{n}", **{"aggregates": ("a",)} | first) for n in (1, 2)]
    hosts += [host(f"b{n}", **{"aggregates": ("b",)} | second) for n in (1, 2)]
    snapshot = cloud(*hosts, *servers, aggregate_metadata=metadata or {})
    return len(CloudView(snapshot, configured(DEFAULTS, **sections)).reserves.pools)


@pytest.mark.parametrize(
    "difference",
    [
        {"vcpus": 24, "memory_mb": 16 * 1024},
        {"memory_mb": 20 * 1024},
        {"disk_gb": 100},
        {"cpu_allocation_ratio": 4},
        {"cpu_model": "EPYC"},
        {"zone": "west"},
        {"traits": ("CUSTOM_NVME",)},
        {"resources": {"VGPU": 2}},
        {"shared_storage": "nfs"},
        {"aggregates": ("b", "Neutron segment id 7")},
    ],
    ids=str,
)
def test_hosts_that_differ_keep_their_own_reserve(difference):
    assert reserves({}, difference) == 2


def test_metadata_and_hardware_that_no_api_shows_keep_reserves_apart():
    assert reserves({}, {}, metadata={"b": {"ssd": "true"}}) == 2
    assert reserves({}, {}, server("nic", "b1", unmodelled=("PCI devices",))) == 2
    assert reserves({}, {}, nova={"huge_pages": ("b:1GB",)}) == 2
    assert reserves({}, {}, nova={"storage": ("a:ceph", "b:local")}) == 2


def test_the_state_of_a_host_and_small_differences_do_not_split_a_reserve():
    off = OURS | {"up": False, "traits": ("COMPUTE_STATUS_DISABLED",), "memory_mb": 16 * 1024 - 9}
    assert reserves({"traits": ("COMPUTE_NODE",)}, off) == 1
    labels = {"traits": ("CUSTOM_RACK_A",)}, {"traits": ("CUSTOM_RACK_B",)}
    assert reserves(*labels, reserve={"ignore_traits": ("CUSTOM_RACK_*",)}) == 1


PAIR = st.tuples(st.integers(0, 99), st.integers(0, 99)).map(np.array)


@given(PAIR, st.tuples(PAIR, PAIR, PAIR), st.lists(st.tuples(st.sampled_from("abc"), PAIR)))
def test_the_shares_add_up_to_the_spare_and_are_no_smaller_than_their_bound(needed, free, hosts):
    shares = share_out(needed, dict(zip("abc", free, strict=True)), hosts)
    assert (sum(shares.amounts.values()) >= needed).all()
    if (sum(free) >= needed).all():
        assert all((shares.amounts[pool] >= shares.least[pool]).all() for pool in "abc")


def test_a_mistyped_separate_aggregate_is_reported():
    result = decision(cloud(*racks(1, 1)), DEFAULTS, reserve={"separate_aggregates": ("rak-a",)})
    assert "separate_aggregates: 'rak-a' matches nothing" in result.plan.notes[0]


def test_the_space_for_a_flavor_is_kept_in_a_rack_that_cannot_empty_a_host_anyway():
    hosts = [host(name, aggregates=(name[0],)) for name in ("a1", "a2", "c1", "c2")]
    servers = [server(f"{on}-{n}", on, 4) for on in ("a1", "a2") for n in range(2)]
    servers += [server("large", "c1", 8), server("small", "c2", 5), server("other", "c1", 6)]
    servers = [replace(each, cpu_used=0, memory_used_mb=1) for each in servers]
    result = decision(cloud(*hosts, *servers), DEFAULTS, reserve={"spare_hosts": 0.5})
    assert [name[0] for name in result.plan.released] == ["a"]
