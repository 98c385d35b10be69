"""What moacs asks of a large cloud, in calls and bytes; and that it checks no less for it."""

import re

import pytest
from msgspec.structs import replace

from adapters.clock import SimulatedClock
from adapters.fake.cloud import FakeCloud
from adapters.fake.server import FakeServer
from adapters.openstack.reader import OpenStackReader
from adapters.usage.diagnostics import Diagnostics
from adapters.usage.prometheus import _patterns
from benchmarks.api_cost import (
    cost_of_checks,
    kb_for_each_migration,
    measured_in_two_hours,
    with_groups,
)
from moacs_operator.wiring import usage_context
from tests.support.clouds import DEFAULTS, OURS, THEIRS, cloud, group, host, server, spread
from tests.support.rig import Rig


def test_a_migration_takes_few_bytes():
    assert kb_for_each_migration(200) < 35


def test_a_check_lists_services_once_and_asks_placement_only_after_a_change():
    (idle, none), (changed, one) = cost_of_checks(100)
    assert (none, one, idle < 25, changed < 50) == (0, 1, True, True)


def test_a_few_hosts_are_read_with_their_groups_as_they_are_now_and_no_list_of_all():
    snapshot = with_groups(20)
    fake, name = FakeCloud(snapshot, SimulatedClock()), snapshot.hosts[0].name
    with FakeServer(fake) as served:
        reader = OpenStackReader(served.api())
        reader.snapshot()
        fake.add_server(server("here", name))
        fake.add_server(server("there", snapshot.hosts[5].name))
        fake.groups.append(group("affinity", "here", "there"))
        fake.groups[0] = replace(fake.groups[0], members=(*fake.groups[0].members, "there"))
        served.calls.clear()
        found = reader.snapshot([name]).server_groups
    assert found == tuple(g for g in fake.groups if fake.residents[name].keys() & g.members)
    assert not [call for call in served.calls if call.endswith("os-server-groups")]


def test_idle_hosts_are_disabled_on_one_reading_until_a_server_comes():
    rig, readings = Rig(cloud(*spread(*[0] * 12))), []
    rig.before("free_capacity", lambda: readings.append(len(rig.disabled)), times=99)
    rig.after("disable", lambda: rig.cloud.add_server(server("new", "l", 16)), skip=5)
    rig.run()
    assert (readings[:2], len(rig.disabled)) == ([0, 6], 10)


def test_a_host_whose_memory_is_full_keeps_its_other_room():
    """Placement does not list it, and it has the cores that the reserve counts on."""
    hosts = host("a", 64, memory_mb=1024), host("b", 8, memory_mb=65_536), host("c", 8)
    rig = Rig(cloud(*hosts, server("a1", "a", 1)), reserve={"spare_hosts": 0.5})
    assert "a" not in rig.cloud.free_capacity()
    rig.run()
    rig.wait(5)
    assert rig.disabled == {"c"}


def test_a_host_that_fills_to_its_last_megabyte_no_longer_counts_with_its_cores():
    large = [host(name, memory_mb=65_536) for name in "ad"]
    guests = [server(f"{name}{n}", name) for name in "ad" for n in range(7)]
    rig = Rig(cloud(*large, host("b"), host("c", **OURS), *guests))
    rig.wait(1)
    assert rig.disabled == {"c"}
    for number in range(8):
        rig.cloud.add_server(server(f"new{number}", "b"))
    rig.wait(0.5)
    assert rig.sent("enable") == [("c",)]


@pytest.mark.parametrize("event", ["a check sees it disabled", "a resize"])
def test_idle_hosts_stop_going_once_the_spare_is_gone(event):
    rig = Rig(cloud(*spread(*[0] * 7), server("big", "a", 14, locked=True)))

    def happen():
        if event == "a resize":
            rig.cloud.resize("big", "g")
            rig.clock.sleep(1)
        else:
            rig.cloud.change_host("g", **THEIRS)
            rig.reserve_check.check()

    rig.after("disable", happen, skip=2)
    assert "f was not disabled: the reserve needs it" in " ".join(rig.run().notes)


def test_a_plan_says_how_many_were_measured_when_nova_is_slow():
    fake = FakeCloud(cloud(*spread(8)), SimulatedClock())
    context = usage_context(DEFAULTS, fake, fake.clock)
    slow = Diagnostics(context, 20, seconds=16, progress=lambda *_: fake.clock.sleep(2))
    assert "of 8 running servers" in slow.measure(fake.snapshot()).notes[-1]


def test_room_that_is_taken_with_no_server_shows_within_two_minutes():
    rig = Rig(cloud(*spread(2, 0, 0)))
    rig.run()
    rig.wait(10)
    (spare,) = {"b", "c"} - rig.disabled
    rig.cloud.allocate(spare, "a container", {"VCPU": 15, "MEMORY_MB": 1024})
    rig.wait(2)
    assert rig.disabled == set()


@pytest.mark.parametrize(("servers", "least"), [(625, 625), (1500, 760)])
def test_diagnostics_keep_up_within_their_rate_with_as_many_as_it_allows(servers, least):
    measured, rate = measured_in_two_hours(servers, per_second=0.5)
    assert measured >= least and rate <= 0.5


def test_a_hurried_plan_measures_whole_hosts_in_scope_and_then_the_next():
    fake = FakeCloud(cloud(*spread(6, 2, 3, 1, 8)), SimulatedClock())
    context = usage_context(DEFAULTS, fake, fake.clock)

    def measure():
        began = fake.clock.now()
        usage = Diagnostics(context, 1, seconds=10, in_scope=lambda _: "abce").measure(
            fake.snapshot()
        )
        assert fake.clock.now() - began <= 10
        return usage

    first = measure()
    assert sorted(first.servers) == ["b1", "b2", "c1", "c2", "c3"]
    assert "measured 5 of 20 running servers" in first.notes[-1]
    assert {id_[0] for id_ in measure().servers.keys() - first.servers.keys()} == {"a"}


@pytest.mark.parametrize("parts", [1, 2, 7, 256])
def test_each_name_is_in_one_part_of_a_query(parts):
    for name in ("instance-00000a7f", "instance-00000100", "web-1", "db-x", "A0", "7", ""):
        assert sum(bool(re.fullmatch(pattern, name)) for pattern in _patterns(parts)) == 1
