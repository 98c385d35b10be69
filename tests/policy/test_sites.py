"""Small clouds, modelled on what real sites run, with the default settings."""

from collections import Counter

import pytest

from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.cloud.names import nearly_matched
from moacs_operator.report.bug_report import without_names
from tests.support import clouds
from tests.support.clouds import BARE, DEFAULTS, OURS, cloud, decision, group, moves, spread
from tests.support.hardware import GIB, enabled_after, host, hosts, server

NVME = ("CUSTOM_NVME",)


def one_each(machines):
    return [server(f"on-{machine.name}", machine.name) for machine in machines]


def plan_for(*parts, metadata=(), **sections):
    """The explanation, and the hosts that are enabled afterwards."""
    result = decision(cloud(*parts, aggregate_metadata=dict(metadata)), DEFAULTS, **sections)
    return result, enabled_after(result)


def test_an_anti_affinity_group_can_still_gain_or_evacuate_a_member():
    apart = group("anti-affinity", *(f"on-cmp{n}" for n in range(3)))
    assert len(plan_for(*hosts("cmp", 8), *one_each(hosts("cmp", 8)), apart)[1]) == 4


def test_a_group_that_allows_two_on_a_host_can_evacuate_from_the_one_with_room():
    members = server("a1", "cmp0"), server("a2", "cmp0"), server("b1", "cmp1")
    apart = group("anti-affinity", "a1", "a2", "b1", max_server_per_host=2)
    assert len(plan_for(*hosts("cmp", 5), *members, apart)[1]) == 3


@pytest.mark.parametrize(
    ("special", "kept"),
    [
        ({"traits": NVME}, 1),
        ({"resources": {"VGPU": 2}}, 1),
        ({"resources": {"CUSTOM_FPGA": 1}}, 1),
        ({"resources": {"PCPU": 32}, "cpu_allocation_ratio": 0}, 1),
        ({"traits": ("HW_CPU_X86_AVX512F",)}, 0),
        ({"traits": ("CUSTOM_RACK_7",)}, 0),
    ],
)
def test_a_kind_of_host_that_nothing_uses_keeps_one(special, kept):
    fast = hosts("fast", 2, memory_mb=128 * GIB, **special)
    guests = [server(f"s{n}", f"cmp{n % 2}", gib=30) for n in range(10)]
    ignore = {"ignore_traits": ("CUSTOM_RACK_*",)}
    result, awake = plan_for(*fast, *hosts("cmp", 6), *guests, reserve=ignore)
    assert [result.find(name).rule for name in awake & {"fast0", "fast1"}] == ["reserve"] * kept


@pytest.mark.parametrize("wish", ["required_traits", "forbidden_traits"])
def test_a_kind_that_is_in_use_has_a_whole_spare_of_its_own(wish):
    flag, needs = {"traits": ("HW_CPU_X86_AVX2",)}, wish == "required_traits"
    few, many = hosts("few", 6, **flag if needs else {}), hosts("cmp", 9, **{} if needs else flag)
    picky = [server(f"p{n}", f"few{n}", gib=30, **{wish: flag["traits"]}) for n in range(6)]
    result, awake = plan_for(*few, *many, *picky, *one_each(many))
    free = [result.after.free[name]["MEMORY_MB"] for name in awake if name.startswith("few")]
    assert (len(awake), sum(free) >= 256 * GIB) == (2, True)


def test_a_host_wakes_when_the_last_gpu_is_taken():
    gpus = *hosts("gpu", 2, resources={"VGPU": 2}), host("gpu2", resources={"VGPU": 2}, **OURS)
    using = {"resources": {"VGPU": 1}, "unmodelled": ("accelerators",)}
    guests = (server(f"s{n}", f"gpu{n % 2}", **using) for n in range(4))
    assert plan_for(*gpus, host("large", memory_mb=999 * GIB), *guests)[0].plan.wake == ("gpu2",)


@pytest.mark.parametrize(("used", "woken"), [(None, 3), (10 * GIB, 0)])
def test_hosts_wake_before_overcommitted_memory_is_really_used_up(used, woken):
    """The awake hosts have promised 117% of what they have."""
    ratio = {"ram_allocation_ratio": 1.5}
    guests = (server(f"s{n}", f"cmp{n % 6}", gib=20, memory_used_mb=used) for n in range(90))
    result, _ = plan_for(*hosts("cmp", 6, **ratio), *hosts("z", 4, **ratio, **OURS), *guests)
    assert len(result.plan.wake) == woken


def test_a_flavor_whose_own_neighborhood_is_full_keeps_room_in_another():
    others = hosts("small", 3, memory_mb=128 * GIB), host("large", **OURS)
    full = host("full", aggregates=("x",), zone="x"), server("big", "full", gib=200)
    assert plan_for(*others[0], others[1], *full)[0].plan.wake == ("large",)


@pytest.mark.parametrize(
    ("key", "option"), [("25", 0), ("40, 25", 0), ("many", 25), ("40", 25), ("25", 40)]
)
def test_no_host_gets_more_servers_than_nova_allows(key, option):
    result, awake = plan_for(
        *hosts("cmp", 10, aggregates=("small",)),
        *(server(f"s{n}", f"cmp{n % 10}", 1, 1) for n in range(100)),
        metadata={"small": {"max_instances_per_host": key}},
        nova={"max_instances_per_host": option},
    )
    assert max(Counter(result.after.where.values()).values()) <= 25
    assert len(awake) == 6


@pytest.mark.parametrize("joined", [{}, {"metadata_key": "rack"}])
def test_no_server_leaves_its_network_segment(joined):
    a, b = ((f"Neutron segment id {n * 8}", "r1") for n in "ab")
    machines = host("alone", aggregates=a), *hosts("cmp", 3, aggregates=b)
    parts = *machines, *one_each(machines), server("extra", "cmp0", gib=64)
    result, _ = plan_for(*parts, metadata={"r1": {"rack": "1"}}, neighborhoods=joined)
    assert (result.after.where["on-alone"], bool(result.plan.released)) == ("alone", True)


LEASE = {"lease-7": {"blazar:owner": "project"}}


@pytest.mark.parametrize(
    ("theirs", "scope"),
    [
        ({"aggregates": ("maintenance",)}, {"exclude_aggregates": ("maintenance",)}),
        ({"aggregates": ("maintenance",)}, {"exclude_aggregates": ("Maintenence",)}),
        ({"aggregates": ("freepool",)}, {}),
        ({"aggregates": ("spare",)}, {"blazar_pool": "spare"}),
        ({"aggregates": ("lease-7",)}, {}),
        ({"zone": "blazar_7"}, {}),
        ({"claimed": "reserved by Masakari"}, {}),
    ],
)
def test_hosts_that_others_own_are_left_alone_and_are_no_reserve(theirs, scope):
    ours = *hosts("cmp", 4), *one_each(hosts("cmp", 4))
    _, awake = plan_for(*ours, *hosts("x", 4, **theirs), metadata=LEASE, scope=scope)
    assert Counter(name[0] for name in awake) == {"c": 2, "x": 4}


def test_an_anonymized_snapshot_keeps_segments_caps_and_leases():
    kinds = "Neutron segment id 1", "Neutron segment id 2", "lease-7", "small"
    machines = [
        host(f"{n}-{m}", aggregates=(a,)) for n, a in enumerate(kinds) for m in range(n or 1)
    ]
    metadata = LEASE | {"small": {"max_instances_per_host": "2"}}
    snapshot = cloud(*machines, *one_each(machines), aggregate_metadata=metadata)
    plans = [decision(each).plan for each in (snapshot, without_names(snapshot, BARE))]
    assert [len(plan.released) for plan in plans] == [1, 1]


def test_a_mistyped_exclusion_still_protects_the_host_that_was_meant():
    ceph = host("ceph-osd-01", memory_mb=128 * GIB)
    result, awake = plan_for(*hosts("cmp", 4), ceph, scope={"exclude_hosts": ("ceph-ods-01",)})
    assert ("ceph-osd-01" in awake, len(awake)) == (True, 2)
    assert (
        "matches nothing in this cloud, so moacs assumes that it means ceph-osd-01"
        in result.plan.notes[0]
    )


@pytest.mark.parametrize("option", ["project", "flavor"])
def test_a_mistyped_project_or_flavor_is_protected_too(option):
    guests = server("a1", "a", **{option: "database"}), server("b1", "b"), server("b2", "b")
    scope = {f"exclude_{option}s": ("databse",)}
    assert decision(cloud(host("a"), host("b"), *guests), scope=scope).plan.released == ("b",)


@pytest.mark.parametrize(
    ("pattern", "meant"),
    [
        ("cmp01.lab.example", []),  # it matches
        ("CMP01.lab.example", ["cmp01.lab.example"]),
        ("cmp02", ["cmp02.lab.example"]),
        ("ceph-osd-01.lab.example", ["ceph-osd-01"]),
        ("ceph_osd_02", ["ceph-osd-02"]),
        ("cpeh-*", ["ceph-osd-01", "ceph-osd-02"]),
        ("cehp-ods-01", ["ceph-osd-01"]),
        ("cmp0", ["cmp01.lab.example", "cmp02.lab.example"]),
        ("storage", []),
        ("x*", []),
    ],
)
def test_a_name_that_matches_nothing_is_taken_for_the_closest(pattern, meant):
    names = ["cmp01.lab.example", "cmp02.lab.example", "ceph-osd-01", "ceph-osd-02"]
    assert nearly_matched(pattern, names) == meant


@pytest.mark.parametrize("other", [{"cpu_model": "Icelake"}, {"cpu_features": ("avx", "sha")}])
def test_with_host_passthrough_a_better_cpu_is_not_enough(other):
    cpu = {"cpu_model": "Skylake", "cpu_features": ("avx",)}
    guests = server("a1", "a"), server("b1", "b", locked=True)
    snapshot = cloud(host("a", **cpu), host("b", **cpu | other), *guests)
    assert moves(decision(snapshot).plan) == [("a1", "b")]
    assert decision(snapshot, nova={"host_passthrough": True}).find("a").rule == "CPU model"


@pytest.mark.parametrize(
    ("reading", "guest"),
    [
        ({"cpu_sustained": 62}, {"vcpus": 0, "resources": {"PCPU": 60}, "cpu_sustained": 60}),
        ({"cpu_sustained": 62}, {"vcpus": 60, "unmodelled": ("pinned CPUs",)}),
        ({"memory_sustained_mb": 250 * GIB}, {"gib": 230, "unmodelled": ("huge pages",)}),
    ],
)
def test_pinned_cores_and_huge_pages_are_no_overload(reading, guest):
    ordinary = server("a2", "a", cpu_sustained=2, memory_sustained_mb=4 * GIB)
    busy = host("a", resources={"PCPU": 60}, **reading), ordinary, host("b")
    assert plan_for(*busy)[0].cloud.load.overloaded.keys() == {"a"}
    assert plan_for(*busy, server("a1", "a", **guest))[0].cloud.load.hot == set()


def test_a_server_with_an_encrypted_volume_stays_unless_we_may_read_its_key():
    guests = server("a1", "a", unmodelled=("an encrypted volume",)), server("b1", "b", locked=True)
    snapshot = cloud(host("a"), host("b"), *guests)
    assert decision(snapshot).find("a").rule == "encrypted volume"
    assert decision(snapshot, scope={"may_read_volume_keys": True}).plan.released == ("a",)


@pytest.mark.parametrize(
    ("old", "warned"),
    [
        ({"hypervisor_version": 7}, True),
        ({"traits": ("COMPUTE_NODE",)}, True),
        ({"traits": ("COMPUTE_SOUND", "COMPUTE_STATUS_DISABLED")}, False),
    ],
)
def test_a_disabled_host_that_falls_behind_is_named(old, warned):
    new = {"hypervisor_version": 8, "traits": ("COMPUTE_NODE", "COMPUTE_SOUND", "HW_X")}
    notes = plan_for(host("a", **new), host("z", **new | old, **OURS))[0].plan.notes
    assert any(note.startswith("z, which moacs disabled, may have") for note in notes) == warned


def test_no_member_of_a_group_moves_while_another_is_stalled():
    snapshot = cloud(*spread(1, 1, 2), group("anti-affinity", "a1", "b1"))
    assert (
        decision(snapshot, holds=[Hold(Kind.STALLED, "a1")]).find("b1").rule == "stalled migration"
    )


def test_a_stale_exclusion_that_is_close_to_every_host_keeps_none_from_waking():
    full = host("cmp0"), server("s", "cmp0", gib=250)
    result, _ = plan_for(*full, *hosts("cmp", 3, **OURS)[1:], scope={"exclude_hosts": ("cmp9",)})
    assert (result.plan.wake, result.find("cmp0").rule) == (("cmp1",), "mistyped exclusion")


def test_a_host_in_maintenance_is_not_drained_but_counts_for_the_reserve():
    busy = host("a", claimed="in maintenance in Masakari"), host("b"), host("z", **OURS)
    result, awake = plan_for(*busy, *one_each(busy[:2]))
    assert (result.find("a").rule, awake) == ("Masakari", {"a", "b"})


def test_members_that_are_packed_in_twos_can_still_be_evacuated():
    members = one_each(hosts("cmp", 3))
    apart = group("anti-affinity", *(s.id for s in members), max_server_per_host=2)
    assert len(plan_for(*hosts("cmp", 6), *members, apart)[1]) == 3


def test_one_very_large_idle_host_stays_as_the_spare_in_place_of_many_small_ones():
    giant = clouds.host("giant", 512, memory_mb=2048 * GIB, cpu_allocation_ratio=4)
    _, awake = plan_for(*hosts("cmp", 12), *one_each(hosts("cmp", 12)), giant)
    assert ("giant" in awake, len(awake)) == (True, 2)


def test_with_only_the_aggregate_filter_an_aggregates_cap_replaces_the_default():
    nova = {"max_instances_per_host": 1, "aggregates_raise_cap": True}
    machines = hosts("cmp", 4, aggregates=("dense",))
    metadata = {"dense": {"max_instances_per_host": "200"}}
    assert len(plan_for(*machines, *one_each(machines), metadata=metadata, nova=nova)[1]) == 2
