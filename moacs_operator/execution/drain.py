"""One host on its way to being disabled: marked, emptied, confirmed, disabled, confirmed."""

from dataclasses import dataclass, field
from typing import Literal

import structlog

from adapters.snapshot import DRAINING, Host
from moacs_operator.execution.moves import PlannedMove
from moacs_operator.execution.writer import ASLEEP, BEING_DRAINED, GuardedWriter

log = structlog.get_logger()


@dataclass(eq=False)
class Drain:
    hands: GuardedWriter
    host: str
    to_disable: bool
    tasks: list[PlannedMove] = field(default_factory=list)  # every move that it needs
    visitors: list[PlannedMove] = field(default_factory=list)  # hops that park a server here
    state: Literal["waiting", "open", "finished", "failed"] = "waiting"
    unconfirmed_since: float | None = None
    _marked: bool = False
    _maybe_disabled: bool = False

    @property
    def is_emptied(self) -> bool:
        return all(task.is_clear for task in self.tasks)

    def awaits_confirmation(self, host: Host) -> bool:
        """We disabled it, and an outage came before the second look."""
        return self._maybe_disabled and host.disabled_by_us

    def open(self) -> None:
        """Steer new servers away."""
        settings = self.hands.config.migration
        if self.tasks and settings.disable_first and not self.visitors:
            self._maybe_disabled = True
            self.hands.disable(self.host, BEING_DRAINED)
        if self.tasks and settings.publish_marks:
            self._marked = True
            self.hands.set_mark(self.host, DRAINING, on=True)
        self.state = "open"

    def disable(self) -> bool:
        """Call once the host is seen to be empty. False if a server landed meanwhile."""
        self._maybe_disabled = True
        self.hands.disable(self.host, ASLEEP)
        view = self.hands.reader.snapshot([self.host])
        if view.servers or any(host.leaked for host in view.hosts):
            log.warning("A server landed as the host was being disabled", host=self.host)
            self.hands.enable(self.host, "a server landed as it was being disabled")
            return False
        self._maybe_disabled = False
        return True

    def restore(self) -> None:
        """Take back whatever is left of `open`."""
        if self._maybe_disabled:
            service = self.hands.reader.service(self.host)
            # During an outage the reserve_check may have found it empty, and switched it off.
            sleeper = self.hands.journal.sleepers().get(self.host)
            if service and service.disabled_by_us and not (sleeper and sleeper.may_be_off):
                self.hands.enable(self.host, "its drain did not finish")
            self._maybe_disabled = False
        if self._marked:
            self._marked = not self.hands.set_mark(self.host, DRAINING, on=False)
