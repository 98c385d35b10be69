"""The light, frequent check: wake hosts when the reserve runs short, and power idle ones off."""

import threading
from collections.abc import Callable, Collection

import structlog

from adapters.cloud import Service
from adapters.errors import CloudError
from adapters.snapshot import Host, Resources
from moacs_operator.execution.hosts import DisabledHosts
from moacs_operator.execution.waiting import Waiter
from moacs_operator.execution.writer import BEING_DRAINED, GuardedWriter
from moacs_operator.policy.holds import Kind
from moacs_operator.policy.reserve import Reserve
from moacs_operator.policy.rules import Rules

log = structlog.get_logger()

_RELEARN_SECONDS = 3600


class ReserveCheck:
    """Sizes and neighborhoods come from the last full reading; states and free room are fresh."""

    def __init__(self, hands: GuardedWriter, on_wake: Callable[[], None] = lambda: None) -> None:
        self.hands = hands
        self.sleepers = DisabledHosts(hands, on_wake)
        self.short = 0  # neighborhoods whose sleeping hosts could not restore the reserve
        self._reserves: list[Reserve] = []
        self._learned_at = self._checked_at = -float("inf")
        self._mutex = threading.RLock()
        self._is_retired = False

    def learn(self, rules: Rules) -> None:
        self._reserves = [Reserve(rules, pool) for pool in rules.neighborhoods.pools]
        self._learned_at = self.hands.clock.now()

    def check(self) -> None:
        hands = self.hands
        with self._mutex:
            self._checked_at = hands.clock.now()
            if self._is_retired:
                return
            if self._checked_at > self._learned_at + _RELEARN_SECONDS:
                self._relearn()
            services = hands.reader.services()
            ours = {name for r in self._reserves for name in r.hosts if name in services}
            self.sleepers.follow(services, ours)
            if not self.sleepers.states and not self.sleepers.faults:
                self.short = 0
                return
            self._keep_reserves()
            self.sleepers.power_off_the_due(ours)

    def check_if_due(self) -> None:
        """For long work to call often. A failure here must not end that work."""
        if self.hands.clock.now() >= self._checked_at + self.hands.config.reserve.check_seconds:
            try:
                self.check()
            except CloudError as error:
                log.warning("The reserve could not be checked", error=str(error))

    def check_and_wait(self) -> list[str]:
        """For a single run, which has no later check to finish a wake. Returns those woken."""
        before = self.hands.reader.services()
        self.check()
        tried: set[str] = set()
        while waking := set(filter(self.sleepers.is_on_its_way, self.sleepers.states)) - tried:
            self.wake(waking, "the reserve ran short")
            tried |= waking
            self.check()
        after = self.hands.reader.services()
        enabled = (host for host, service in after.items() if service.enabled)
        ours = {host for host, service in before.items() if service.disabled_by_us}
        return [host for host in enabled if host in ours and not self.sleepers.state_of(host)]

    def hand_over(self, successor: "ReserveCheck | None") -> None:
        """After a reload. A cycle that still has this reserve_check finishes its moves, and no more."""
        self._is_retired = True
        if successor:
            successor._mutex = self._mutex
            successor.sleepers.states = self.sleepers.states
            successor.sleepers.holds = self.sleepers.holds

    def can_spare(self, host: str) -> bool:
        """Does the reserve hold without this host, as things are now? Just after a wake, no."""
        reserve = next(reserve for reserve in self._reserves if host in reserve.hosts)
        if not reserve.is_on:
            return True
        reader, sleepers = self.hands.reader, self.sleepers
        with self._mutex:
            sleepers.recall()
            for name in reserve.hosts:
                if sleepers.holds.get(Kind.WOKEN, name) or sleepers.is_on_its_way(name):
                    return False
            free = self._free(reserve, reader.services(), reader.free_capacity())
        free.pop(host, None)
        return reserve.holds(free, to_sleep=False)

    def wake(self, hosts: Collection[str], why: str) -> None:
        """Wake these hosts, and wait until each is enabled or given up on."""
        wanted = set(hosts)

        def step() -> bool:
            with self._mutex:
                services = self.hands.reader.services()
                self.sleepers.follow(services, hosts)
                for host in sorted(wanted):
                    if self.sleepers.state_of(host) != "stopping":
                        wanted.remove(host)
                        if host in self.sleepers.states:
                            self.sleepers.wake(host, services[host], why)
                busy = wanted or any(map(self.sleepers.is_on_its_way, hosts))
            return not busy or not self.hands.control.beat()

        Waiter(self.hands, self.check_if_due if self._reserves else lambda: None).until(step)

    def _relearn(self) -> None:
        """Waking needs far less of the cloud than a full reading does, so old sizes will do."""
        try:
            self.learn(Rules(self.hands.reader.snapshot(), self.hands.config))
        except CloudError as error:
            if not self._reserves:
                raise
            self._learned_at = self.hands.clock.now()
            log.warning("The reserve goes by an old reading", error=str(error))

    def _keep_reserves(self) -> None:
        reader = self.hands.reader
        services, capacity = reader.services(), reader.free_capacity()
        self.short = 0
        for reserve in self._reserves:
            given_up: set[str] = set()
            while hosts := reserve.to_wake(
                self._free(reserve, services, capacity), self._wakeable(reserve, services, given_up)
            ):
                for host in hosts:
                    self.sleepers.wake(host, services[host], "the reserve ran short")
                given_up.update(hosts)  # whatever came of it, each is tried once a check
                services = reader.services()
            failed = {hold.subject for hold in self.sleepers.faults}
            if reserve.hosts.keys() & {*self.sleepers.states, *failed}:
                free = self._free(reserve, services, capacity)
                ready = {h: left for h, left in free.items() if not self.sleepers.is_on_its_way(h)}
                short = reserve.shortfall(ready, to_sleep=False)
                if max(short.values()) > 0:
                    self.short += 1
                else:
                    self.sleepers.disable_the_unproven(reserve.hosts)

    def _free(
        self, reserve: Reserve, services: dict[str, Service], capacity: dict[str, Resources]
    ) -> dict[str, Resources]:
        """Hosts that are booting count, or every check would wake another."""
        return {
            name: capacity.get(name, {})
            for name in reserve.hosts.keys() & services.keys()
            if (services[name].enabled and services[name].up and not self.sleepers.is_unfit(name))
            or self.sleepers.state_of(name) == "waking"
        }

    def _wakeable(
        self, reserve: Reserve, services: dict[str, Service], skip: Collection[str]
    ) -> list[Host]:
        """Those that are still on come first, and those whose power failed latest come last."""
        sleepers = self.sleepers

        def is_wakeable(name: str, service: Service) -> bool:
            return (
                sleepers.state_of(name) in ("asleep", "off")
                and name not in skip
                and not sleepers.is_unfit(name)
                and service.disabled_by_us
                and service.disabled_reason != BEING_DRAINED
                and not service.forced_down
                and bool(service.up or self.hands.power)
            )

        def order(host: Host) -> tuple[float, bool, int]:
            fault = sleepers.holds.get(Kind.POWER_FAULT, host.name)
            is_off = sleepers.state_of(host.name) == "off"
            return (fault and fault.until) or 0, is_off, -host.memory_mb

        hosts = [
            h for n, h in reserve.hosts.items() if n in services and is_wakeable(n, services[n])
        ]
        return sorted(hosts, key=order)
