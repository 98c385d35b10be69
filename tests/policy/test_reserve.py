"""What "enough room" is, and which hosts it lets go or asks for."""

import pytest

from moacs_operator.policy.cloud.resources import MEMORY_LOAD
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve.reserve import reserves_of
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState
from tests.support.clouds import DEFAULTS, OURS, THEIRS, cloud, configured, group, host, server

TINY = {"spare_hosts": 0, "spare_percent": 0.001, "sleep_margin_percent": 0}
NONE = {"spare_hosts": 0, "spare_percent": 0}
GPU, FPGA = {"resources": {"VGPU": 4}}, {"resources": {"CUSTOM_FPGA": 1}}
GPUS_IN_USE = host("a", **GPU), server("a1", "a", **GPU)
FPGA_IN_USE = host("b", **FPGA), server("b1", "b", **FPGA)


def reserve_of(*parts, scope=(), **settings):
    rules = Rules(
        CloudView(cloud(*parts), configured(DEFAULTS, reserve=settings, scope=dict(scope)))
    )
    (reserve,) = reserves_of(state := CloudState(rules)).values()
    return reserve, reserve.room(state)


def cores(amounts):
    assert amounts["MEMORY_MB"] == pytest.approx(amounts["VCPU"] * 1024, abs=1023)
    return amounts["VCPU"]


@pytest.mark.parametrize(
    ("hosts", "percent", "needed"), [(1, 0, 300), (2, 10, 600), (1, 90, 360), (0, 0.1, 1)]
)
def test_the_reserve_is_the_larger_of_hosts_and_a_share_of_what_is_ours(hosts, percent, needed):
    reserve, room = reserve_of(
        host("a", 100),
        host("b", 300, **OURS),
        host("theirs", 900, **THEIRS),
        host("excluded", 900),
        scope={"exclude_hosts": ("excluded",)},
        spare_hosts=hosts,
        spare_percent=percent,
    )
    assert (reserve.is_on, cores(reserve.spare.needed(room, to_disable=False))) == (True, needed)


def test_hosts_that_are_all_someone_elses_need_no_reserve():
    reserve, room = reserve_of(host("a", **THEIRS), host("b", **THEIRS))
    assert cores(reserve.spare.needed(room, to_disable=True)) == 0


def test_disabling_asks_for_a_margin_on_what_is_used():
    parts = host("a", 200), host("b", 200), host("c", 200), server("a1", "a", 200)
    reserve, room = reserve_of(*parts, server("b1", "b", 250), sleep_margin_percent=50)
    assert cores(reserve.spare.shortfall(room, to_disable=False)) == 0
    assert cores(reserve.spare.shortfall(room, to_disable=True)) == 200
    assert reserve.why_short(room, (), to_disable=False) is None
    assert reserve.why_short(room, (), to_disable=True).text.endswith("would lack 200 vCPUs")


def test_a_reserve_that_is_turned_off_asks_for_nothing():
    reserve, room = reserve_of(host("a"), host("b"), server("a1", "a", 9), **NONE)
    assert (reserve.is_on, reserve.gaps) == (False, [])
    assert cores(reserve.spare.needed(room, to_disable=True)) == 0
    assert reserve.why_short(room, ["a", "b"], to_disable=True) is None


def test_disk_counts_only_where_each_host_has_its_own():
    assert reserve_of(host("a", disk_gb=9), host("b", disk_gb=9))[0].spare.classes[-1] == "DISK_GB"
    assert reserve_of(host("a", disk_gb=9), host("b"))[0].spare.classes == ["VCPU", "MEMORY_MB"]


def test_room_on_a_hot_or_closed_host_is_no_room():
    hosts = host("a"), host("hot", cpu_sustained=15), host("down", up=False), host("z", **OURS)
    assert list(reserve_of(*hosts)[1].free) == ["a"]


def test_a_host_that_would_leave_the_reserve_short_says_by_how_much():
    parts = host("a"), host("b"), host("c"), host("z", **OURS), server("a1", "a", 1)
    reserve, room = reserve_of(*parts)
    assert reserve.why_short(room, ["b", "z"], to_disable=False) is None
    text = f"without this host, the reserve of {reserve.name} would lack 1 vCPU"
    assert reserve.why_short(room, ["b", "c"], to_disable=False) == Reason(Code.RESERVE, text)


@pytest.mark.parametrize(("used", "whole"), [(0, True), (1, False)])
def test_a_reserve_that_is_just_met_is_whole_and_wakes_no_host(used, whole):
    parts = host("a", leaked={"x": {"VCPU": used}}), host("y", **OURS), host("z", **OURS)
    reserve, room = reserve_of(*parts)
    assert reserve.is_whole(room) == whole
    assert reserve.to_wake(room, "zy") == ([] if whole else ["z"])


def test_as_many_hosts_wake_as_it_takes():
    reserve, room = reserve_of(host("a"), *(host(n, **OURS) for n in "xyz"), spare_hosts=3)
    assert reserve.to_wake(room, "xyz") == ["x", "y"]


@pytest.mark.parametrize(
    ("b", "whole"),
    [
        ({"vcpus": 10}, True),
        ({"vcpus": 9, "memory_mb": 99_999}, False),
        ({"vcpus": 99, "memory_mb": 10_239}, False),
        ({"max_unit": {"VCPU": 10}}, True),
        ({"max_unit": {"VCPU": 9}}, False),
    ],
)
def test_each_flavor_must_fit_on_one_host(b, whole):
    servers = server("a1", "a", 10), server("a2", "a", 11, memory_mb=1)
    reserve, room = reserve_of(host("a", 24), host("b", **b), *servers, **TINY)
    assert [gap.purpose for gap in reserve.gaps] == [f"one more server like a{n}" for n in "12"]
    assert bool(room.hosts_with(reserve.gaps[0])) == whole


def test_a_server_with_no_disk_fits_on_a_host_with_none_left():
    b = host("b", disk_gb=5, leaked={"x": {"DISK_GB": 5}})
    reserve, room = reserve_of(host("a", disk_gb=5), b, server("a1", "a", 10), **TINY)
    assert room.hosts_with(reserve.gaps[0]) == ["b"]


def test_for_a_gap_only_a_host_that_is_large_enough_wakes():
    asleep = host("small", 4, **OURS), host("y", **OURS), host("z", **OURS)
    reserve, room = reserve_of(host("a"), server("a1", "a", 10), *asleep, **TINY)
    assert reserve.to_wake(room, ["small", "y", "z"]) == ["y"]


@pytest.mark.parametrize(("most", "hosts"), [(1, ["c"]), (2, ["a", "b", "c"])])
def test_an_anti_affinity_group_keeps_a_host_to_grow_on(most, hosts):
    members = server("a1", "a"), server("b1", "b", 3)
    apart = group("anti-affinity", "a1", "b1", "deleted", max_server_per_host=most)
    parts = *map(host, "abc"), *members, apart, group("soft-anti-affinity", "a1")
    reserve, room = reserve_of(*parts, **TINY)
    purpose = "another member of anti-affinity group db"
    assert (reserve.gaps[1].purpose, reserve.gaps[1].size["VCPU"]) == (purpose, 3)
    assert room.hosts_with(reserve.gaps[1]) == hosts
    kept = Reason(Code.RESERVE, f"this host has the free capacity that is reserved for {purpose}")
    assert reserve.why_last_gap(room, {"c"}) == (kept if most == 1 else None)
    assert reserve.to_disable(room, ["c"]) == ([] if most == 1 else ["c"])


def test_a_host_that_is_too_small_for_a_gap_is_not_kept_for_it():
    reserve, room = reserve_of(host("a"), host("b", 4), server("a1", "a", 10), **TINY)
    assert (reserve.why_last_gap(room, {"b"}), reserve.to_disable(room, ["b"])) == (None, ["b"])


def test_the_smallest_idle_hosts_go_until_the_reserve_is_just_met():
    reserve, room = reserve_of(host("a", 16), host("b", 4), host("c", 8))
    assert reserve.to_disable(room, ["a", "b", "c"]) == ["b", "c"]


def test_of_the_idle_hosts_that_have_a_gap_the_last_stays():
    idle = host("b", 4), host("c", 12), host("d", 16), host("e", 8, memory_mb=99_999)
    reserve, room = reserve_of(host("a"), server("a1", "a", 10), *idle, **TINY)
    assert sorted(reserve.to_disable(room, list("bcde"))) == ["b", "c", "e"]


def test_no_host_wakes_for_the_margin_that_only_disabling_asks_for():
    parts = host("a"), host("b"), host("z", **OURS), server("a1", "a", 8), server("b1", "b", 8)
    reserve, room = reserve_of(*parts, sleep_margin_percent=50)
    assert reserve.to_wake(room, "z") == []


def test_a_kind_keeps_its_spare_hosts_after_other_hosts_have_gone():
    plain, idle = [host(n) for n in "bcpqrs"], [host(n, **GPU) for n in "xyz"]
    reserve, room = reserve_of(*GPUS_IN_USE, *plain, *idle, spare_hosts=2, sleep_margin_percent=0)
    going = reserve.to_disable(room, list("pqrsxyz"))
    assert (going[:4], len(going)) == (list("pqrs"), 5)


def test_the_check_counts_unused_memory_as_a_full_reading_does():
    overcommitted = host("a", ram_allocation_ratio=2)
    reserve, room = reserve_of(overcommitted, server("a1", "a", 8, memory_used_mb=1024))
    free = reserve.free_on("a", {"VCPU": 8, "MEMORY_MB": 24 * 1024}, ["a1"])
    assert free[MEMORY_LOAD] == room.free["a"][MEMORY_LOAD]


def test_a_class_that_every_host_has_is_kept_beside_the_common_ones():
    reserve, _ = reserve_of(*GPUS_IN_USE, host("b", **GPU))
    assert (reserve.spare.classes, reserve.kinds) == (["VCPU", "MEMORY_MB", "VGPU"], [])


def test_hosts_of_a_kind_in_use_go_after_the_others():
    reserve, room = reserve_of(*GPUS_IN_USE, *(host(n, **GPU) for n in "bcd"), host("p", 32))
    assert reserve.to_disable(room, ["b", "p"])[0] == "p"


def test_each_kind_that_is_short_wakes_a_host_of_its_own():
    asleep = host("y", **GPU, **OURS), host("z", **FPGA, **OURS)
    parts = *GPUS_IN_USE, *FPGA_IN_USE, host("c"), *asleep
    reserve, room = reserve_of(*parts)
    assert reserve.to_wake(room, "yz") == ["y", "z"]


def test_each_kind_keeps_its_last_spare_host():
    idle = host("c"), host("y", **GPU), host("z", **FPGA)
    reserve, room = reserve_of(*GPUS_IN_USE, *FPGA_IN_USE, *idle)
    assert reserve.why_short(room, ["c"], to_disable=False) is None
    for name, kind in (("y", "VGPU"), ("z", "CUSTOM_FPGA")):
        assert f"hosts with {kind}" in reserve.why_short(room, [name], to_disable=False).text


def test_a_leaked_allocation_does_not_make_the_reserve_smaller():
    reserve, room = reserve_of(host("a", leaked={"x": {"VCPU": 4}}))
    assert reserve.spare.needed(room, to_disable=False)["VCPU"] == 16


def test_room_that_a_neighborhood_lacks_is_kept_where_a_host_is_awake():
    full = host("a", zone="east"), server("a1", "a", 10)
    others = (
        host("b", zone="north", **OURS),
        host("c", zone="south"),
        host("d", zone="west", **OURS),
    )
    reserves = reserves_of(CloudState(Rules(CloudView(cloud(*full, *others), DEFAULTS)))).values()
    assert [list(reserve.hosts) for reserve in reserves if reserve.gaps] == [["a"], ["c"]]
