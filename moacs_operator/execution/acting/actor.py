"""All that an operation needs to change the cloud. A dry run has only the ReadContext."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, fields

from adapters.cloud import Service, Writer
from adapters.power import Power
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.lifecycle import HostLifecycle
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.reserve.check import ReserveCheck
from moacs_operator.execution.reserve.tracker import ReserveTracker
from moacs_operator.execution.states import HostState
from moacs_operator.execution.waiting import Waiter
from moacs_operator.execution.watts import Meter, WattMeter
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.policy.reserve.reserve import Reserve
from moacs_operator.policy.reserve.room import Room


@dataclass(frozen=True, kw_only=True)
class Actor(ReadContext):
    """A cycle and a reserve check share it from two threads. Each part has its own lock."""

    writer: GuardedWriter
    hosts: HostLifecycle
    records: HostRecords
    tracker: ReserveTracker
    reserve_check: ReserveCheck
    waiter: Waiter  # it keeps checking the reserve while an operation waits
    watts: WattMeter

    def follow_hosts(self) -> dict[str, Service]:
        """Notice what has happened to the hosts that moacs disabled."""
        return self.hosts.follow(self.tracker.hosts_in_scope())

    def host_states(self) -> dict[str, HostState]:
        return self.hosts.states(self.tracker.hosts_in_scope())

    def ready_room(self, reserve: Reserve, *, read_again: bool, also: Collection[str] = ()) -> Room:
        """The free capacity of the hosts that can take servers now, and of the hosts in `also`."""
        holds = self.hosts.recall()
        now = self.tracker.now(holds) if read_again else self.tracker.as_last_read(holds)
        return now.room(reserve, also).without(self.hosts.on_their_way())


def new_actor(
    context: ReadContext,
    cloud: Writer,
    power: Power | None,
    has_lock: Callable[[], bool],
    meter: Meter | None = None,
) -> Actor:
    writer, tracker = GuardedWriter(context, cloud, power, has_lock), ReserveTracker(context)
    records = HostRecords(context, writer)
    hosts = HostLifecycle(context, writer, records)
    reserve_check = ReserveCheck(context, hosts, records, tracker)
    return Actor(
        **{field.name: getattr(context, field.name) for field in fields(ReadContext)},
        writer=writer,
        hosts=hosts,
        records=records,
        tracker=tracker,
        reserve_check=reserve_check,
        waiter=Waiter(context, writer, reserve_check.check_if_due),
        watts=WattMeter(context, meter),
    )
