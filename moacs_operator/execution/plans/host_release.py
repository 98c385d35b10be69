"""The steps for one host: steer new servers away, empty it, check, disable it, check again."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import structlog

from adapters.snapshot import DRAINING, Host
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.lifecycle import HostLifecycle
from moacs_operator.execution.migration.failures import FailurePolicy
from moacs_operator.execution.migration.moves import PlannedMove
from moacs_operator.execution.states import RELEASE, HostState, MoveState, ReleaseState, changed
from moacs_operator.execution.writer import GuardedWriter
from moacs_operator.policy.reserve.disabled import BEING_DRAINED, IDLE

log = structlog.get_logger()


@dataclass(eq=False)
class HostRelease:
    context: ReadContext
    writer: GuardedWriter
    hosts: HostLifecycle
    host: str
    to_disable: bool
    moves: list[PlannedMove] = field(default_factory=list)  # all that are needed to empty it
    visitors: list[PlannedMove] = field(default_factory=list)  # hops that stop here
    state: ReleaseState = ReleaseState.WAITING
    unconfirmed_since: float | None = None
    is_enabled_again: bool = False  # by a person or a reserve check, after `open` disabled it
    _is_closed: bool = False
    _marked: bool = False
    _maybe_disabled: bool = False

    def become(self, state: ReleaseState) -> None:
        self.state = changed(RELEASE, self.state, state)

    @property
    def is_live(self) -> bool:
        return self.state in (ReleaseState.WAITING, ReleaseState.OPEN)

    @property
    def is_emptied(self) -> bool:
        return all(move.is_clear for move in self.moves)

    def awaits_confirmation(self, host: Host) -> bool:
        """moacs disabled the host, but an outage prevented the second check that it is empty."""
        return self._maybe_disabled and host.disabled_by_us

    def note(self, host: Host | None) -> None:
        """`host` was just read. Such a snapshot shows it as enabled, but with its reason."""
        if self._is_closed and host and host.enabled and not host.disabled_reason:
            self.is_enabled_again = True

    def open(self, failures: FailurePolicy) -> None:
        """Steer new servers away."""
        settings = self.context.config.migration
        for move in self.moves:
            move.failed_before = failures.has_failed_before(move.server)
        if self.moves and self.to_disable and settings.disable_first and not self.visitors:
            self._maybe_disabled = True
            self.writer.disable(self.host, BEING_DRAINED)
            self._is_closed = True
        if self.moves and settings.publish_marks:
            self._marked = True
            self.writer.set_mark(self.host, DRAINING, on=True)
        self.become(ReleaseState.OPEN)

    def next_moves(self, failures: FailurePolicy) -> Iterator[PlannedMove]:
        """Servers that failed before go first, so that other servers are not migrated in vain.

        One other server may go first, if that is needed to tell a bad server from a bad source.
        """
        if any(move.has_failed for move in self.moves):
            return
        remaining = [move for move in self.moves if move.is_open]
        doubtful = [move for move in remaining if move.failures or move.failed_before]
        if not doubtful:
            yield from remaining
            return
        first, running = doubtful[0], any(m.state == MoveState.RUNNING for m in remaining)
        others = [m for m in remaining if m.source == first.source and m is not first]
        if len(doubtful) == 1 and first.failures and others and not running:
            yield from (
                others[:1] if failures.could_be_the_source(first.server, first.source) else ()
            )
        yield from sorted(doubtful, key=lambda move: move.failures)
        needed = {earlier for move in doubtful for earlier in move.waits_for}
        for move in reversed(remaining):  # each waits only for earlier migrations
            needed.update(move.waits_for if move in needed else ())
        yield from (move for move in remaining if move in needed)

    def disable(self) -> bool:
        """Call once the host is seen to be empty. False if a server arrived meanwhile."""
        self._maybe_disabled, self._is_closed = True, False
        self.writer.disable(self.host, IDLE)
        if not self.context.is_empty(self.host):
            log.warning("A server arrived while the host was being disabled", host=self.host)
            self.writer.enable(self.host, "a server arrived while it was being disabled")
            return False
        self._maybe_disabled = False
        return True

    def restore(self) -> None:
        """Undo the changes of `open` that are still in effect."""
        if self._maybe_disabled:
            context = self.context
            service = context.reader.service(self.host)
            # During an outage the reserve check may have found it empty, and powered it off.
            record = context.journal.hosts().get(self.host)
            if (
                service
                and service.disabled_by_us
                and not (record and HostState(record.state).may_be_off)
            ):
                self.hosts.give_back(self.host, "moacs did not finish emptying it")
            self._maybe_disabled = False
        if self._marked:
            self._marked = not self.writer.set_mark(self.host, DRAINING, on=False)
