"""The reserve check: enable hosts when the reserve is too small, and power off idle hosts."""

from contextlib import suppress

import structlog

from adapters.errors import CloudError
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.lifecycle import HostLifecycle
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.reserve import first_wake
from moacs_operator.execution.reserve.refused_boots import RefusedBoots
from moacs_operator.execution.reserve.tracker import ReserveNow, ReserveTracker
from moacs_operator.execution.states import HostState
from moacs_operator.policy.cloud.holds import ALARMS
from moacs_operator.policy.reserve.reserve import Reserve

log = structlog.get_logger()

_HOSTS_READ_IN_MOMENTS = 50
SHORT = "the reserve was too small"


class ReserveCheck:
    def __init__(
        self,
        context: ReadContext,
        hosts: HostLifecycle,
        records: HostRecords,
        tracker: ReserveTracker,
    ) -> None:
        self._context, self._hosts, self._records, self._tracker = context, hosts, records, tracker
        self._refused_boots = RefusedBoots(context, hosts, records)
        self.short = 0  # neighborhoods that still need a host that moacs disabled
        self._checked_at = -float("inf")

    def check(self) -> None:
        """Raises the CloudError of a host that could not be enabled, once the rest is done."""
        hosts, records, tracker = self._hosts, self._records, self._tracker
        with hosts.exclusively():
            self._checked_at, hosts.error = self._context.clock.monotonic(), None
            if hosts.is_retired:
                return
            self._context.journal.follow_clock()
            self._learn()
            before, ours = records.states(), tracker.hosts_in_scope()
            services = hosts.follow(ours)
            if not records.names() and not records.faults:
                self.short = 0
                return
            tracker.catch_up()
            refused = tracker.take_refused()
            unchanged = services if records.states() == before else None
            now = tracker.now(records.holds, unchanged, may_reuse=True)
            known = records.states()
            self._refused_boots.answer(refused, now)
            if records.states() != known:
                now.services = self._context.reader.services()
            self.short = sum(not self._refill(reserve, now) for reserve in now.reserves)
            self.short = max(self._wake_the_unread(now), self.short)
            hosts.power_off_the_due(now.services, ours & now.services.keys(), now.may_power_off)
            hosts.ask_the_off(now.services)
            if hosts.error and self.short:
                raise hosts.error

    def wake_before_reading(self, *, has_failed: bool = False) -> None:
        """Enable one host before the first snapshot. A small cloud waits for its snapshot.

        That snapshot takes only moments, and it allows a better choice.
        """
        hosts, records, context = self._hosts, self._records, self._context
        with hosts.exclusively():
            if self._tracker.has_learned:
                return
            services = context.reader.services()
            if not has_failed and len(services) < _HOSTS_READ_IN_MOMENTS:
                return
            records.recall()
            if not (ours := first_wake.candidates(context, services, records.names())):
                return
            hosts.follow(ours)
            faulty = {hold.subject for hold in records.holds.all if hold.kind in ALARMS}
            services = context.reader.services()
            ours = [h for h in ours if h not in faulty and hosts.can_wake_now(h)]
            ours = [h for h in ours if h in services and services[h].disabled_by_us]
            if hosts.on_their_way():
                return
            if host := first_wake.largest_if_full(context, services, ours):
                hosts.wake(host, services[host], SHORT)

    def _learn(self) -> None:
        with suppress(CloudError):  # the snapshot may still work
            self.wake_before_reading()
        try:
            self._tracker.learn_if_old()
        except CloudError:
            with suppress(CloudError):
                self.wake_before_reading(has_failed=True)
            raise

    def check_if_due(self, *, is_needed: bool = True) -> bool:
        """For long work to call often. A failure here must not end that work. True if it ran.

        A simulation knows when a check is not needed. That check then only counts as done.
        """
        context, now = self._context, self._context.clock.monotonic()
        if now < self._checked_at + context.config.reserve.check_seconds:
            return False
        self._checked_at = now
        try:
            if is_needed:
                self.check()
        except CloudError as error:
            log.warning("The reserve could not be checked", error=str(error))
        return True

    def _wake_the_unread(self, now: ReserveNow) -> int:
        """The neighborhood of an unreadable host is unknown, so any reserve may enable it."""
        if not (unread := now.unread(self._records.names())):
            return 0
        coming = self._hosts.on_their_way()
        short = sum(not each.is_whole(now.room(each, coming)) for each in now.reserves)
        for host in unread if short else ():
            if not now.services[host].forced_down:
                self._hosts.wake(host, now.services[host], SHORT)
        return short

    def _refill(self, reserve: Reserve, now: ReserveNow) -> bool:
        """Enable hosts as needed. False while the reserve still needs a host that is disabled."""
        hosts, records = self._hosts, self._records
        held = {
            *records.names(),
            *(fault.subject for fault in records.faults),
        } & reserve.hosts.keys()
        if not held:
            return True
        changing = {host for host in held if records.state(host) != HostState.OFF}
        off = (held - changing) | {host for host in changing if records.state(host).may_be_off}
        unusable = {host for host in changing if not hosts.can_wake_now(host)}
        while True:
            # Hosts that are booting count here, or every check would power on another host.
            coming = set(filter(hosts.is_on_its_way, changing | unusable))
            room = now.room(reserve, coming)
            if reserve.is_whole(room):
                break
            # A host that is being emptied is ready at once, and the plan ends if any is enabled.
            emptying = sorted((records.being_emptied() & held) - unusable)
            left = [h for h in now.wakeable(reserve, off) if h not in unusable | coming]
            if not (chosen := reserve.to_wake(room, [*emptying, *left])):
                break
            chosen = emptying or chosen
            for host in chosen:
                hosts.wake(host, now.services[host], SHORT, is_routine=True)
            unusable.update(chosen)  # each host is tried only once per check
            now.services = self._context.reader.services()
        if reserve.to_wake(room, held - room.free.keys()):
            return False
        # Demand is meant to use up the learned part while hosts boot, so that is no shortage.
        ready = room.without(coming)
        if coming and reserve.least().to_wake(ready, held - ready.free.keys()):
            return False
        hosts.disable_the_unproven(held)
        return True
