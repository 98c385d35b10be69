"""A recent view of the cloud, so that the API and the web page answer with no call to Nova."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace

from adapters.cloud import Flavor
from adapters.errors import CloudError
from adapters.snapshot import Snapshot
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.reserve.tracker import OVERLAP_SECONDS
from moacs_operator.journal.event_kinds import Topic
from moacs_operator.operations.hosts import HostRow, list_hosts
from moacs_operator.policy.capacity.fits import find_flavor
from moacs_operator.policy.capacity.usage import Capacity, capacity_of
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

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
        return capacity_of(self.state.rules, [find_flavor(flavor, self.flavors)], self.capacity)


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
        self._stale: list[str] = []  # the hosts that are still to be read again
        self._changed: Mapping[str, str | None] = {}  # the servers that Nova last listed as changed
        self._listed: set[str] = set()  # the compute services at the last look

    def look(self) -> None:
        """It asks the cloud once in `[reserve] check_seconds`, and after each event of moacs."""
        context, now = self._context, self._clock.monotonic()
        if not (is_due := now >= self._due_at) and not self._has_news():
            return
        self._cursor = self._events.cursor()
        if is_due:
            self._due_at = now + context.config.reserve.check_seconds
        at, shortest, longest = self._clock.now(), *_FULL_READ_SECONDS
        between = min(max(self._read_seconds / _FULL_READ_SHARE, shortest), longest)
        if self._snapshot and now < self._read_at + between:
            self._snapshot = self._caught_up(self._snapshot, is_thorough=is_due)
        else:
            self._read_at = now  # after a failure, the next looks catch up with the old snapshot
            self._snapshot = context.reader.snapshot()
            self._read_seconds = self._clock.monotonic() - now
            self._stale, self._listed = [], {host.name for host in self._snapshot.hosts}
            with suppress(CloudError):  # the earlier flavors will do
                self._flavors = context.reader.flavors()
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
        """Read the services, and a few of the hosts that are new or whose servers have changed."""
        reader = self._context.reader
        services, changed = reader.services(), self._changed_hosts(old)
        if is_thorough and self._changed:  # Nova frees the source of a migration a little later
            changed += [host.name for host in old.hosts if host.leaked]
        new, self._listed = sorted(services.keys() - self._listed), set(services)
        names = list(dict.fromkeys([*self._stale, *changed, *new]))
        self._stale, asked = names, names[:_MOST_HOSTS_TO_ASK]
        fresh = reader.snapshot(asked) if asked else Snapshot(hosts=(), servers=())
        self._stale, read = names[len(asked) :], {host.name: host for host in fresh.hosts}
        kept = {h.name: services[h.name].applied_to(h) for h in old.hosts if h.name in services}
        servers = {s.id: s for s in old.servers if s.host in kept and s.host not in read}
        return replace(
            old,
            hosts=tuple((kept | read).values()),
            servers=tuple((servers | {server.id: server for server in fresh.servers}).values()),
        )

    def _changed_hosts(self, old: Snapshot) -> list[str]:
        """Nova lists a server for two minutes after its change, such as a stop or a lock.

        So its host is read when it joins the list and when it leaves, and not at each look between.
        """
        since = self._clock.now() - (self._clock.monotonic() - self._asked_at) - OVERLAP_SECONDS
        earlier, self._changed = self._changed, self._context.reader.changes(since).hosts
        known = {server.id: server for server in old.servers}
        hosts = [host for id_, host in earlier.items() if id_ not in self._changed]
        for id_, host in self._changed.items():
            before = known.get(id_)
            if id_ not in earlier or (before and before.host) != host or (before and before.task):
                hosts += [before.host if before else None, host]
        return [host for host in hosts if host]
