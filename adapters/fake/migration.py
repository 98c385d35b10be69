"""The life of a live migration in the fake cloud, from the scheduler's answer to its end."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from adapters.cloud import LIVE, CopyProgress
from adapters.fake.dependencies import COMPUTE, LIBVIRT, NETWORK

if TYPE_CHECKING:
    from adapters.fake.cloud import FakeCloud

_TO_GIVE_UP_ON_CINDER_SECONDS = 70
_SLOW_COPY_SECONDS = 3600  # for half of a stuck server's memory
_DIRTY_SHARE = 0.2  # of a busy server's memory
_REFUSALS: dict[str | None, str] = {"precheck": "Migration pre-check error: an injected fault"}


@dataclass
class Record:
    id: int
    server: str
    source: str
    target: str
    status: str = "accepted"
    claimed: bool = False
    fault: str | None = None
    reason: str | None = None
    resume: str = "ACTIVE"
    kind: str = LIVE
    began: float = 0  # when the copy began


class LiveMigrations:
    def __init__(self, cloud: "FakeCloud") -> None:
        self._cloud = cloud
        self._queues: dict[str, list[Record]] = defaultdict(list)
        self._unfinished: list[Record] = []  # completed, but the destination has not said so

    def schedule(self, record: Record) -> None:
        cloud = self._cloud
        server = cloud.servers.get(record.server)
        if not server:
            return
        cloud.records[server.id].append(record)
        source, target = cloud.hosts[record.source], cloud.hosts[record.target]
        if (
            source is target
            or not cloud.is_up(source.name)
            or not cloud.accepts(server, target.name)
            or target.hypervisor_type != source.hypervisor_type
            or target.hypervisor_version < source.hypervisor_version
            or not set(target.cpu_features) >= set(source.cpu_features)
            or record.fault == "precheck"
            or any(self._is_dead(h.name, s) for h in (source, target) for s in (COMPUTE, LIBVIRT))
            or cloud.dependencies.dead_agent(target.name)
        ):
            record.status = "error"
            record.reason = _REFUSALS.get(record.fault, "No valid host was found.")
            cloud.change_server(server.id, status=record.resume, task=None)
            return
        cloud.claim(record)
        record.status = "queued"
        self._queues[source.name].append(record)
        self._run_next(source.name)

    def finish(self, record: Record) -> None:
        """The copy has ended."""
        cloud = self._cloud
        if record.status != "running" or record.fault in ("stuck", "busy"):
            return
        lost = [
            host
            for host in (record.source, record.target)
            if not (cloud.is_up(host) or self._is_dead(host, COMPUTE))
        ]
        if self._is_dead(record.source, COMPUTE):  # libvirt goes on, and nobody tells Nova
            if not (record.fault or lost):
                cloud.runs_elsewhere[record.server] = record.target
        elif record.fault == "rollback" or lost or self._is_dead(record.target, LIBVIRT):
            self.roll_back(record, "failed")
        elif record.fault:
            if record.fault != "error":
                self._arrive(record)
            self._give_up(record, "ERROR")
        else:
            cloud.leave_source(record)
            self.end(record, "completed")
            if self._is_dead(record.target, COMPUTE):
                cloud.runs_elsewhere[record.server] = record.target
                self._unfinished.append(record)
            else:
                self._arrive(record)

    def progress(self, record: Record) -> CopyProgress:
        cloud, server = self._cloud, self._cloud.servers[record.server]
        silent_since = cloud.killed.get((record.source, COMPUTE), cloud.now)
        total, seconds = server.memory_mb * 2**20, max(0, silent_since - record.began)
        passes = seconds / max(cloud.migrate_seconds(server), 0.001)
        if record.fault == "stuck":
            passes = seconds / (seconds + _SLOW_COPY_SECONDS)
        left = 1 - passes if passes < 1 else _DIRTY_SHARE * (1 - passes * 7 % 1 / 2)
        is_shared = (
            record.source in cloud.disks.pool_of or cloud.hosts[record.source].shared_storage
        )
        disk = 0 if is_shared else server.disk_gb * 2**30
        return CopyProgress(total, int(total * left), int(total * passes), disk)

    def abort(self, record: Record) -> None:
        """libvirt does not tell an aborted copy from one that failed."""
        if not self._is_dead(record.source, COMPUTE):
            self.roll_back(record, "failed" if record.status == "running" else "cancelled")

    def lose_libvirt(self, host: str) -> None:
        for record in [r for queue in self._queues.values() for r in queue[:1]]:
            if record.status != "running" or self._is_dead(record.source, COMPUTE):
                continue
            if record.source == host:
                self._give_up(record, "ERROR")
            elif record.target == host:
                self.roll_back(record, "failed")

    def restart_compute(self, host: str) -> None:
        """nova-compute does not resume its migrations, but it answers the calls that waited."""
        for record in self._queues[host][::-1]:
            self._give_up(record, record.resume)
        for record in [r for r in self._unfinished if r.target == host]:
            self._unfinished.remove(record)
            if record.server in self._cloud.servers:
                self._arrive(record)

    def roll_back(self, record: Record, status: str) -> None:
        self._cloud.undo_claim(record)
        self.end(record, status)

    def end(self, record: Record, status: str) -> None:
        record.status = status
        self._queues[record.source].remove(record)
        self._run_next(record.source)

    def _arrive(self, record: Record) -> None:
        cloud = self._cloud
        cloud.relocate(record.server, record.target)
        cloud.change_server(record.server, status=record.resume, task=None)
        cloud.runs_elsewhere.pop(record.server, None)
        cloud.ports_down.discard(record.server)
        if self._is_dead(record.target, NETWORK):
            cloud.ports_down.add(record.server)

    def _give_up(self, record: Record, status: str) -> None:
        """Nothing is undone: the allocations stay on both hosts."""
        self._cloud.change_server(record.server, status=status, task=None)
        self.end(record, "error")

    def _is_dead(self, host: str, service: str) -> bool:
        return (host, service) in self._cloud.killed

    def _run_next(self, source: str) -> None:
        """A source copies one server at a time."""
        for record in self._queues[source][:1]:
            if record.status != "queued":
                continue
            cloud = self._cloud
            if cloud.dependencies.attach_elsewhere(record.server):
                record.status, record.began = "running", cloud.now
                seconds = cloud.migrate_seconds(cloud.servers[record.server])
                cloud.after(seconds, partial(self.finish, record))
            else:
                record.status = "preparing"
                cloud.after(_TO_GIVE_UP_ON_CINDER_SECONDS, partial(self._fail_to_attach, record))

    def _fail_to_attach(self, record: Record) -> None:
        if record.status == "preparing":
            record.reason = "ClientException"  # all that Nova says
            self.roll_back(record, "failed")
