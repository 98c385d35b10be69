"""One suite for the fake cloud, also over HTTP, and the lab with Ceph, Cinder, OVN and cells."""

import pytest

from adapters.errors import HostNotFound
from adapters.openstack.agents import OVN_GATEWAY
from tests.lab.common import eventually
from tests.support.production import GATEWAY, LAST, A, B, C, FakeProductionStage
from tests.support.stages import ABORTED, ending, over_http, reaches


@pytest.fixture(params=["model", "http", pytest.param("lab", marks=pytest.mark.production)])
def stage(request):
    if request.param == "lab":
        yield request.getfixturevalue("production")
    elif request.param == "model":
        yield FakeProductionStage()
    else:
        with over_http(FakeProductionStage()) as fake:
            yield fake


def test_a_snapshot_shows_other_services_volumes_and_one_thin_pool_on_each_host(stage):
    on_rbd, on_a_volume = stage.boot_guest(A, disk_gb=40), stage.boot_guest(B, from_volume=True)
    cloud = stage.reader.snapshot()
    assert {host.name: host.services for host in cloud.hosts if host.services} == {
        GATEWAY: (OVN_GATEWAY,),
        LAST: (OVN_GATEWAY, "cinder-volume"),
    }
    assert {(h.disk_gb, h.disk_available_gb, h.shared_storage) for h in cloud.hosts} == {
        (100, 94, None)
    }
    assert {s.id: (s.disk_gb, s.volume_backed, s.volume_fault) for s in cloud.servers} == {
        on_rbd: (40, False, None),
        on_a_volume: (0, True, None),
    }


def test_a_migration_to_another_cell_is_refused_at_once_and_leaves_no_record(stage):
    server = stage.boot_guest(A)
    with pytest.raises(HostNotFound):
        stage.writer.migrate(server, LAST)
    stage.act(server, "os-stop")
    with pytest.raises(HostNotFound):
        stage.writer.migrate_cold(server, LAST)
    assert stage.reader.migrations(server) == []


def test_nova_migrates_from_rbd_to_local_disks_and_only_a_volume_survives_that(stage):
    stage.use_local_disks(C)
    guests = stage.boot_guest(A), stage.boot_guest(A, from_volume=True)
    for server in guests:
        stage.writer.migrate(server, C)
        assert ending(stage, server) == ("completed", "ACTIVE", C)
    assert list(map(stage.hard_reboot, guests)) == ["ERROR", "ACTIVE"]


def test_a_busy_guest_is_sent_again_and_again_and_its_disk_on_rbd_is_not(stage):
    stage.writer.migrate(server := stage.boot_busy_guest(A), B)
    record = stage.await_copy(server)

    def sent_more_than_it_has():
        copy = stage.reader.copy_progress(server, record.id)
        return copy and copy.memory_sent > copy.memory_total and copy

    copy = eventually(sent_more_than_it_has)
    assert (0 < copy.memory_remaining < copy.memory_total, copy.disk_total) == (True, 0)
    stage.writer.abort(server, record.id)
    assert ending(stage, server) in ABORTED


def test_dead_services_show_only_after_a_while_and_nova_names_neither(stage):
    """Both at once, since each takes a minute."""
    backed, plain = stage.boot_guest(A, from_volume=True), stage.boot_guest(A)
    stage.kill(C, stage.network_agent)
    stage.kill(LAST, "cinder-volume")
    request = stage.writer.migrate(backed, B)
    eventually(lambda: stage.reader.dead_agents([B, C]).keys() == {C}, 240)
    reaches(stage, backed, {"failed"})  # while Nova rolls back, it is `error` for a moment
    assert ending(stage, backed) == ("failed", "ACTIVE", A)
    assert stage.reader.failure_reason(backed, request) == "ClientException"
    assert stage.reserved_attachments(backed) == 1
    assert {s.id: s.volume_fault for s in stage.reader.snapshot([A]).servers} == {
        backed: f"cinder-volume on {LAST}@rbd is down",
        plain: None,
    }
    request = stage.writer.migrate(plain, C)
    assert ending(stage, plain) == ("error", "ACTIVE", A)
    assert "No valid host" in eventually(lambda: stage.reader.failure_reason(plain, request))
