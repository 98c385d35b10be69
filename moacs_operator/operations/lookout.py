"""A recent view of the cloud, so that the API and the web page answer with no call to Nova."""

import math
from dataclasses import dataclass

from msgspec.structs import replace

from adapters.cloud import Flavor, Service
from adapters.snapshot import Host, Snapshot
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.event_kinds import Topic
from moacs_operator.operations.hosts import HostRow, list_hosts
from moacs_operator.policy.capacity.fits import find_flavor
from moacs_operator.policy.capacity.usage import Capacity, capacity_of
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

_OVERLAP_SECONDS = 120  # Nova's clock may differ from the local clock
_MOST_HOSTS_TO_ASK = 16  # at each look
_FULL_READ_SECONDS = 600, 3600  # the least and the most time between two
_FULL_READ_SHARE = 0.01  # of the time, within those limits


@dataclass(frozen=True)
class Sight:
    at: float
    cloud: CloudView
    state: CloudState
    hosts: dict[str, HostRow]
    flavors: list[Flavor]
    capacity: Capacity
    read_seconds: float  # that a full read of the cloud takes

    def capacity_for(self, flavor: str) -> Capacity:
        return capacity_of(self.state.rules, [find_flavor(flavor, self.flavors)])


class Lookout:
    """One thread calls `look` often. Any thread may read `sight`."""

    def __init__(self, context: ReadContext) -> None:
        self._context, self._clock, self._events = context, context.clock, context.events
        self.sight: Sight | None = None
        self._snapshot: Snapshot | None = None
        self._flavors: list[Flavor] = []
        self._cursor = 0
        self._read_at = self._asked_at = self._due_at = -math.inf
        self._read_seconds = 0.0
        self._stale: dict[str, None] = {}  # the hosts to read again, the most urgent first

    def look(self) -> None:
        """It asks the cloud once in `[reserve] check_seconds`, and after each event of moacs."""
        context, now = self._context, self._clock.monotonic()
        cursor = self._events.cursor()
        if not (is_due := now >= self._due_at) and not self._has_news():
            return
        self._cursor = cursor
        if is_due:
            self._due_at = now + context.config.reserve.check_seconds
        at, shortest, longest = self._clock.now(), *_FULL_READ_SECONDS
        between = min(max(self._read_seconds / _FULL_READ_SHARE, shortest), longest)
        if self._snapshot and now < self._read_at + between:
            self._snapshot = self._caught_up(self._snapshot, is_thorough=is_due)
        else:
            self._snapshot, self._flavors = context.reader.snapshot(), context.reader.flavors()
            self._read_at, self._read_seconds = now, self._clock.monotonic() - now
            self._stale = {}
        self._asked_at = now
        cloud = context.foresee(context.view_of(context.with_watts(self._snapshot)))
        recorded = {host: record.state for host, record in context.journal.hosts().items()}
        rows = {row.name: row for row in list_hosts(cloud, recorded).hosts}
        state = CloudState(Rules(cloud))
        capacity = capacity_of(state.rules, self._flavors)
        self.sight = Sight(at, cloud, state, rows, self._flavors, capacity, self._read_seconds)

    def _has_news(self) -> bool:
        events, cursor = self._events.after(self._cursor)
        if any(event.kind.topic != Topic.PROGRESS for event in events):
            return True
        self._cursor = cursor
        return False

    def _caught_up(self, old: Snapshot, *, is_thorough: bool) -> Snapshot:
        """Read the services, and a few of the hosts whose servers have changed."""
        reader, known = self._context.reader, {server.id: server for server in old.servers}
        since = self._clock.now() - (self._clock.monotonic() - self._asked_at) - _OVERLAP_SECONDS
        moved, touched = dict[str | None, None](), dict[str | None, None]()
        for id_, host in reader.changes(since).hosts.items():
            before = known[id_].host if id_ in known else None
            if before != host or (id_ in known and known[id_].task):
                moved |= {before: None, host: None}
            elif is_thorough:  # it may have been stopped or locked
                touched[host] = None
        if is_thorough:  # Nova frees the source of a migration a little later
            touched |= {h.name: None for h in old.hosts if h.leaked and (moved or touched)}
        names = [name for name in moved | self._stale | touched if name]
        asked = names[:_MOST_HOSTS_TO_ASK]
        fresh = reader.snapshot(asked) if asked else Snapshot(hosts=(), servers=())
        services, self._stale = reader.services(), dict.fromkeys(names[_MOST_HOSTS_TO_ASK:])
        hosts = {host.name: host for host in (*old.hosts, *fresh.hosts)}
        read = {host.name for host in fresh.hosts}
        servers = {id_: server for id_, server in known.items() if server.host not in read}
        return replace(
            old,
            hosts=tuple(_with_service(host, services.get(name)) for name, host in hosts.items()),
            servers=tuple((servers | {server.id: server for server in fresh.servers}).values()),
        )


def _with_service(host: Host, service: Service | None) -> Host:
    if not service:
        return replace(host, up=False)  # its cell does not answer, or it was removed
    return replace(
        host,
        enabled=service.enabled,
        disabled_reason=service.disabled_reason,
        up=service.up,
        forced_down=service.forced_down,
    )
