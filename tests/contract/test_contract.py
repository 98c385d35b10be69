"""One suite for the fake cloud, the same over HTTP, Nova 34, and Nova Zed on real libvirt."""

import time

import pytest

from adapters.cloud import COLD, RESIZE, Whereabouts
from adapters.errors import Refused
from adapters.snapshot import DRAINING
from tests.lab.common import eventually
from tests.support.stages import ABORTED, FakeStage, ending, over_http, reaches, real_nova

A, B, C = "cmp001", "cmp002", "cmp003"
FAKES = ["model", "http"]
NOVA = pytest.param("nova", marks=pytest.mark.real)
LIBVIRT = pytest.param("hypervisors", marks=pytest.mark.hypervisors)
# A driver's fault can be injected only where it is simulated, and a service killed only where
# it is a process of its own.
injected = pytest.mark.parametrize("stage", [*FAKES, NOVA], indirect=True)
killed = pytest.mark.parametrize("stage", [*FAKES, LIBVIRT], indirect=True)


@pytest.fixture(scope="module")
def nova(tmp_path_factory):
    with real_nova(tmp_path_factory.mktemp("lab"), 3) as stage:
        yield stage


@pytest.fixture(params=[*FAKES, NOVA, LIBVIRT])
def stage(request):
    fake = FakeStage(3)
    if request.param == "nova":
        yield (real := request.getfixturevalue("nova"))
        real.clear()
    elif request.param == "hypervisors":
        yield request.getfixturevalue("hypervisors")
    elif request.param == "model":
        yield fake
    else:
        with over_http(fake):
            yield fake


def migrated(stage, server, host):
    stage.writer.migrate(server, host)
    return ending(stage, server)


def vcpus_held(stage):
    return [64 - stage.reader.free_capacity()[host]["VCPU"] for host in (A, B)]


def test_a_snapshot_shows_capacity_servers_and_groups(stage):
    server = stage.boot(B, 2, 256, group=stage.group("anti-affinity"))
    stage.act(server, "lock")
    cloud = stage.reader.snapshot()
    assert [(h.name, h.enabled, h.up, h.leaked) for h in cloud.hosts[:3]] == [
        (name, True, True, {}) for name in (A, B, C)
    ]
    assert cloud.hosts[0].capacity()["VCPU"] == 64
    (found,) = cloud.servers
    assert (found.id, found.host, found.locked, found.unmodelled) == (server, B, True, ())
    assert found.allocation() == {"VCPU": 2, "MEMORY_MB": 256, "DISK_GB": 1}
    assert [(g.policy, g.members) for g in cloud.server_groups] == [("anti-affinity", (server,))]
    assert (stage.reader.snapshot([A]).servers, stage.reader.snapshot([B]).servers) == (
        (),
        (found,),
    )


@injected
def test_placement_lists_only_hosts_with_memory_left_and_can_be_asked_for_a_few(stage):
    assert stage.reader.free_capacity([B]) == {B: stage.reader.free_capacity()[B]}
    stage.boot(B, 1, stage.reader.free_capacity()[B]["MEMORY_MB"])
    assert B not in stage.reader.free_capacity()
    assert stage.reader.free_capacity([B])[B].items() >= {"VCPU": 63, "MEMORY_MB": 0}.items()


def test_a_migration_moves_the_server_and_its_allocation(stage):
    server = stage.boot(A, 2)
    assert migrated(stage, server, B) == ("completed", "ACTIVE", B)
    eventually(lambda: vcpus_held(stage) == [0, 2])
    assert stage.reader.allocated_on(server) == {B}
    eventually(lambda: all(stage.reader.ports(server).values()))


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


def refused(stage, server):
    """Nova's reason. A refusal names no destination, and leaves nothing there."""
    request = stage.writer.migrate(server, B)
    assert ending(stage, server) == ("error", "ACTIVE", A)
    assert stage.reader.migrations(server)[0].destination is None
    eventually(lambda: stage.reader.allocated_on(server) == {A})
    return eventually(lambda: stage.reader.failure_reason(server, request))


@pytest.mark.parametrize("obstacle", ["full", "disabled", "anti-affinity", "affinity"])
def test_a_refusal_comes_later_and_leaves_the_server_on_its_source(stage, obstacle):
    group = stage.group(obstacle) if obstacle.endswith("affinity") else None
    server = stage.boot(A, 1, 256, group)
    other_mb = stage.reader.free_capacity()[B]["MEMORY_MB"] - 128 if obstacle == "full" else 128
    stage.boot(A if obstacle == "affinity" else B, 1, other_mb, group)
    if obstacle == "disabled":
        stage.writer.disable(B, "repair")
    assert "No valid host" in refused(stage, server)


@injected
def test_a_failed_pre_check_is_a_refusal(stage):
    assert "pre-check error" in refused(stage, stage.boot(A, fault="precheck"))


@injected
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
    eventually(lambda: ending(stage, server) == end)
    eventually(lambda: vcpus_held(stage) == held)


@pytest.mark.parametrize(
    ("call", "ends"),
    [("abort", ABORTED), ("force_complete", [("completed", "ACTIVE", B)])],
)
def test_a_running_migration_holds_both_hosts_until_it_is_ended(stage, call, ends):
    stage.writer.migrate(server := stage.boot(A, fault="stuck"), B)
    record = stage.await_copy(server)
    assert (record.destination, vcpus_held(stage)) == (B, [1, 1])
    assert list(stage.reader.snapshot([B]).hosts[0].leaked) == [server]
    with pytest.raises(Refused):
        stage.writer.migrate(server, C)
    getattr(stage.writer, call)(server, record.id)
    stage.hurry(server)
    assert ending(stage, server) in ends


def test_a_source_queues_its_second_migration_which_can_be_aborted(stage):
    first, second = stage.boot(A, fault="stuck"), stage.boot(A)
    stage.writer.migrate(first, B)
    running = stage.await_copy(first)
    stage.writer.migrate(second, B)
    stage.writer.abort(second, reaches(stage, second, {"queued"}).id)
    assert ending(stage, second) == ("cancelled", "ACTIVE", A)
    stage.writer.disable(B, "in flight")
    stage.writer.force_complete(first, running.id)
    stage.hurry(first)
    assert ending(stage, first) == ("completed", "ACTIVE", B)


def moved_cold(stage):
    stage.act(server := stage.boot(A), "os-stop")
    stage.writer.migrate_cold(server, B)
    record = reaches(stage, server, {"finished"})
    eventually(lambda: stage.reader.whereabouts(server) == Whereabouts(B, "VERIFY_RESIZE", None))
    assert (record.kind, record.destination) == (COLD, B)
    return server


@pytest.mark.parametrize(
    ("end", "record", "held"), [("confirm", "confirmed", [0, 1]), ("revert", "reverted", [1, 0])]
)
def test_a_cold_migration_holds_both_hosts_until_it_is_confirmed_or_reverted(
    stage, end, record, held
):
    server = moved_cold(stage)
    assert (vcpus_held(stage), stage.reader.allocated_on(server)) == ([1, 1], {B})
    with pytest.raises(Refused):
        stage.writer.migrate_cold(server, C)
    getattr(stage.writer if end == "confirm" else stage, end)(server)
    eventually(lambda: ending(stage, server) == (record, "SHUTOFF", B if held[1] else A))
    eventually(lambda: vcpus_held(stage) == held)
    with pytest.raises(Refused):
        stage.writer.confirm(server)


def test_a_cold_migration_that_is_refused_leaves_the_server_stopped_on_its_source(stage):
    stage.act(server := stage.boot(A), "os-stop")
    stage.writer.disable(B, "repair")
    stage.writer.migrate_cold(server, B)
    eventually(lambda: ending(stage, server) == ("error", "SHUTOFF", A))
    assert (stage.reader.migrations(server)[0].destination, vcpus_held(stage)) == (None, [1, 0])


@injected
def test_a_cold_copy_that_fails_leaves_the_server_in_error_on_its_source(stage):
    stage.act(server := stage.boot(A, fault="error"), "os-stop")
    stage.writer.migrate_cold(server, B)
    eventually(lambda: ending(stage, server) == ("error", "ERROR", A))
    eventually(lambda: vcpus_held(stage) == [1, 0])


@injected
def test_a_tenants_resize_has_a_record_of_another_type(stage):
    stage.resize(server := stage.boot(A))
    assert reaches(stage, server, {"finished"}).kind == RESIZE


def test_a_server_that_is_deleted_before_the_confirmation_leaves_nothing(stage):
    stage.delete(moved_cold(stage))
    eventually(lambda: vcpus_held(stage) == [0, 0])


@injected
def test_a_numa_guest_needs_its_room_on_one_node(stage):
    """Each host has two nodes of 32 GiB."""
    for _ in range(2):
        stage.boot(B, 1, 20 * 1024, numa=True)
    large, small = stage.boot(A, 1, 16 * 1024, numa=True), stage.boot(A, 1, 8 * 1024, numa=True)
    seen = stage.reader.snapshot([A])
    assert (seen.hosts[0].numa_nodes, [s.numa_nodes for s in seen.servers]) == (2, [1, 1])
    assert "No valid host" in refused(stage, large)
    assert migrated(stage, small, B) == ("completed", "ACTIVE", B)


@injected
def test_a_server_that_is_deleted_in_flight_can_leave_an_allocation_only_on_its_source(stage):
    """Nova frees it if the source still rolls the migration back. The fake cloud never does."""
    stage.writer.migrate(server := stage.boot(A, fault="stuck"), B)
    stage.await_copy(server)
    stage.delete(server)
    eventually(lambda: vcpus_held(stage) in ([1, 0], [0, 0]))
    assert stage.reader.allocated_on(server) == set()


def test_only_a_host_with_no_service_is_removed(stage):
    assert stage.reader.removed_hosts([A, "gone"]) == {"gone"}


def test_a_deleted_server_has_no_whereabouts_and_no_records(stage):
    migrated(stage, server := stage.boot(A), B)
    stage.delete(server)
    assert (stage.reader.whereabouts(server), stage.reader.migrations(server)) == (None, [])
    with pytest.raises(Refused):
        stage.writer.migrate(server, A)


def test_the_past_has_each_server_with_its_size_its_host_and_its_times(stage):
    began = time.time()
    kept, gone = stage.boot(A, 2, 128), stage.boot(B, 1, 64)
    stage.delete(gone)
    found = {life.server.id: life for life in stage.reader.past(began - 1).lifetimes}
    sizes = [
        (found[s].server.host, found[s].server.vcpus, found[s].server.memory_mb)
        for s in (kept, gone)
    ]
    assert (sizes, found[kept].ended) == ([(A, 2, 128), (B, 1, 64)], None)
    assert began - 2 <= found[gone].started <= found[gone].ended <= time.time() + 1
    assert stage.reader.past(time.time() + 60).lifetimes == ()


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
    marks = [(host.marks, host.aggregates) for host in stage.reader.snapshot().hosts[:3]]
    assert marks == [((), ()), ((DRAINING,), ()), ((), ())]


def copying(stage):
    stage.writer.migrate(server := stage.boot(A, fault="stuck"), B)
    stage.await_copy(server)
    return server


@killed
def test_a_destination_that_loses_libvirt_fails_the_copy_and_is_disabled_by_nova(stage):
    server = copying(stage)
    stage.kill(B, "libvirtd")
    assert ending(stage, server) == ("failed", "ACTIVE", A)
    assert stage.reader.allocated_on(server) == {A}
    assert eventually(lambda: stage.reader.services()[B].disabled_reason).startswith("AUTO: ")
    stage.start(B, "libvirtd")
    eventually(lambda: stage.reader.services()[B].enabled)


@killed
def test_a_source_that_loses_libvirt_leaves_its_running_guest_in_error(stage):
    server = copying(stage)
    stage.kill(A, "libvirtd")
    eventually(lambda: ending(stage, server) == ("error", "ERROR", A))
    stage.start(A, "libvirtd")
    assert (stage.runs_on(server), vcpus_held(stage)) == ([A], [1, 1])


@killed
@pytest.mark.parametrize("guest_on", [A, B])
def test_a_source_whose_nova_compute_restarts_shows_the_server_wherever_it_runs(stage, guest_on):
    server = copying(stage)
    stage.kill(A, "nova-compute")
    if guest_on == B:
        stage.let_copy_end(server)
        eventually(lambda: stage.runs_on(server) == [B])
    stage.start(A, "nova-compute")
    assert ending(stage, server) == ("error", "ACTIVE", A)
    assert stage.reader.migrations(server)[0].destination == B
    assert (stage.runs_on(server), stage.reader.allocated_on(server)) == ([guest_on], {B})


@killed
def test_a_server_stays_migrating_until_its_destinations_nova_compute_is_back(stage):
    server = copying(stage)
    stage.kill(B, "nova-compute")
    stage.let_copy_end(server)
    reaches(stage, server, {"completed"})
    found = stage.reader.whereabouts(server)
    assert (found.status, found.host, stage.runs_on(server)) == ("MIGRATING", A, [B])
    stage.start(B, "nova-compute")
    assert ending(stage, server) == ("completed", "ACTIVE", B)


@killed
def test_a_port_stays_down_on_a_destination_whose_neutron_agent_has_just_died(stage):
    server = stage.boot(A)
    assert list(stage.reader.ports(server).values()) == [True]
    stage.kill(B, "neutron-agent")
    assert migrated(stage, server, B) == ("completed", "ACTIVE", B)
    assert list(stage.reader.ports(server).values()) == [False]
    stage.start(B, "neutron-agent")
    eventually(lambda: all(stage.reader.ports(server).values()))


@killed
def test_only_a_missing_report_shows_that_a_disabled_host_has_lost_libvirt(stage):
    for host in (A, B):
        stage.writer.disable(host, "moacs: idle")
    stage.kill(A, "libvirtd")
    for host in (A, B):
        assert stage.writer.ask_for_report(host)
        stage.writer.enable(host)
    for _ in range(2):  # by the second, A has had its turn too
        eventually(lambda: stage.reader.has_reported(B))
        stage.writer.disable(B, "moacs: idle")
        stage.writer.ask_for_report(B)
        stage.writer.enable(B)
    service = stage.reader.service(A)
    assert (service.enabled, service.up, stage.reader.has_reported(A)) == (True, True, False)
    stage.start(A, "libvirtd")
    eventually(lambda: stage.reader.has_reported(A) and stage.reader.has_reported(B))


def test_a_flavor_is_read_as_the_allocation_that_its_server_gets(stage):
    stage.boot(A, 2, 192)
    (server,) = stage.reader.snapshot().servers
    flavors = (flavor.server for flavor in stage.reader.flavors() if flavor.server.vcpus == 2)
    assert server.allocation() in [flavor.allocation() for flavor in flavors]
