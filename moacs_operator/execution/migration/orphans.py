"""Allocations that moacs's migrations orphan in Placement. Each keeps its host from being emptied.

Nova can orphan an allocation when a server is deleted during its migration. moacs never deletes an
allocation, because only Nova's database can prove that it is orphaned. Instead, moacs raises an
alarm that lasts until the allocation is gone.
"""

import structlog

from adapters.snapshot import Snapshot
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.store import Intent
from moacs_operator.policy.cloud.holds import Hold, Kind

log = structlog.get_logger()

_TO_CLEAN_UP_SECONDS = 120  # for Nova


def suspects(intent: Intent, now: float) -> list[Hold]:
    """For a migration whose server was deleted or broken."""
    hosts = intent.source, intent.destination
    return [Hold(Kind.MAY_LEAK, host, f"{now:.0f}", other=intent.server) for host in hosts]


def follow(context: ReadContext, snapshot: Snapshot) -> None:
    """Call with a full snapshot, while moacs runs no migration."""
    journal, now = context.journal, context.clock.now()
    holds = journal.holds(Kind.MAY_LEAK, Kind.LEAKED, Kind.HOST_QUARANTINE)
    leaked = {host.name: host.leaked for host in snapshot.hosts}
    for hold in (hold for hold in holds.all if hold.subject in leaked):
        host = hold.subject
        if hold.kind == Kind.LEAKED and hold.other not in leaked[host]:
            journal.release([hold])
        # A quarantine is an alarm already, and asks for the same audit.
        if hold.kind != Kind.MAY_LEAK or holds.get(Kind.HOST_QUARANTINE, host):
            continue
        if abs(now - float(hold.reason)) >= _TO_CLEAN_UP_SECONDS:
            living = {server.id for server in snapshot.servers} - {hold.other}
            journal.hold(*(_alarm(host, hold.other, c) for c in leaked[host].keys() - living))
            journal.release([hold])


def _alarm(host: str, server: str, consumer: str) -> Hold:
    why = (
        f"A migration of server {server} did not end normally, and Placement still has an "
        f"allocation on {host} for {consumer}. The host cannot be emptied or powered off. Run "
        "`nova-manage placement audit --verbose`, and then again with `--delete`"
    )
    log.error("Placement has an orphaned allocation", host=host, why=why)
    return Hold(Kind.LEAKED, host, why, other=consumer)
