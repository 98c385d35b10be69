"""The life of a cold migration or a resize in the fake cloud, up to its confirmation."""

from functools import partial
from typing import TYPE_CHECKING

from adapters.errors import Refused
from adapters.fake.dependencies import COMPUTE
from adapters.fake.migration import Record

if TYPE_CHECKING:
    from adapters.fake.cloud import FakeCloud

_STUCK_SECONDS = 3000
_TO_GIVE_UP_ON_CINDER_SECONDS = 309


class Resizes:
    def __init__(self, cloud: "FakeCloud") -> None:
        self._cloud = cloud

    def schedule(self, record: Record) -> None:
        cloud = self._cloud
        if not (server := cloud.servers.get(record.server)):
            return
        cloud.records[server.id].append(record)
        if not cloud.accepts(server, record.target) or record.fault == "precheck":
            record.status, record.reason = "error", "No valid host was found."
            cloud.change_server(server.id, status=record.resume, task=None)
            return
        cloud.claim(record)
        record.status = "migrating"
        seconds = cloud.migrate_seconds(server)
        if not cloud.dependencies.attach_elsewhere(server.id):
            record.fault, seconds = "error", _TO_GIVE_UP_ON_CINDER_SECONDS
        cloud.after(seconds, partial(self._finish, record))

    def confirm(self, server: str) -> None:
        cloud, record = self._cloud, self._waiting(server, "confirmResize")
        if not cloud.is_up(record.source):
            raise Refused("Service is unavailable at this time.")
        record.status = "confirming"
        cloud.after(0.1, partial(self._confirmed, record))

    def revert(self, server: str) -> None:
        cloud, record = self._cloud, self._waiting(server, "revertResize")
        cloud.relocate(server, record.source)
        cloud.undo_claim(record)
        record.status = "reverted"

    def _finish(self, record: Record) -> None:
        cloud = self._cloud
        if record.status != "migrating":
            return
        if any((host, COMPUTE) in cloud.killed for host in (record.source, record.target)):
            cloud.after(30, partial(self._finish, record))
        elif record.fault == "stuck":  # nothing can abort it
            record.fault = None
            cloud.after(_STUCK_SECONDS, partial(self._finish, record))
        elif record.fault not in (None, "busy"):
            cloud.undo_claim(record)
            record.status = "error"
            if record.fault != "rollback":
                cloud.change_server(record.server, status="ERROR")
        else:
            cloud.relocate(record.server, record.target)
            cloud.change_server(record.server, status="VERIFY_RESIZE", task=None)
            record.status = "finished"

    def _confirmed(self, record: Record) -> None:
        cloud = self._cloud
        if record.status != "confirming":
            return
        if (record.source, COMPUTE) in cloud.killed:
            cloud.after(30, partial(self._confirmed, record))
            return
        cloud.leave_source(record)
        cloud.change_server(record.server, status=record.resume)
        record.status = "confirmed"

    def _waiting(self, server: str, action: str) -> Record:
        for record in self._cloud.records.get(server, ()):
            if record.status == "finished":
                return record
        raise Refused(f"Cannot '{action}' instance {server}: it has not been resized.")
