"""One suite for the fake cloud, the fake cloud over HTTP, and real Nova."""

import pytest

from adapters.cloud import ENDED
from adapters.errors import Refused
from adapters.fake.server import FakeServer
from adapters.openstack.reader import OpenStackReader
from adapters.openstack.writer import OpenStackWriter
from adapters.snapshot import DRAINING
from tests.lab.common import eventually
from tests.support.stages import FakeStage, real_nova

A, B, C = "cmp001", "cmp002", "cmp003"


@pytest.fixture(scope="module")
def nova(tmp_path_factory):
    with real_nova(tmp_path_factory.mktemp("lab"), 3) as stage:
        yield stage


@pytest.fixture(params=["model", "http", pytest.param("nova", marks=pytest.mark.real)])
def stage(request):
    fake = FakeStage(3)
    if request.param == "nova":
        yield (real := request.getfixturevalue("nova"))
        real.clear()
    elif request.param == "model":
        yield fake
    else:
        with FakeServer(fake.cloud) as server:
            fake.reader, fake.writer = OpenStackReader(server.api()), OpenStackWriter(server.api())
            yield fake


def reaches(stage, server, states):
    return eventually(lambda: [m for m in stage.reader.migrations(server) if m.status in states])[0]


def ending(stage, server):
    """The record's status, and the server's status and host."""
    record = reaches(stage, server, ENDED)
    eventually(lambda: not stage.reader.whereabouts(server).task)
    found = stage.reader.whereabouts(server)
    return record.status, found.status, found.host


def migrated(stage, server, host):
    stage.writer.migrate(server, host)
    return ending(stage, server)


def vcpus_held(stage):
    return [64 - stage.reader.free_capacity()[host]["VCPU"] for host in (A, B)]


def test_a_snapshot_shows_capacity_servers_and_groups(stage):
    server = stage.boot(B, 2, 4096, group=stage.group("anti-affinity"))
    stage.act(server, "lock")
    cloud = stage.reader.snapshot()
    assert [(h.name, h.enabled, h.up, h.leaked) for h in cloud.hosts] == [
        (name, True, True, {}) for name in (A, B, C)
    ]
    assert cloud.hosts[0].capacity()["VCPU"] == 64
    (found,) = cloud.servers
    assert (found.id, found.host, found.locked, found.unmodelled) == (server, B, True, ())
    assert found.allocation() == {"VCPU": 2, "MEMORY_MB": 4096, "DISK_GB": 1}
    assert [(g.policy, g.members) for g in cloud.server_groups] == [("anti-affinity", (server,))]
    assert (stage.reader.snapshot([A]).servers, stage.reader.snapshot([B]).servers) == (
        (),
        (found,),
    )


def test_a_migration_moves_the_server_and_its_allocation(stage):
    assert migrated(stage, stage.boot(A, 2), B) == ("completed", "ACTIVE", B)
    eventually(lambda: vcpus_held(stage) == [0, 2])


@pytest.mark.parametrize(("action", "status"), [("pause", "PAUSED"), ("lock", "ACTIVE")])
def test_a_paused_or_locked_server_moves(stage, action, status):
    stage.act(server := stage.boot(A), action)
    assert migrated(stage, server, B) == ("completed", status, B)


def test_a_stopped_server_is_refused_at_once_and_has_no_diagnostics(stage):
    server = stage.boot(A)
    assert stage.reader.cpu_seconds(server) >= 0
    stage.act(server, "os-stop")
    with pytest.raises(Refused):
        stage.writer.migrate(server, B)
    assert (stage.reader.migrations(server), stage.reader.cpu_seconds(server)) == ([], None)


@pytest.mark.parametrize("obstacle", ["full", "disabled", "anti-affinity", "affinity", "precheck"])
def test_a_refusal_comes_later_and_leaves_the_server_on_its_source(stage, obstacle):
    group = stage.group(obstacle) if obstacle.endswith("affinity") else None
    server = stage.boot(A, 1, 8192, group, fault="precheck" if obstacle == "precheck" else None)
    stage.boot(A if obstacle == "affinity" else B, 1, 60_000 if obstacle == "full" else 512, group)
    if obstacle == "disabled":
        stage.writer.disable(B, "repair")
    request = stage.writer.migrate(server, B)
    assert ending(stage, server) == ("error", "ACTIVE", A)
    said = "pre-check error" if obstacle == "precheck" else "No valid host"
    assert said in eventually(lambda: stage.reader.failure_reason(server, request))


@pytest.mark.parametrize(
    ("fault", "end", "held"),
    [
        ("rollback", ("failed", "ACTIVE", A), [1, 0]),
        ("error", ("error", "ERROR", A), [1, 1]),
        ("post", ("error", "ERROR", B), [1, 1]),
    ],
)
def test_each_failure_leaves_its_own_traces(stage, fault, end, held):
    stage.writer.migrate(server := stage.boot(A, fault=fault), B)
    eventually(lambda: ending(stage, server) == end, 20)
    eventually(lambda: vcpus_held(stage) == held, 20)


@pytest.mark.parametrize(
    ("call", "end"),
    [("abort", ("cancelled", "ACTIVE", A)), ("force_complete", ("completed", "ACTIVE", B))],
)
def test_a_running_migration_holds_both_hosts_until_it_is_ended(stage, call, end):
    stage.writer.migrate(server := stage.boot(A, fault="stuck"), B)
    record = reaches(stage, server, {"running"})
    assert (record.destination, vcpus_held(stage)) == (B, [1, 1])
    assert list(stage.reader.snapshot([B]).hosts[0].leaked) == [server]
    with pytest.raises(Refused):
        stage.writer.migrate(server, C)
    getattr(stage.writer, call)(server, record.id)
    assert ending(stage, server) == end


def test_a_source_queues_its_second_migration_which_can_be_aborted(stage):
    first, second = stage.boot(A, fault="stuck"), stage.boot(A)
    stage.writer.migrate(first, B)
    running = reaches(stage, first, {"running"})
    stage.writer.migrate(second, B)
    stage.writer.abort(second, reaches(stage, second, {"queued"}).id)
    assert ending(stage, second) == ("cancelled", "ACTIVE", A)
    stage.writer.disable(B, "in flight")
    stage.writer.force_complete(first, running.id)
    assert ending(stage, first) == ("completed", "ACTIVE", B)


def test_a_deleted_server_has_no_whereabouts_and_no_records(stage):
    migrated(stage, server := stage.boot(A), B)
    stage.delete(server)
    assert (stage.reader.whereabouts(server), stage.reader.migrations(server)) == (None, [])
    with pytest.raises(Refused):
        stage.writer.migrate(server, A)


def test_disabling_overwrites_the_reason_and_enabling_clears_it(stage):
    stage.writer.disable(A, "repair")
    assert not stage.reader.services()[A].disabled_by_us
    stage.writer.disable(A, "moacs: idle")
    assert stage.reader.services()[A].disabled_by_us
    stage.writer.enable(A)
    service = stage.reader.services()[A]
    assert (service.enabled, service.disabled_reason, service.up) == (True, None, True)


def test_marks_come_and_go_without_changing_a_hosts_aggregates(stage):
    for host in (A, A, B):
        stage.writer.mark(host, DRAINING)
    stage.writer.unmark(A, DRAINING)
    marks = [(host.marks, host.aggregates) for host in stage.reader.snapshot().hosts]
    assert marks == [((), ()), ((DRAINING,), ()), ((), ())]
