"""The OpenStack adapter on the fake cloud: what the lab cannot show."""

import threading
import time
from unittest.mock import Mock

import pytest
from msgspec.structs import replace

from adapters.clock import SimulatedClock
from adapters.cloud import RefusedBoot
from adapters.errors import CloudError, Interrupted, Unavailable, Unclear
from adapters.fake.cloud import FakeCloud
from adapters.fake.http import uuid_of
from adapters.fake.migration import Record
from adapters.fake.sample import sample_cloud
from adapters.fake.server import FakeServer, Outage
from adapters.files import to_json
from adapters.openstack import past
from adapters.openstack.masakari import Masakari
from adapters.openstack.reader import OpenStackReader
from adapters.openstack.writer import OpenStackWriter
from moacs_operator.runtime.control import Control
from tests.support.clouds import DEFAULTS, OURS, cloud, decision, group, host, server, spread


def read(fake):
    return OpenStackReader(fake.api(), opt_out_keys=["moacs_opt_out"]).snapshot()


def flavor(**fields):
    return {"flavor": {"vcpus": 2, "ram": 2048, "disk": 100, "extra_specs": {}} | fields}


def test_a_volume_backed_server_is_charged_no_root_disk(serve):
    fake = serve(cloud(host("a", disk_gb=50), server("a1", "a"), server("a2", "a")))
    fake.nova.overrides = dict.fromkeys(("a1", "a2"), flavor() | {"image": ""})
    del fake.cloud.allocations["a"]["a2"]  # so that its size has to come from the flavor
    assert [s.disk_gb for s in read(fake).servers] == [0, 0]


def test_each_host_is_read_with_its_own_inventory_and_names(serve):
    rich = host(
        "a",
        disk_gb=90,
        cpu_allocation_ratio=4.0,
        ram_allocation_ratio=1.5,
        node="node-7",
        reserved={"MEMORY_MB": 512},
        max_unit={"VCPU": 8},
        resources={"CUSTOM_X": 3},
        shared_storage="ceph",
        traits=("CUSTOM_T",),
        zone="east",
        aggregates=("rack",),
    )
    found, plain = read(serve(cloud(rich, host("b")))).hosts
    assert found.capacity() == {"VCPU": 64, "MEMORY_MB": 23_808, "DISK_GB": 90, "CUSTOM_X": 3}
    assert replace(found, max_unit=rich.max_unit, hypervisor_type=None) == rich
    assert (found.max_unit["VCPU"], plain.shared_storage) == (8, None)


def test_an_ironic_hypervisor_is_never_used_counted_or_disabled(serve):
    metal = host("metal", 999, hypervisor_type="ironic")
    snapshot = read(serve(cloud(*spread(1), metal)))
    assert [h.name for h in snapshot.hosts] == ["a"]
    assert decision(cloud(*spread(1), metal)).plan.is_empty


def test_all_of_2500_servers_and_1200_groups_are_seen_with_no_call_per_server(serve):
    snapshot = sample_cloud(20, 2500)
    groups = tuple(group("anti-affinity", s.id) for s in snapshot.servers[:1200])
    fake = serve(replace(snapshot, server_groups=groups))
    found = read(fake)
    assert (len(found.servers), len(found.server_groups)) == (2500, 1200)
    assert len(fake.calls) < 90


def test_a_server_that_nova_does_not_list_still_counts(serve):
    fake = serve(cloud(*spread(1, 1, 1)))
    fake.nova.down_cell = {"c"}
    del fake.cloud.servers["b1"]
    snapshot = read(fake)
    assert {h.name: list(h.leaked) for h in snapshot.hosts} == {"a": [], "b": ["b1"]}
    assert "a cell that does not answer" in snapshot.notes[-1]
    assert OpenStackReader(fake.api()).removed_hosts(["c", "gone"]) == {"gone"}
    assert "b" not in decision(snapshot).plan.disable


@pytest.mark.parametrize(
    ("override", "what"),
    [
        (flavor(extra_specs={"hw:numa_nodes": "2"}), "NUMA topology"),
        (flavor(extra_specs={"hw:cpu_policy": "dedicated"}), "pinned CPUs"),
        (flavor(extra_specs={"hw:mem_page_size": "1GB"}), "huge pages"),
        (flavor(extra_specs={"pci_passthrough:alias": "a:1"}), "PCI devices"),
        (flavor(extra_specs={"accel:device_profile": "x"}), "accelerators"),
        ({"image": {"id": "i", "properties": {"hw_cpu_policy": "dedicated"}}}, "pinned CPUs"),
    ],
)
def test_what_cannot_be_modelled_stays_in_place_and_says_so(serve, override, what):
    fake = serve(cloud(*spread(1, 3)))
    fake.nova.overrides["a1"] = override
    verdict = decision(read(fake)).find("a1")
    assert (verdict.fate, verdict.reasons[0].partition(",")[0]) == ("pinned", f"a1 has {what}")


def test_a_server_with_resources_of_a_nested_provider_stays(serve):
    fake = serve(cloud(*spread(2)))
    fake.placement.nested["a"] = {"a1": {"VGPU": 1}}
    fake.placement.nested_stock = {"VGPU": 3}
    found = read(fake)
    assert [(bool(s.unmodelled), s.resources) for s in found.servers] == [
        (True, {"VGPU": 1}),
        (False, {}),
    ]
    assert found.hosts[0].resources == {"VGPU": 3}
    assert OpenStackReader(fake.api()).free_capacity()["a"]["VGPU"] == 2


@pytest.mark.parametrize("version", [(2, 72), (2, 100)])
def test_an_images_traits_come_from_glance_in_one_call(serve, version):
    fake = serve(cloud(*spread(3)))
    fake.nova.newest, fake.image = version, {"trait:HW_CPU_X86_AVX2": "required"}
    assert {s.required_traits for s in read(fake).servers} == {("HW_CPU_X86_AVX2",)}
    assert sum("/images/" in call for call in fake.calls) == 1


def test_a_release_that_is_too_old_is_refused(serve):
    fake = serve(cloud(*spread(1)))
    fake.nova.newest = (2, 65)
    with pytest.raises(CloudError, match=r"Nova supports API version 2\.65.*Upgrade to Stein"):
        read(fake)


def test_an_opt_out_is_read_and_no_metadata_is_kept(serve):
    fake = serve(cloud(*spread(2)))
    fake.nova.overrides["a1"] = {"metadata": {"moacs_opt_out": "Yes", "key": "sesame"}}
    fake.nova.overrides["a2"] = {"metadata": {"moacs_opt_out": "False"}}
    snapshot = read(fake)
    assert [s.opted_out for s in snapshot.servers] == [True, False]
    assert "sesame" not in to_json(snapshot)


@pytest.mark.parametrize("status", [0, 429, 503])
def test_a_read_is_retried(serve, status):
    fake = serve(cloud(*spread(1)))
    fake.outages = [Outage("GET .*/servers/detail", status, times=2)]
    assert len(read(fake).servers) == 1


@pytest.mark.parametrize(("status", "error"), [(0, Unclear), (504, Unclear), (429, Unavailable)])
def test_a_write_is_sent_once(serve, status, error):
    fake = serve(cloud(*spread(1, 1)))
    fake.outages = [Outage("POST .*/action", status)]
    with pytest.raises(error):
        OpenStackWriter(fake.api()).migrate("a1", "b")
    assert sum(call.endswith("/action") for call in fake.calls) == 1


def test_a_server_with_an_sr_iov_port_stays(serve):
    fake = serve(cloud(*spread(2)))
    kinds = {"a1": "direct", "a2": "normal"}
    fake.neutron.ports = [
        {"device_id": id_, "binding:vnic_type": kind} for id_, kind in kinds.items()
    ]
    assert [s.unmodelled for s in read(fake).servers] == [("an SR-IOV port",), ()]


@pytest.mark.parametrize("count", [1, 50])
def test_a_boot_volumes_image_properties_count(serve, count):
    fake = serve(cloud(*spread(count)))
    for id_ in fake.cloud.servers:
        attached = {"os-extended-volumes:volumes_attached": [{"id": id_}]}
        fake.nova.overrides[id_] = {"image": ""} | attached
        fake.cinder.volumes[id_] = {"id": id_, "volume_image_metadata": {"hw_numa_nodes": "2"}}
    assert {s.unmodelled for s in read(fake).servers} == {("NUMA topology",)}
    assert sum("/volumes/" in call for call in fake.calls) == 1


def test_while_neutron_is_down_the_cloud_is_read_but_no_server_moves(serve):
    fake = serve(cloud(*spread(1, 1)))
    fake.outages = [Outage("GET /network")]
    plan = decision(OpenStackReader(fake.api(attempts=1)).snapshot()).plan
    assert plan.migrations == ()
    assert "Neutron" in plan.notes[0]


def test_a_server_in_a_cell_that_is_down_is_not_taken_for_settled(serve):
    fake = serve(cloud(*spread(1)))
    fake.nova.down_cell = {"a"}
    with pytest.raises(Unavailable, match="does not answer"):
        OpenStackReader(fake.api()).whereabouts("a1")


def test_a_long_reading_shows_progress_in_its_own_thread_and_ends_on_a_stop():
    threads, control = set(), Control()

    def display(what, done, total):
        threads.add(threading.current_thread())
        if (what, done, total) == ("Reading hosts", 5, 100):
            control.stop_reason = "SIGTERM"

    control.display = display
    with FakeServer(FakeCloud(sample_cloud(100, 10), SimulatedClock())) as fake:
        fake.latency_seconds = 0.02
        with pytest.raises(Interrupted):
            OpenStackReader(fake.api(), progress=control.reading).snapshot()
    assert (threads, len(fake.calls) < 100) == ({threading.current_thread()}, True)


def test_behind_a_cell_that_is_down_hosts_are_known_by_name_and_their_servers_stay():
    with FakeServer(FakeCloud(cloud(*spread(1, 1, 1)), SimulatedClock())) as fake:
        fake.nova.down_cell = {"c"}
        fake.outages = [Outage(f"GET .*/os-hypervisors/(detail|{uuid_of('node', 'b')})", 500)]
        seen = OpenStackReader(fake.api(attempts=1)).snapshot()
    assert [(s.host, bool(s.unmodelled)) for s in seen.servers] == [("a", False), ("b", True)]
    assert [machine.vcpus for machine in seen.hosts] == [16, 16]


def test_a_volume_that_is_not_found_keeps_its_server_in_place_until_it_is(serve):
    fake = serve(cloud(*spread(1)))
    fake.nova.overrides["a1"] = {"os-extended-volumes:volumes_attached": [{"id": "v"}]}
    fake.cinder.volumes["v"] = {"id": "v", "encrypted": True}
    fake.outages = [Outage("GET .*/volumes/v", 404, times=1)]
    reader = OpenStackReader(fake.api())
    seen = [reader.snapshot().servers[0].unmodelled for _ in range(2)]
    assert seen == [("a volume that Cinder does not show",), ("an encrypted volume",)]


def test_a_server_list_that_fails_at_the_newest_version_is_read_at_an_older_one(serve):
    fake = serve(cloud(*spread(2)))
    fake.outages = [Outage("GET .*/servers/detail", 500, times=1)]
    found = OpenStackReader(fake.api(attempts=1)).snapshot()
    assert (len(found.servers), "not know their scheduler hints" in found.notes[0]) == (2, True)


@pytest.mark.parametrize(("version", "status"), [((2, 87), "failed"), ((2, 88), "error")])
def test_through_ussuri_a_copy_that_failed_is_recorded_as_error(serve, version, status):
    fake = serve(cloud(*spread(1, 1)))
    fake.nova.newest = version
    fake.cloud.records["a1"] = [Record(1, "a1", "a", "b", status="error", claimed=True)]
    assert OpenStackReader(fake.api()).migrations("a1")[0].status == status


@pytest.mark.parametrize(("age", "logins"), [(0, 1), (3000, 2)])
def test_no_migration_starts_on_an_old_token(serve, age, logins):
    fake = serve(cloud(*spread(1, 1)))
    fake.token_age, api = age, fake.api()
    api.roles()
    fake.token_age = 0
    OpenStackWriter(api).migrate("a1", "b")
    assert len(fake.tokens) == logins


def test_hints_keep_both_servers_apart_or_together(serve):
    fake = serve(cloud(*spread(1, 1, 2, 1)))
    fake.nova.overrides["a1"] = {"scheduler_hints": {"different_host": ["b1", "c1", "gone"]}}
    fake.nova.overrides["c2"] = {"scheduler_hints": {"same_host": "c1"}}
    result = decision(read(fake))
    assert [result.find(id_).fate for id_ in ("c1", "c2")] == ["pinned"] * 2
    assert result.after.where["a1"] not in (result.after.where["b1"], "c")


def test_the_changes_have_new_deleted_and_refused_servers(serve):
    fake, now = serve(cloud(*spread(2))), int(time.time())
    wanted = server("new", "", flavor="gpu", resources={"VGPU": 1}, required_traits=("CUSTOM_X",))
    fake.cloud.advance()
    fake.cloud.refuse(RefusedBoot(wanted, now, "east"))
    fake.cloud.delete_server("a1")
    fake.cloud.add_server(server("a3", "a"))
    changes = OpenStackReader(fake.api()).changes(now - 5)
    assert changes.hosts == {"new": None, "a1": None, "a3": "a"}
    assert changes.refused == (
        RefusedBoot(replace(wanted, status="ERROR", unmodelled=("accelerators",)), now, "east"),
    )


def test_a_long_past_is_read_from_its_newest_end_and_says_where_it_begins(serve, monkeypatch):
    fake, now = serve(cloud(*spread(1))), int(time.time())
    for hours in range(9, 0, -1):
        fake.cloud.lifetimes.begin(guest := server(f"s{hours}", "a"), now - hours * 3600)
        fake.cloud.lifetimes.end(guest, now - hours * 3600 + 60)
    fake.nova.page_size = 2
    monkeypatch.setattr(past, "MOST_RECORDS", 5)
    found = OpenStackReader(fake.api()).past(now - 86_400)
    assert [life.server.id for life in found.lifetimes] == ["s1", "s2", "s3", "s4", "s5"]
    assert (found.since, found.complete_since) == (now - 5 * 3600, now - 5 * 3600 + 60)


@pytest.mark.parametrize(
    ("actions", "is_new"),
    [(["stop", "unshelve", "rebuild"], True), (["rebuild", "unshelve"], False)],
)
def test_a_server_that_is_launched_again_is_new_demand_if_it_needed_a_host(serve, actions, is_new):
    fake, now = serve(cloud(*spread(1))), int(time.time())
    fake.cloud.advance()
    fake.cloud.change_server("a1", status="ACTIVE")
    launched = time.strftime("%Y-%m-%dT%H:%M:%S.000000", time.gmtime(now))
    fake.nova.overrides["a1"] = {past.LAUNCHED: launched}
    fake.nova.actions["a1"] = actions
    (life,) = OpenStackReader(fake.api()).past(now - 60).lifetimes
    assert (life.started == now) == is_new
    fake.nova.overrides["a1"] = {"flavor": {}}
    assert OpenStackReader(fake.api()).past(now - 60).lifetimes == ()


def test_while_masakari_is_down_hosts_wake_but_none_is_drained(serve, monkeypatch):
    fake = serve(cloud(*spread(7, 1), host("z", **OURS)))
    monkeypatch.setattr(Masakari, "entries", Mock(side_effect=Unavailable("Cannot reach it.")))
    assert decision(read(fake), DEFAULTS).plan.wake == ()
    assert decision(read(fake), DEFAULTS, reserve={"spare_hosts": 2}).plan.wake == ("z",)
    assert decision(read(fake)).find("b").rule == "Masakari"


@pytest.mark.parametrize(
    ("specs", "nodes", "page_size"),
    [
        ({}, None, None),
        ({"hw:numa_nodes": "2", "hw:mem_page_size": "1GB"}, 2, "1048576"),
        ({"hw:cpu_policy": "dedicated", "hw:mem_page_size": "2048"}, 1, "2048"),
        ({"hw:mem_page_size": "any"}, 1, None),
        ({"hw:mem_page_size": "4KB"}, 1, None),
        ({"hw:numa_nodes": "2", "hw:numa_mem.0": "512"}, None, None),
        ({"hw:cpu_policy": "dedicated", "hw:cpu_thread_policy": "isolate"}, None, None),
    ],
)
def test_a_guests_nodes_are_known_only_if_they_are_even(serve, specs, nodes, page_size):
    fake = serve(cloud(*spread(1)))
    fake.nova.overrides["a1"] = flavor(extra_specs=specs)
    (found,) = read(fake).servers
    assert (found.numa_nodes, found.page_size) == (nodes, page_size)
