"""The life of a live migration in the fake cloud, from the scheduler's answer to its end."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from adapters.fake.cloud import FakeCloud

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


class LiveMigrations:
    def __init__(self, cloud: "FakeCloud") -> None:
        self._cloud = cloud
        self._queues: dict[str, list[Record]] = defaultdict(list)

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
        ):
            record.status = "error"
            record.reason = _REFUSALS.get(record.fault, "No valid host was found.")
            cloud.change_server(server.id, status=record.resume, task=None)
            return
        cloud.release(source.name, server.id)
        cloud.allocate(source.name, f"migration-{record.id}", server.allocation())
        cloud.allocate(target.name, server.id, server.allocation())
        record.status, record.claimed = "queued", True
        self._queues[source.name].append(record)
        self._run_next(source.name)

    def finish(self, record: Record) -> None:
        cloud = self._cloud
        if record.status != "running" or record.fault == "stuck":
            return
        if record.fault == "rollback" or not (
            cloud.is_up(record.source) and cloud.is_up(record.target)
        ):
            self.roll_back(record, "failed")
            return
        if record.fault != "error":
            del cloud.residents[record.source][record.server]
            cloud.residents[record.target][record.server] = None
            cloud.change_server(record.server, host=record.target)
        if record.fault:  # the allocations stay on both hosts
            cloud.change_server(record.server, status="ERROR", task=None)
            self.end(record, "error")
        else:
            cloud.release(record.source, f"migration-{record.id}")
            cloud.change_server(record.server, status=record.resume, task=None)
            self.end(record, "completed")

    def roll_back(self, record: Record, status: str) -> None:
        cloud = self._cloud
        cloud.release(record.target, record.server)
        cloud.release(record.source, f"migration-{record.id}")
        cloud.allocate(record.source, record.server, cloud.servers[record.server].allocation())
        cloud.change_server(record.server, status=record.resume, task=None)
        self.end(record, status)

    def end(self, record: Record, status: str) -> None:
        record.status = status
        self._queues[record.source].remove(record)
        self._run_next(record.source)

    def _run_next(self, source: str) -> None:
        """A source copies one server at a time."""
        for record in self._queues[source][:1]:
            if record.status == "queued":
                record.status = "running"
                seconds = self._cloud.migrate_seconds(self._cloud.servers[record.server])
                self._cloud.after(seconds, partial(self.finish, record))
