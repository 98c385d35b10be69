"""The hosts that we disabled: asleep, stopping, off, waking, and enabled again.

The cloud says which hosts are ours. The journal adds only since when, and what for.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

import structlog

from adapters.cloud import Service
from adapters.errors import CloudError
from moacs_operator.execution.hands import ASLEEP, Hands
from moacs_operator.holds import Hold, Kind
from moacs_operator.journal.store import Sleep, Sleeper

log = structlog.get_logger()


class Sleepers:
    def __init__(self, hands: Hands, on_wake: Callable[[], None]) -> None:
        self._hands, self._on_wake = hands, on_wake
        self.states: dict[str, Sleeper] = {}
        self.quarantined: set[str] = set()

    def state_of(self, host: str) -> Sleep | None:
        return self.states[host].state if host in self.states else None

    def recall(self) -> None:
        journal = self._hands.journal
        self.states = journal.sleepers()
        self.quarantined = {hold.subject for hold in journal.holds(Kind.HOST_QUARANTINE).all}

    def follow(self, services: dict[str, Service], hosts: Collection[str]) -> None:
        """Bring the journal in line with the cloud, and see what came of earlier power calls."""
        self.recall()
        for host in sorted({*hosts, *self.states}):
            service, state = services.get(host), self.state_of(host)
            if not service or not service.disabled_by_us:
                if state and service and service.enabled and state in ("stopping", "off"):
                    log.warning("Someone enabled a host that is powered off", host=host)
                if state:
                    self._set(host, None)
            elif state is None:
                self._set(host, "asleep")
            elif state in ("stopping", "waking"):
                with self._noting_failure(host):
                    self._follow_power(host, service)
                self._give_up_if_late(host)

    def wake(self, host: str, service: Service, why: str) -> None:
        hands = self._hands
        if self.state_of(host) == "waking":
            return
        log.info("Waking", host=host, why=why)
        with self._noting_failure(host):
            never_off = self.state_of(host) == "asleep" and service.up
            if not hands.power or (never_off and self._seems_on(host)):
                self._enable(host, why)
                return
            self._rest_after_wake(host, why)
            self._set(host, "waking", service.heartbeat)
            self._follow_power(host, service)

    def power_off_the_due(self, hosts: Collection[str]) -> None:
        hands = self._hands
        ripe = hands.clock.now() - hands.config.power.off_delay_minutes * 60
        due = [
            host
            for host, sleeper in self.states.items()
            if sleeper.state == "asleep" and sleeper.since <= ripe
            and host in hosts and host not in self.quarantined
        ]  # fmt: skip
        if not hands.power or not due or hands.why_halt():
            return
        for name in due:
            with self._noting_failure(name):
                if hands.power.is_on(name) is False:
                    self._set(name, "off")
                    continue
                view = hands.reader.snapshot([name])
                safe = [
                    h
                    for h in view.hosts
                    if not (h.enabled or h.leaked) and h.disabled_reason == ASLEEP
                ]
                if not safe or view.servers:
                    self._set(name, "asleep")  # look again after another delay
                    continue
                self._set(name, "stopping")
                hands.announce("power off", name)
                log.info("Powering off", host=name)
                hands.power.turn_off(name)

    def _seems_on(self, host: str) -> bool:
        """A dead BMC must not keep a host asleep whose nova-compute is reporting."""
        try:
            return not self._hands.power or self._hands.power.is_on(host) is not False
        except CloudError:
            return True

    def _follow_power(self, host: str, service: Service) -> None:
        hands, sleeper = self._hands, self.states[host]
        if not hands.power:
            self._set(host, "asleep")
            return
        on = hands.power.is_on(host)
        if sleeper.state == "stopping":
            if on is False:
                self._set(host, "off")
        elif on is False:
            hands.announce("power on", host)
            hands.power.turn_on(host)
        # Nova calls a service "up" for a minute after it falls silent, so wait for a new report.
        elif on and service.up and service.heartbeat != sleeper.heartbeat:
            self._enable(host, "it has booted")

    def _give_up_if_late(self, host: str) -> None:
        hands, sleeper = self._hands, self.states.get(host)
        minutes = hands.config.power.timeout_minutes
        if (
            sleeper
            and sleeper.state in ("stopping", "waking")
            and hands.clock.now() > sleeper.since + minutes * 60
        ):
            awaited = "shut down" if sleeper.state == "stopping" else "come back"
            why = f"it did not {awaited} in {minutes:g} min"
            log.error("A host is put in quarantine", host=host, why=why)
            hands.journal.hold(Hold(Kind.HOST_QUARANTINE, host, why))
            self.quarantined.add(host)
            self._set(host, "asleep" if sleeper.state == "stopping" else "off")

    def _enable(self, host: str, why: str) -> None:
        self._rest_after_wake(host, why)
        self._hands.enable(host, why)
        self._set(host, None)
        self._on_wake()
        log.info("Enabled", host=host)

    def _rest_after_wake(self, host: str, why: str) -> None:
        config, now = self._hands.config, self._hands.clock.now()
        self._hands.journal.hold(
            Hold(Kind.WOKEN, host, why, now + config.reserve.sleep_delay_minutes * 60),
            Hold(
                Kind.HOST_COOLDOWN,
                host,
                "it was woken",
                now + config.budget.host_cooldown_hours * 3600,
            ),
        )

    def _set(self, host: str, state: Sleep | None, heartbeat: str | None = None) -> None:
        self._hands.require_lock()
        self._hands.journal.set_sleep(host, state, heartbeat)
        if state:
            self.states[host] = Sleeper(host, state, self._hands.clock.now(), heartbeat)
        else:
            self.states.pop(host, None)

    @contextmanager
    def _noting_failure(self, host: str) -> Iterator[None]:
        """One host's trouble must not keep the others asleep."""
        try:
            yield
        except CloudError as error:
            log.error("A host could not be woken or powered off", host=host, error=str(error))
