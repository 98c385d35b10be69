"""Each rule keeps a server or host in place, and says so."""

import pytest
from msgspec.structs import replace

from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.support.clouds import THEIRS, cloud, decision, group, host, moves, server


def pair(a=(), b=(), mover=(), extra=(), **sections):
    """Unless something forbids it, a1 moves from a to b, which cannot be released."""
    snapshot = cloud(
        host("a", **dict(a)),
        host("b", **dict(b)),
        server("a1", "a", **dict(mover)),
        server("b1", "b", movable=False),
        *extra,
    )
    return decision(snapshot, **sections)


def test_with_no_rule_in_the_way_the_server_moves():
    result = pair()
    assert moves(result.plan) == [("a1", "b")]
    assert (result.find("a").fate, result.find("a1").fate) == ("released", "moved")


@pytest.mark.parametrize(
    ("mover", "scope", "rule"),
    [
        ({"status": "SHUTOFF"}, {}, "server not running"),
        ({"status": "ERROR"}, {}, "server not running"),
        ({"status": "VERIFY_RESIZE"}, {}, "server not running"),
        ({"task": "image_uploading"}, {}, "busy server"),
        ({"locked": True}, {}, "locked server"),
        ({"opted_out": True}, {}, "opt-out"),
        ({"project": "p1"}, {"exclude_projects": ("p1",)}, "opt-out"),
        ({"flavor": "db.large"}, {"exclude_flavors": ("db.*",)}, "opt-out"),
        ({}, {"largest_server_mb": 1024}, "server too large"),
    ],
)
def test_a_host_that_one_server_keeps_occupied_is_not_begun(mover, scope, rule):
    result = pair(mover=mover, extra=[server("a2", "a")], scope=scope)
    assert result.plan.migrations == ()
    assert (result.find("a1").fate, result.find("a").rule) == ("pinned", rule)
    assert result.find("a").reasons[0].startswith("a1 ")


def test_a_paused_server_moves():
    assert pair(mover={"status": "PAUSED"}).plan.released == ("a",)


@pytest.mark.parametrize(
    ("setting", "rule"),
    [
        ({"mover": {"required_traits": ("CUSTOM_SSD",)}}, "traits"),
        ({"mover": {"forbidden_traits": ("X",)}, "b": {"traits": ("X",)}}, "traits"),
        ({"a": {"hypervisor_version": 9}, "b": {"hypervisor_version": 8}}, "hypervisor"),
        ({"a": {"hypervisor_type": "QEMU"}, "b": {"hypervisor_type": "VMware"}}, "hypervisor"),
        ({"a": {"cpu_features": ("avx512f",)}}, "CPU features"),
        ({"a": {"shared_storage": "ceph"}}, "storage"),
        ({"extra": [group("anti-affinity", "a1", "b1")]}, "anti-affinity"),
        ({"extra": [group("soft-anti-affinity", "a1", "b1")]}, "anti-affinity"),
        ({"extra": [server("a2", "a"), group("affinity", "a1", "a2")]}, "affinity"),
        ({"extra": [server("a2", "a"), group("soft-affinity", "a1", "a2")]}, "affinity"),
        ({"a": {"resources": {"CUSTOM_X": 1}}, "mover": {"resources": {"CUSTOM_X": 1}}}, "needed"),
        ({"b": THEIRS}, "needed"),
        ({"b": {"up": False}}, "needed"),
        ({"a": {"forced_down": True}}, "host down"),
        ({"a": THEIRS}, "disabled by others"),
        ({"scope": {"exclude_hosts": ("a",)}}, "out of scope"),
        ({"scope": {"underused_percent": 10}}, "well used"),
        ({"holds": [Hold(Kind.REFUSED_PAIR, "a1", other="b")]}, "refused by Nova"),
        ({"holds": [Hold(Kind.HOST_QUARANTINE, "a")]}, "quarantine"),
    ],
)
def test_a_move_that_a_rule_forbids_is_not_planned_and_the_rule_is_named(setting, rule):
    result = pair(**setting)
    assert (result.plan.migrations, result.find("a").rule) == ((), rule)
    assert rule in [blocker.rule for blocker in result.plan.blockers]


@pytest.mark.parametrize(
    "setting",
    [
        {"a": {"hypervisor_version": 8}, "b": {"hypervisor_version": 9}},
        {"a": {"cpu_features": ("avx",)}, "b": {"cpu_features": ("avx", "avx2")}},
        {"a": {"cpu_features": ("avx512f",)}, "scope": {"uniform_cpu_model": True}},
        {"extra": [group("anti-affinity", "a1", "b1", max_server_per_host=2)]},
        {"extra": [group("soft-anti-affinity", "a1", "b1")], "scope": {"honor_soft_groups": False}},
        {"extra": [group("affinity", "a1")]},
    ],
)
def test_a_move_that_the_rule_allows_is_planned(setting):
    assert pair(**setting).plan.released == ("a",)


@pytest.mark.parametrize(
    ("b", "fits"),
    [
        ({"reserved": {"MEMORY_MB": 12_288}}, True),
        ({"reserved": {"MEMORY_MB": 12_289}}, False),
        ({"vcpus": 2, "memory_mb": 9999, "cpu_allocation_ratio": 2.0}, False),  # by b1's load
        ({"cpu_allocation_ratio": 0.25}, True),
        ({"cpu_allocation_ratio": 0.24}, False),
        ({"reserved": {"VCPU": 15}, "cpu_allocation_ratio": 4.0}, True),
        ({"max_unit": {"VCPU": 2}}, True),
        ({"max_unit": {"VCPU": 1}}, False),
        ({"disk_gb": 10, "disk_allocation_ratio": 2.0}, True),
        ({"disk_gb": 19}, False),
    ],
)
def test_reserves_ratios_and_max_unit_hold_for_each_host_and_class(b, fits):
    assert bool(pair(b=b, mover={"disk_gb": 20}).plan.migrations) == fits


def test_a_leaked_allocation_counts_as_used_and_keeps_its_host():
    assert pair(b={"leaked": {"ghost": {"VCPU": 13}}}).plan.migrations == ()
    result = pair(extra=[host("c", leaked={"ghost": {"VCPU": 1}})])
    assert (result.plan.disable, result.find("c").rule) == (("a",), "leaked allocation")


@pytest.mark.parametrize(("used", "fits"), [(None, False), (0, True), (14, True), (14.1, False)])
def test_measured_load_is_held_against_physical_cores(used, fits):
    result = pair(
        b={"cpu_allocation_ratio": 4.0}, mover={"vcpus": 15, "memory_mb": 1, "cpu_used": used}
    )
    assert bool(result.plan.migrations) == fits
    assert result.plan.unmeasured_cpu == 1 + (used is None)


def test_a_destination_is_filled_only_to_its_target():
    assert pair(load={"cpu_target_percent": 25}).plan.migrations
    assert not pair(load={"cpu_target_percent": 24}).plan.migrations
    assert not pair(load={"memory_target_percent": 24}).plan.migrations


@pytest.mark.parametrize(("reading", "fits"), [(0, True), (14, True), (14.5, False)])
def test_a_host_counts_as_the_larger_of_its_reading_and_its_servers(reading, fits):
    assert bool(pair(b={"cpu_used": reading}).plan.migrations) == fits
    assert not pair(b={"cpu_used": reading}, mover={"vcpus": 15}).plan.migrations


@pytest.mark.parametrize("option", ["aggregates", "zones", "hosts"])
def test_a_scope_that_matches_nothing_touches_nothing(option):
    plan = pair(extra=[host("idle")], scope={option: ("typo",)}).plan
    assert plan.is_empty
    assert plan.notes[0].startswith(f"[scope] {option}: 'typo' matches nothing in this cloud.")


def test_a_server_stays_in_its_zone_even_where_aggregates_are_declared_equivalent():
    a, b = {"aggregates": ("x",), "zone": "east"}, {"aggregates": ("y",), "zone": "west"}
    joined = {"equivalent": ("x + y",)}
    assert pair(a, b, neighborhoods=joined).plan.migrations == ()
    assert pair(a, b | {"zone": "east"}, neighborhoods=joined).plan.migrations


def racks(metadata, **neighborhoods):
    """Hosts a and b are in rack-1, c and d in rack-2; how many can go?"""
    hosts = [host(n, aggregates=(f"rack-{i // 2 + 1}",)) for i, n in enumerate("abcd")]
    snapshot = cloud(*hosts, *(server(f"{n}1", n) for n in "abcd"), aggregate_metadata=metadata)
    return len(decision(snapshot, neighborhoods=neighborhoods).plan.released)


def test_neighborhoods_follow_aggregates_a_metadata_key_or_the_operators_word():
    hall = {"rack-1": {"hall": "north"}, "rack-2": {"hall": "north"}}
    assert racks(hall) == 2
    assert racks(hall, metadata_key="hall") == 3
    assert racks(hall | {"rack-2": {"hall": "north", "gpu": "yes"}}, metadata_key="hall") == 2
    assert racks({}, equivalent=("rack-1 + rack-2",)) == 3


def test_a_lone_host_gives_its_servers_away_only_where_no_metadata_could_forbid_it():
    snapshot = pair(a={"aggregates": ("odd",)}, extra=[host("c")]).cloud.snapshot
    assert decision(snapshot).plan.released == ("a",)
    reserved = replace(snapshot, aggregate_metadata={"odd": {"filter_tenant_id": "p1"}})
    assert decision(reserved).find("a").rule == "neighborhood"


@pytest.mark.parametrize(("canary", "fits"), [(12, True), (13, False)])
def test_a_server_that_belongs_to_its_host_takes_room_there(canary, fits):
    extra = [server("canary", "b", canary, flavor="canary")]
    result = pair(extra=extra, scope={"host_flavors": ("canary",)})
    assert moves(result.plan) == [("a1", "b")] * fits


@pytest.mark.parametrize(("cap", "fits"), [(3, True), (2, False)])
def test_a_leaked_allocation_counts_against_the_cap_on_servers(cap, fits):
    result = pair(b={"leaked": {"x": {"VCPU": 1}}}, nova={"max_instances_per_host": cap})
    assert moves(result.plan) == [("a1", "b")] * fits


@pytest.mark.parametrize("admits", ["b", "c"])
def test_hosts_that_differ_only_in_max_unit_are_told_apart(admits):
    others = [host(n, max_unit={"VCPU": 2 if n == admits else 1}) for n in "bc"]
    fixed = [server(f"{n}1", n, 1, movable=False) for n in "bc"]
    plan = decision(cloud(host("a"), server("a1", "a"), *others, *fixed)).plan
    assert moves(plan) == [("a1", admits)]
