"""The light, frequent check: wake hosts when the reserve runs short, and power idle ones off."""

import threading
from collections.abc import Callable, Collection
from contextlib import suppress

import structlog

from adapters.cloud import Service
from adapters.errors import CloudError
from moacs_operator.execution.hosts.lifecycle import HostLifecycle
from moacs_operator.execution.reserve import first_wake
from moacs_operator.execution.reserve.refused_boots import RefusedBoots
from moacs_operator.execution.reserve.tracker import ReserveNow, ReserveTracker
from moacs_operator.execution.states import HostState
from moacs_operator.execution.waiting import Waiter
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.policy.cloud.holds import ALARMS, Kind
from moacs_operator.policy.reserve.reserve import Reserve
from moacs_operator.policy.reserve.room import Room

log = structlog.get_logger()

_SECONDS_FOR_A_SLOW_BMC = 30
_SECONDS_TO_SHUT_DOWN = 180
_HOSTS_READ_IN_MOMENTS = 50
_SHORT = "the reserve ran short"


class ReserveCheck:
    def __init__(
        self, writer: GuardedWriter, on_wake: Callable[[str], object] = lambda _: None
    ) -> None:
        self.writer, self._context = writer, writer.context
        self.watch, self.hosts = ReserveTracker(writer.context), HostLifecycle(writer, on_wake)
        self._refused_boots = RefusedBoots(self.hosts, writer.context.journal)
        self.short = 0  # neighborhoods that still lack a host that we disabled
        self._checked_at = -float("inf")
        self.mutex = threading.RLock()
        self._is_retired = False

    def check(self) -> None:
        """Raises the CloudError of a host that could not be enabled, once the rest is done."""
        hosts, records = self.hosts, self.hosts.records
        with self.mutex:
            self._checked_at, hosts.error = self._context.clock.monotonic(), None
            if self._is_retired:
                return
            self._context.journal.follow_clock()
            self._learn()
            before, services = records.states(), self._context.reader.services()
            ours = self.follow(services)
            if not records.all and not records.faults:
                self.short = 0
                return
            self.watch.catch_up()
            refused = self.watch.take_refused()
            unchanged = services if records.states() == before else None
            now = self.watch.now(records.holds, unchanged, may_reuse=True)
            self._refused_boots.answer(refused, self.watch.reserves, now)
            now.services = self._context.reader.services() if refused else now.services
            self.short = sum(not self._refill(reserve, now) for reserve in self.watch.reserves)
            self.short = max(self._wake_the_unread(now), self.short)
            hosts.power_off_the_due(now.services, ours & now.services.keys(), now.may_power_off)
            hosts.power.ask_the_off(now.services)
            if hosts.error and self.short:
                raise hosts.error

    def wake_before_reading(self, *, has_failed: bool = False) -> None:
        """One host at a time. A small cloud is read in moments, and then the choice is better."""
        hosts, context = self.hosts, self._context
        with self.mutex:
            if self.watch.has_learned:
                return
            services = context.reader.services()
            if not has_failed and len(services) < _HOSTS_READ_IN_MOMENTS:
                return
            hosts.records.recall()
            if not (ours := first_wake.candidates(context, services, hosts.records.all)):
                return
            hosts.follow(services, ours)
            faulty = {hold.subject for hold in hosts.records.holds.all if hold.kind in ALARMS}
            services = context.reader.services()
            ours = [h for h in ours if h not in faulty and hosts.can_wake_now(h)]
            ours = [h for h in ours if h in services and services[h].disabled_by_us]
            if any(map(hosts.is_on_its_way, hosts.records.all)):
                return
            if host := first_wake.largest_if_full(context, services, ours):
                hosts.wake(host, services[host], _SHORT)

    def _learn(self) -> None:
        with suppress(CloudError):  # the reading may work all the same
            self.wake_before_reading()
        try:
            self.watch.learn_if_old()
        except CloudError:
            with suppress(CloudError):
                self.wake_before_reading(has_failed=True)
            raise

    def follow(self, services: dict[str, Service] | None = None) -> set[str]:
        """Notice what others have done to our hosts. Returns the hosts that are in scope."""
        with self.mutex:
            ours = {name for reserve in self.watch.reserves for name in reserve.hosts}
            if not self._is_retired:
                self.hosts.follow(services or self._context.reader.services(), ours)
            return ours

    def check_if_due(self) -> None:
        """For long work to call often. A failure here must not end that work."""
        context = self._context
        if context.clock.monotonic() >= self._checked_at + context.config.reserve.check_seconds:
            try:
                self.check()
            except CloudError as error:
                log.warning("The reserve could not be checked", error=str(error))

    def check_and_wait(self) -> None:
        """For a single run, which has no later check to finish a wake or to try another host."""
        self.check()
        clock = self._context.clock
        until = clock.monotonic() + _SECONDS_FOR_A_SLOW_BMC
        while (
            self.hosts.power.unanswered
            and clock.monotonic() < until
            and self._context.control.keep_going()
        ):
            clock.sleep(1)
            self.check()
        self._see_power_offs_end()
        tried: set[str] = set()
        while waking := set(filter(self.hosts.is_on_its_way, self.hosts.records.all)) - tried:
            self.wake(waking, _SHORT, wait_for=waking)
            tried |= waking
            self.check()

    def _see_power_offs_end(self) -> None:
        """Or the hours off would count only from the next run, and a wrong machine stay off."""
        records, context = self.hosts.records, self._context
        until = context.clock.monotonic() + _SECONDS_TO_SHUT_DOWN

        def step() -> bool:
            if HostState.POWERING_OFF not in records.states().values() or records.new_faults:
                return True
            self.follow()
            return context.clock.monotonic() > until or bool(context.control.stop_reason)

        Waiter(self.writer, self.check_if_due).until(step)

    def wake(
        self,
        names: Collection[str],
        why: str,
        *,
        wait_for: Collection[str],
        stop: Callable[[], bool] = bool,
    ) -> None:
        """Returns once each of `wait_for` is in use or given up on, or `stop` says so."""
        hosts, wanted, waiting = self.hosts, set(names), set(wait_for)
        clock, config = self._context.clock, self._context.config
        # Enough to shut down and boot. A cell or BMC that is down can keep a host in its state.
        longest = 2 * config.power.timeout_minutes * 60 + config.reserve.confirm_seconds + 60
        until = clock.monotonic() + longest

        def step() -> bool:
            nonlocal until
            with self.mutex:
                services = self._context.reader.services()
                hosts.follow(services, names)
                for host in sorted(wanted):
                    if hosts.can_wake_now(host):
                        wanted.remove(host)
                        if host in services and services[host].disabled_by_us:
                            hosts.wake(host, services[host], why)
                # Not waited for again, though a check may try it again.
                if ended := {h for h in waiting - wanted if not hosts.is_on_its_way(h)}:
                    waiting.difference_update(ended)
                    until = clock.monotonic() + longest
            is_over = not waiting or clock.monotonic() > until
            return is_over or bool(self._context.control.stop_reason) or stop()

        Waiter(self.writer, self.check_if_due if self.watch.reserves else lambda: None).until(step)

    def hand_over(self, successor: "ReserveCheck | None") -> None:
        """After a reload. A cycle that still has this check finishes its moves, and no more."""
        self._is_retired = True
        if successor:
            successor.mutex = self.mutex
            successor.hosts.records.all = self.hosts.records.all
            successor.hosts.records.holds = self.hosts.records.holds

    def states(self) -> dict[str, HostState]:
        records, hosts = self.hosts.records, (h for r in self.watch.reserves for h in r.hosts)
        with self.mutex:
            drained = {h.subject: HostState.DRAINED for h in records.holds.of_kind(Kind.DRAINED)}
            return {host: records.state(host) for host in (*hosts, *records.all)} | drained

    def room_now(self, reserve: Reserve, *, read_again: bool) -> Room:
        """Without the hosts that are still waking."""
        records = self.hosts.records
        with self.mutex:
            records.recall()
            room = (self.watch.now if read_again else self.watch.as_last_read)(records.holds).room(
                reserve
            )
            return room.without(set(filter(self.hosts.is_on_its_way, records.all)))

    def _wake_the_unread(self, now: ReserveNow) -> int:
        """Nothing tells whose reserve such a host is, so any that is short wakes it."""
        if not (unread := now.unread(self.hosts.records.all)):
            return 0
        coming = set(filter(self.hosts.is_on_its_way, self.hosts.records.all))
        short = sum(not each.is_whole(now.room(each, coming)) for each in self.watch.reserves)
        for host in unread if short else ():
            if not now.services[host].forced_down:
                self.hosts.wake(host, now.services[host], _SHORT)
        return short

    def _refill(self, reserve: Reserve, now: ReserveNow) -> bool:
        """Wake what it takes. False while the reserve lacks one of our hosts."""
        hosts, records = self.hosts, self.hosts.records
        held = {*records.all, *(fault.subject for fault in records.faults)} & reserve.hosts.keys()
        if not held:
            return True
        changing = {host for host in held if records.state(host) != HostState.OFF}
        off = (held - changing) | {host for host in changing if records.state(host).may_be_off}
        unusable = {host for host in changing if not hosts.can_wake_now(host)}
        while True:
            # Hosts that are booting count here, or every check would wake another.
            coming = set(filter(hosts.is_on_its_way, changing | unusable))
            room = now.room(reserve, coming)
            if reserve.is_whole(room):
                break
            left = [h for h in now.wakeable(reserve, off) if h not in unusable | coming]
            if not (chosen := reserve.to_wake(room, left)):
                break
            for host in chosen:
                hosts.wake(host, now.services[host], _SHORT)
            unusable.update(chosen)  # whatever came of it, each is tried once a check
            now.services = self._context.reader.services()
        ready = room.without(coming)
        if reserve.to_wake(ready, held - ready.free.keys()):
            return False
        hosts.disable_the_unproven(held)
        return True
