"""What the routes work with. A reload replaces all of it at once."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from adapters.errors import MoacsError, Unavailable
from adapters.openstack.client.keystone import Keystone
from adapters.snapshot import Snapshot
from moacs_operator.config.options import Config
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.journal.requests import Request
from moacs_operator.journal.store import Journal
from moacs_operator.operations.lookout import Sight
from moacs_operator.operations.requests.drain import preview_drain
from moacs_operator.report.prose import Prose
from moacs_operator.web.policy import Policy

_QUICK_READ_SECONDS = 5


class Busy(MoacsError):
    """The same request may work in a moment."""


@dataclass
class Seen:
    """The latest view of the cloud. It outlasts a reload."""

    sight: Sight | None = None
    prose: Prose = field(default_factory=lambda: Prose(Snapshot(hosts=(), servers=())))
    error: str | None = None  # why the last look failed
    has_looked: threading.Event = field(default_factory=threading.Event)

    def show(self, sight: Sight) -> None:
        self.sight, self.prose, self.error = sight, Prose(sight.cloud.full_snapshot), None


@dataclass(frozen=True)
class Backend:
    context: ReadContext
    new_context: Callable[[], ReadContext]  # with the samples of load that the daemon has now
    keystone: Keystone
    policy: Policy
    seen: Seen
    _made: float = field(default_factory=time.monotonic)
    _previewing: threading.Lock = field(default_factory=threading.Lock)

    @property
    def config(self) -> Config:
        return self.context.config

    @property
    def journal(self) -> Journal:
        return self.context.journal

    @property
    def sight(self) -> Sight:
        self.seen.has_looked.wait(max(0, self._made + _QUICK_READ_SECONDS - time.monotonic()))
        if not (sight := self.seen.sight):
            cause = self.seen.error or "Try again in a moment."
            raise Unavailable(f"moacs has not read the cloud yet. {cause}")
        return sight

    @property
    def snapshot(self) -> Snapshot:
        return self.sight.cloud.full_snapshot

    def preview(self, request: Request) -> Cycle:
        """One at a time, because each takes a core. A large cloud is not read again."""
        if not self._previewing.acquire(blocking=False):
            raise Busy("moacs is making another preview. Try again in a moment.")
        try:
            context, is_quick = self.new_context(), self.sight.read_seconds < _QUICK_READ_SECONDS
            return preview_drain(context, context.read() if is_quick else self.snapshot, request)
        finally:
            self._previewing.release()
