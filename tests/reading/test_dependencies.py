"""What Nova, Neutron, Cinder and Manila say of the services that the cloud depends on."""

import pytest

from adapters.errors import CloudError
from adapters.fake.server import Outage
from adapters.openstack.reader import OpenStackReader
from tests.support.clouds import cloud, host, server, spread

OVS, OVN, GATEWAY = "Open vSwitch agent", "OVN Controller agent", "OVN Controller Gateway agent"


def agent(kind, on="a", alive=True, **configurations):
    return {"agent_type": kind, "host": on, "alive": alive, "configurations": configurations}


def reader_of(fake):
    return OpenStackReader(fake.api(attempts=1))


def test_each_projects_services_are_read_with_the_host(serve):
    services = ("DHCP agent", "cinder-backup", "manila-share", "nova-conductor")
    reader = reader_of(serve(cloud(host("a", services=services), host("b"))))
    assert [each.services for each in reader.snapshot().hosts] == [services, ()]
    assert (reader.other_services("a"), reader.other_services("b")) == (services, ())


@pytest.mark.parametrize(
    ("listed", "counts"),
    [
        (agent(GATEWAY), True),
        (agent(GATEWAY, alive=False), True),
        (agent("L3 agent", agent_mode="legacy"), True),
        (agent("L3 agent", agent_mode="dvr_snat"), True),
        (agent("BGP dynamic routing agent"), True),
        (agent("An agent of next year"), True),
        (agent("L3 agent", agent_mode="dvr"), False),
        (agent("L3 agent", agent_mode="dvr_no_external"), False),
        *((agent(kind), False) for kind in (OVS, OVN, "Metadata agent", "OVN Metadata agent")),
    ],
)
def test_an_agent_counts_unless_it_serves_only_its_own_host(serve, listed, counts):
    fake = serve(cloud(host("a")))
    fake.neutron.agents = [listed]
    assert reader_of(fake).other_services("a") == ((listed["agent_type"],) if counts else ())


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("cmp1.east.test@lvm", ["cmp1.east.test"]),
        ("CMP2.example.test@rbd", ["cmp2"]),
        ("cmp1@lvm", ["cmp1.east.test", "cmp1.west.test"]),
        ("cmp@lvm", []),
        ("10.0.0.2@lvm", []),
    ],
)
def test_a_service_may_spell_its_host_in_another_way(serve, name, meant):
    fake = serve(cloud(*map(host, ("10.0.0.1", "cmp1.east.test", "cmp1.west.test", "cmp2"))))
    fake.cinder.services = [{"binary": "cinder-volume", "host": name, "state": "up"}]
    assert [each.name for each in reader_of(fake).snapshot().hosts if each.services] == meant


@pytest.mark.parametrize(
    ("pattern", "status", "project"),
    [
        ("GET /network/.*agents", 503, "Neutron"),
        ("GET /network/.*agents", 404, "Neutron"),  # a proxy hides them
        ("GET /network/v2.0/.+", 404, "Neutron"),
        ("GET /volume/.*services", 0, "Cinder"),
        ("GET /volume/.*services", 403, "Cinder"),
        ("GET /volume/.*services", 404, "Cinder"),
        ("GET /share", 503, "Manila"),
        ("GET /share/.*services", 200, "Manila"),  # with another body
    ],
)
def test_a_project_that_does_not_list_its_services_is_named(serve, pattern, status, project):
    fake = serve(cloud(host("a")))
    fake.outages = [Outage(pattern, status)]
    reader = reader_of(fake)
    assert f"does not power off any host until {project}" in reader.snapshot().notes[0]
    with pytest.raises(CloudError, match=project):
        reader.other_services("a")


def test_the_last_list_stays_in_use_while_its_project_is_down(serve):
    fake = serve(cloud(host("a", services=("manila-share",))))
    (reader := reader_of(fake)).snapshot()
    fake.outages = [Outage("GET /share")]
    assert reader.snapshot().hosts[0].services == ("manila-share",)


def test_a_cell_that_is_down_hides_its_conductors(serve):
    fake = serve(cloud(host("a"), host("b")))
    fake.nova.down_cell = {"b"}
    with pytest.raises(CloudError, match="cell does not answer"):
        reader_of(fake).other_services("a")


def test_there_is_nothing_to_read_without_the_project_or_the_agent_extension(serve):
    fake = serve(cloud(host("a")))
    fake.neutron.extensions = []
    del fake.catalog["block-storage"], fake.catalog["shared-file-system"]
    fake.outages = [Outage("GET /network/.*agents", 404), Outage("GET /(volume|share)")]
    reader = reader_of(fake)
    found = reader.snapshot()
    assert (reader.other_services("a"), found.notes, found.hosts[0].dead_agent) == ((), (), None)


@pytest.mark.parametrize(
    ("agents", "dead"),
    [
        ([agent(OVS, alive=False)], OVS),
        ([agent(GATEWAY, alive=False), agent("OVN Metadata agent")], GATEWAY),
        ([agent(OVS, alive=False), agent(OVN)], None),  # a record from before a change to OVN
        ([agent(OVS), agent("NIC Switch agent", alive=False)], None),
        ([agent(OVN, on="b")], OVN),  # its chassis has removed itself
        ([agent(OVN, on="b"), agent("NIC Switch agent")], None),  # it has only SR-IOV ports
        ([agent(OVN, on="a.example.test")], None),
        ([agent("DHCP agent", on="b")], None),  # a backend with no agents of its own
    ],
)
def test_a_host_has_a_dead_agent_if_neutron_would_bind_no_port_there(serve, agents, dead):
    fake = serve(cloud(host("a"), host("b")))
    fake.neutron.agents = agents
    reader = reader_of(fake)
    assert [reader.snapshot(hosts).hosts[0].dead_agent for hosts in (None, ["a"])] == [dead, dead]


def with_a_volume(fake, backend):
    fake.nova.overrides["a1"] = {"os-extended-volumes:volumes_attached": [{"id": "v"}]}
    fake.cinder.volumes["v"] = {"id": "v", "os-vol-host-attr:host": f"{backend}#pool"}


def volume_service(name, state, cluster=None):
    return {"binary": "cinder-volume", "host": name, "state": state, "cluster": cluster}


@pytest.mark.parametrize(
    ("services", "fault"),
    [
        ([volume_service("x@lvm", "down")], "cinder-volume on x@lvm is down"),
        ([volume_service("x@lvm", "up"), volume_service("x@old", "down")], None),
        ([volume_service("x@lvm", "down", "c@lvm"), volume_service("y@lvm", "up", "c@lvm")], None),
    ],
)
def test_a_volume_depends_on_its_own_backend_or_cluster(serve, services, fault):
    fake = serve(cloud(*spread(2)))
    with_a_volume(fake, "x@lvm")
    fake.cinder.services = services
    assert [each.volume_fault for each in reader_of(fake).snapshot().servers] == [fault, None]


def test_a_volume_that_has_left_a_dead_backend_is_free_again(serve):
    fake = serve(cloud(*spread(1)))
    fake.cinder.services = [volume_service("x@old", "down")]
    reader, faults = reader_of(fake), []
    for backend in ("x@old", "x@new"):
        with_a_volume(fake, backend)
        faults.append(bool(reader.snapshot().servers[0].volume_fault))
    assert faults == [True, False]


def test_cinders_api_going_down_holds_only_the_servers_with_volumes(serve):
    fake = serve(cloud(*spread(1), server("a2", "a", volume_backed=True)))
    (reader := reader_of(fake)).snapshot()
    fake.outages = [Outage("GET /volume")]
    plain, backed = reader.snapshot(["a"]).servers
    assert (plain.volume_fault, "Cinder answered 503" in backed.volume_fault) == (None, True)


def test_only_the_root_volumes_image_counts(serve):
    fake = serve(cloud(*spread(1)))
    fake.nova.overrides["a1"] = {
        "image": "",
        "config_drive": "True",
        "OS-EXT-SRV-ATTR:root_device_name": "/dev/vda",
        "os-extended-volumes:volumes_attached": [{"id": "vdb"}, {"id": "vda"}],
    }
    for id_, trait in (("vda", "CUSTOM_ROOT"), ("vdb", "CUSTOM_DATA")):
        fake.cinder.volumes[id_] = {
            "id": id_,
            "attachments": [{"server_id": "a1", "device": f"/dev/{id_}"}],
            "volume_image_metadata": {f"trait:{trait}": "required"},
        }
    (found,) = reader_of(fake).snapshot().servers
    assert (found.required_traits, found.volume_backed, found.config_drive) == (
        ("CUSTOM_ROOT",),
        True,
        True,
    )
