"""The hosts that we disabled: asleep, stopping, off, waking, confirming, and in use again.

The cloud says which hosts are ours. The journal adds only since when, and what for.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial

import structlog

from adapters.cloud import Service
from adapters.errors import CloudError, Refused, Unavailable
from adapters.power import Power
from moacs_operator.execution.writer import ASLEEP, GuardedWriter
from moacs_operator.journal.store import Sleep, Sleeper
from moacs_operator.policy.holds import Hold, Holds, Kind

log = structlog.get_logger()

_SECONDS_FOR_POWERING_OFF = 10  # in one check, so that slow BMCs cannot hold up waking
_UNFIT = (Kind.HOST_QUARANTINE, Kind.NETWORK_FAULT, Kind.HYPERVISOR_FAULT)
_FAULTS = (Kind.POWER_FAULT, Kind.HYPERVISOR_FAULT)


class DisabledHosts:
    def __init__(self, hands: GuardedWriter, on_wake: Callable[[], None]) -> None:
        self._hands, self._on_wake = hands, on_wake
        self.states: dict[str, Sleeper] = {}
        self.holds = Holds()
        self._met: set[Hold] = set()  # the faults that this process has found itself

    def state_of(self, host: str) -> Sleep | None:
        return self.states[host].state if host in self.states else None

    def is_on_its_way(self, host: str) -> bool:
        state = self.state_of(host)
        return state == "waking" or (state == "confirming" and not self.is_unfit(host))

    @property
    def faults(self) -> list[Hold]:
        return [hold for hold in self.holds.all if hold.kind in _FAULTS]

    @property
    def new_faults(self) -> list[Hold]:
        return [hold for hold in self.faults if hold in self._met]

    def is_unfit(self, host: str) -> bool:
        """New servers cannot rely on it, whatever Nova says of it."""
        return any(self.holds.get(kind, host) for kind in _UNFIT)

    def recall(self) -> bool:
        """False if the journal does not work. Then we go by what we remember."""
        journal = self._hands.journal

        def read() -> None:
            self.states = journal.sleepers()
            self.holds = journal.holds(*_UNFIT, *_FAULTS, Kind.WOKEN)

        if journal.backlog.read(read):
            return True
        now = self._hands.clock.now()
        self.holds = Holds(hold for hold in self.holds.all if (hold.until or now) >= now)
        return False

    def follow(self, services: dict[str, Service], hosts: Collection[str]) -> None:
        """Bring the journal in line with the cloud, and see what came of earlier power calls."""
        self.recall()
        for host in sorted({*hosts, *self.states}):
            service, state = services.get(host), self.state_of(host)
            if service and service.enabled and state == "confirming":
                with self._noting_failure(host):
                    self._confirm(host)
            elif service and service.enabled and state not in (None, "asleep"):
                with self._noting_failure(host):
                    self._follow_enabled(host, service)
            elif not service or not service.disabled_by_us:
                if state:
                    self._set(host, None)
            elif state in (None, "confirming"):
                self._set(host, "asleep")
            elif state in ("stopping", "waking"):
                with self._noting_failure(host):
                    self._follow_power(host, service)
                self._give_up_if_late(host)
        for hold in self.faults:
            with self._noting_failure(hold.subject):
                if self._is_over(hold, services.get(hold.subject)):
                    self._release(hold)

    def wake(self, host: str, service: Service, why: str) -> None:
        hands = self._hands
        if self.is_on_its_way(host):
            return
        log.info("Waking", host=host, why=why)
        with self._noting_failure(host):
            never_off = self.state_of(host) == "asleep" and service.up
            # A host that was forced down may be fenced, and must not be switched on.
            if not hands.power or service.forced_down or (never_off and self._seems_on(host)):
                self._enable(host, why, has_booted=False)
                return
            self._rest_after_wake(host, why)
            self._set(host, "waking", service.heartbeat)
            self._follow_power(host, service)

    def disable_the_unproven(self, hosts: Collection[str]) -> None:
        """Call once others hold the reserve. Nova would go on sending new servers to these."""
        hands = self._hands
        for hold in self.faults:
            host = hold.subject
            unproven = hold.kind == Kind.HYPERVISOR_FAULT and self.state_of(host) == "confirming"
            if unproven and host in hosts and self.recall() and not hands.why_halt():
                with self._noting_failure(host):
                    view = hands.reader.snapshot([host])
                    if not view.servers and not any(h.leaked for h in view.hosts):
                        hands.disable(host, ASLEEP)
                        self._set(host, "asleep")

    def power_off_the_due(self, hosts: Collection[str]) -> None:
        hands, began = self._hands, self._hands.clock.now()
        ripe = began - hands.config.power.off_delay_minutes * 60
        barred = {
            hold.subject for hold in self.holds.all if hold.kind != Kind.WOKEN and not hold.other
        }
        due = [
            host
            for host, sleeper in self.states.items()
            if sleeper.state == "asleep"
            and sleeper.since <= ripe
            and host in hosts
            and host not in barred
        ]
        if not hands.power or not due or not self.recall() or hands.why_halt():
            return
        for host in due:
            if hands.clock.now() > began + _SECONDS_FOR_POWERING_OFF:
                return
            self._set(host, "asleep")  # unless it goes off now, it waits for another delay
            with self._noting_failure(host):
                self._power_off(host, hands.power)

    def _power_off(self, host: str, power: Power) -> None:
        if self._is_on(host, power) is False:
            self._set(host, "off")
            return
        view = self._hands.reader.snapshot([host])
        idle = any(not (h.enabled or h.leaked) and h.disabled_reason == ASLEEP for h in view.hosts)
        if not idle or view.servers:
            return
        self._hands.announce("power off", host)
        stopping = Sleeper(host, "stopping", self._hands.clock.now())
        self._hands.journal.set_sleep(host, stopping)  # no backlog: a crash must not lose this
        self.states[host] = stopping
        log.info("Powering off", host=host)
        try:
            with self._calling_driver(host, "off"):
                power.turn_off(host)
        except (Refused, Unavailable):  # it surely runs on, so it can be woken at once
            self._set(host, "asleep")
            raise

    def _seems_on(self, host: str) -> bool:
        """A dead BMC must not keep a host asleep whose nova-compute is reporting."""
        try:
            return not self._hands.power or self._is_on(host, self._hands.power) is not False
        except CloudError:
            return True

    def _follow_power(self, host: str, service: Service) -> None:
        hands, sleeper = self._hands, self.states[host]
        if not hands.power:
            self._set(host, "asleep")
            return
        on = self._is_on(host, hands.power)
        if sleeper.state == "stopping":
            if on is False:
                self._set(host, "off")
        elif on is False:
            if not service.forced_down:
                self._turn_on(host, hands.power)
        # Nova calls a service "up" for a minute after it falls silent, so wait for a new report.
        elif on and service.up and service.heartbeat != sleeper.heartbeat:
            self._enable(host, "it has booted", has_booted=True)

    def _follow_enabled(self, host: str, service: Service) -> None:
        """Someone enabled a host that we had switched off, so they want it on."""
        power = self._hands.power
        if not power or service.forced_down:
            self._set(host, None)
        elif (on := self._is_on(host, power)) is False:
            self._set(host, "off")
            self._turn_on(host, power)
        elif on and (self.state_of(host) != "stopping" or self._is_late(host)):
            self._set(host, None)

    def _turn_on(self, host: str, power: Power) -> None:
        self._hands.announce("power on", host)
        with self._calling_driver(host, "on"):
            power.turn_on(host)

    def _is_on(self, host: str, power: Power) -> bool | None:
        with self._calling_driver(host, "status"):
            return power.is_on(host)

    @contextmanager
    def _calling_driver(self, host: str, call: str) -> Iterator[None]:
        """A call that fails is an alarm, until the same call works."""
        try:
            yield
        except CloudError as error:
            self._hold(Hold(Kind.POWER_FAULT, host, str(error), self._avoid_until(), call))
            raise
        if hold := self.holds.get(Kind.POWER_FAULT, host, call):
            self._release(hold)

    def _is_late(self, host: str) -> bool:
        allowed = self._hands.config.power.timeout_minutes * 60
        return self._hands.clock.now() > self.states[host].since + allowed

    def _give_up_if_late(self, host: str) -> None:
        hands, state = self._hands, self.state_of(host)
        if state in ("stopping", "waking") and self._is_late(host):
            awaited = "shut down" if state == "stopping" else "come back"
            why = f"it did not {awaited} in {hands.config.power.timeout_minutes:g} min"
            log.error("A host has a power fault", host=host, why=why)
            self._hold(Hold(Kind.POWER_FAULT, host, why, self._avoid_until()))
            self._set(host, "asleep" if state == "stopping" else "off")

    def _avoid_until(self) -> float:
        return self._hands.clock.now() + self._hands.config.migration.avoid_hours * 3600

    def _enable(self, host: str, why: str, *, has_booted: bool) -> None:
        """nova-compute does not start without libvirt, but it does run on without it."""
        hands = self._hands
        self._rest_after_wake(host, why)
        needs_proof = not has_booted and hands.config.reserve.confirm_seconds > 0
        asked = needs_proof and hands.ask_for_report(host)
        hands.enable(host, why)
        log.info("Enabled", host=host)
        if asked:
            self._set(host, "confirming")
        else:
            self._count_as_woken(host)

    def _confirm(self, host: str) -> None:
        hands = self._hands
        allowed = hands.config.reserve.confirm_seconds
        if hands.reader.has_reported(host):
            self._count_as_woken(host)
        elif hands.clock.now() > self.states[host].since + allowed and not self.is_unfit(host):
            why = f"it was enabled, but its hypervisor did not report in {allowed:g} s"
            log.error("A woken host cannot run guests", host=host, why=why)
            self._hold(Hold(Kind.HYPERVISOR_FAULT, host, f"{why}. Check its libvirtd"))

    def _is_over(self, fault: Hold, service: Service | None) -> bool:
        if not service:
            return False
        if fault.kind == Kind.HYPERVISOR_FAULT:
            return self._hands.reader.has_reported(fault.subject)
        in_use = service.enabled and service.up and not self.state_of(fault.subject)
        return bool(fault.other) and in_use

    def _count_as_woken(self, host: str) -> None:
        self._set(host, None)
        self._on_wake()

    def _rest_after_wake(self, host: str, why: str) -> None:
        config, now = self._hands.config, self._hands.clock.now()
        self._hold(
            Hold(Kind.WOKEN, host, why, now + config.reserve.sleep_delay_minutes * 60),
            Hold(
                Kind.HOST_COOLDOWN,
                host,
                "it was woken",
                now + config.budget.host_cooldown_hours * 3600,
            ),
        )

    def _set(self, host: str, state: Sleep | None, heartbeat: str | None = None) -> None:
        hands = self._hands
        hands.require_lock()
        sleeper = Sleeper(host, state, hands.clock.now(), heartbeat) if state else None
        hands.journal.backlog.write(partial(hands.journal.set_sleep, host, sleeper))
        if sleeper:
            self.states[host] = sleeper
        else:
            self.states.pop(host, None)

    def _hold(self, *holds: Hold) -> None:
        self._hands.journal.backlog.write(partial(self._hands.journal.hold, *holds))
        self.holds = Holds((*self.holds.all, *holds))
        self._met = {*self._met, *holds}.intersection(self.faults)

    def _release(self, hold: Hold) -> None:
        self._hands.journal.backlog.write(partial(self._hands.journal.release, [hold]))
        self.holds = Holds(other for other in self.holds.all if other != hold)

    @contextmanager
    def _noting_failure(self, host: str) -> Iterator[None]:
        """One host's trouble must not keep the others asleep."""
        self._hands.control.beat()
        try:
            yield
        except CloudError as error:
            log.error("A host could not be woken or powered off", host=host, error=str(error))
