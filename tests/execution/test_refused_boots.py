"""Nova refuses a boot while hosts of ours are disabled."""

import pytest

from adapters.cloud import RefusedBoot
from adapters.errors import Unavailable
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Kind
from tests.support.clouds import OURS, cloud, host, server
from tests.support.rig import Rig

SSD = {"ssd": {"disks": "ssd, nvme"}}


def quiet_cloud(*others, **sections):
    awake = host("a", 32), host("b", 32), server("a1", "a")
    asleep = host("small", 8, **OURS), host("large", 32, memory_mb=30_000, **OURS)
    rig = Rig(cloud(*awake, *asleep, *others, aggregate_metadata=SSD), **sections)
    rig.wait(1)
    assert rig.cloud.writes == []
    return rig


def refuse(rig, id_="new", zone=None, specs=(), **fields):
    guest = server(id_, "", **{"flavor": "odd"} | fields)
    rig.cloud.advance()
    rig.cloud.refuse(RefusedBoot(guest, rig.clock.now(), zone, dict(specs)))


@pytest.mark.parametrize(
    ("wanted", "special"),
    [
        ({"vcpus": 1, "memory_mb": 31_000}, {"vcpus": 1, "memory_mb": 31_000}),
        ({"required_traits": ("HW_CPU_X86_SHA",)}, {"traits": ("HW_CPU_X86_SHA",)}),
        ({"specs": {"disks": "nvme"}}, {"aggregates": ("ssd",)}),
    ],
)
def test_one_host_that_would_have_fitted_wakes_and_the_alarm_names_the_flavor(wanted, special):
    pool = [host("awake", 64, aggregates=("ssd",))] * ("specs" in wanted)
    pool += [server("locked", "awake")] * bool(pool)
    spare = [host("spare", 64, aggregates=("ssd",)), server("s", "spare")] * bool(pool)
    rig = quiet_cloud(
        *pool, *spare, *(host(name, **{"vcpus": 4} | special, **OURS) for name in "yz")
    )
    for number in range(5):
        refuse(rig, f"new{number}", **wanted)
    rig.wait(5)
    assert (rig.sent("enable"), rig.held(Kind.REFUSED_BOOT)) == ([("y",)], {"odd"})
    assert not read_status(rig.journal).healthy


@pytest.mark.parametrize(
    "wanted", [{"vcpus": 33}, {"required_traits": ("CUSTOM_X",)}, {"specs": {"disks": "tape"}}]
)
def test_a_boot_that_no_host_of_ours_could_hold_is_not_our_affair(wanted):
    rig = quiet_cloud()
    refuse(rig, **wanted)
    rig.wait(1)
    assert (rig.cloud.writes, rig.held(Kind.REFUSED_BOOT)) == ([], set())


def test_a_host_in_another_zone_would_not_have_fitted():
    rig = Rig(cloud(host("a", zone="east"), host("z", 8, zone="east", **OURS)))
    refuse(rig, zone="west")
    rig.wait(1)
    assert rig.cloud.writes == []


@pytest.mark.parametrize(("needs", "woken"), [((), 1), (("PCI devices",), 3)])
def test_refusals_that_go_on_wake_no_host_whose_like_stands_empty(needs, woken):
    rig = Rig(cloud(host("a", 32), *(host(name, **OURS) for name in "vwxyz")))
    for number in range(5):
        refuse(rig, f"new{number}", unmodelled=needs)
        rig.wait(5)
    assert len(rig.sent("enable")) == woken


def test_refusals_while_a_host_boots_wake_no_other():
    asleep = (host(name, **OURS) for name in "xyz")
    rig = Rig(cloud(host("a", 32), *asleep), power={"driver": "ironic"})
    rig.wait(40)
    for number in range(4):
        refuse(rig, f"new{number}")
        rig.wait(0.5)
    rig.wait(5)
    assert (rig.sent("turn_on"), rig.sent("enable")) == ([("x",)], [("x",)])


def test_a_refusal_is_still_answered_after_the_list_of_servers_failed():
    rig = Rig(cloud(host("a", 32), host("z", **OURS)))
    rig.before("changes", Unavailable("Nova answered 500."), times=20)
    refuse(rig)
    rig.wait(11)
    assert rig.sent("enable") == [("z",)]


@pytest.mark.parametrize(
    ("limit", "sections", "boots"),
    [({}, {"nova": {"max_instances_per_host": 4}}, 5), ({"ram_allocation_ratio": 9}, {}, 15)],
)
def test_a_check_counts_servers_and_real_memory_between_cycles(limit, sections, boots):
    sizes = {"cpu_allocation_ratio": 9} | limit
    rig = Rig(cloud(host("a", **sizes), host("b", **sizes), host("z", **sizes, **OURS)), **sections)
    for number in range(boots):
        assert rig.disabled == {"z"}
        rig.cloud.add_server(server(f"new{number}", "ab"[number % 2], 1))
        rig.wait(0.5)
    assert rig.disabled == set()


def test_a_refusal_from_before_the_host_was_disabled_does_not_wake_it():
    rig = Rig(cloud(host("a", 32), host("z")))
    refuse(rig)
    rig.clock.sleep(1)
    assert rig.run().disabled == ["z"]
    rig.wait(1)
    assert rig.disabled == {"z"}
