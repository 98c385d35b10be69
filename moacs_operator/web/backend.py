"""What the routes work with. A reload replaces all of it at once."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from adapters.errors import MoacsError, Unavailable
from adapters.openstack.client.keystone import Keystone
from adapters.snapshot import Snapshot
from adapters.text import utc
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
    _working: threading.Lock = field(default_factory=threading.Lock)

    @property
    def config(self) -> Config:
        return self.context.config

    @property
    def journal(self) -> Journal:
        return self.context.journal

    def now(self) -> float:
        return self.context.clock.now()

    @property
    def sight(self) -> Sight:
        if not self.seen.sight:  # a small cloud is read in moments
            self.seen.has_looked.wait(max(0, self._made + _QUICK_READ_SECONDS - time.monotonic()))
        if not (sight := self.seen.sight):
            cause = self.seen.error or "Try again in a moment."
            raise Unavailable(f"moacs has not read the cloud yet. {cause}")
        return sight

    @property
    def current_sight(self) -> Sight:
        """For a program, which would not notice that the view is old."""
        sight = self.sight
        if error := self.seen.error:
            raise Unavailable(f"moacs last read the cloud at {utc(sight.at)}. {error}")
        return sight

    def snapshot_with(self, names: Collection[str]) -> Snapshot:
        """An aggregate or a pattern must mean the hosts that it has now."""
        if (sight := self.seen.sight) and sight.hosts.keys() >= set(names):
            return sight.cloud.full_snapshot
        with self._alone():
            return self.context.read()

    def preview(self, request: Request) -> Cycle:
        """A large cloud is not read again."""
        with self._alone():
            context, sight = self.new_context(), self.sight
            is_known = sight.hosts.keys() >= {*request.hosts, *request.to}
            is_reused = is_known and sight.read_seconds > _QUICK_READ_SECONDS
            snapshot = sight.cloud.full_snapshot if is_reused else context.read()
            return preview_drain(context, snapshot, request)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """For work that takes a core, or that makes many calls to the cloud."""
        if not self._working.acquire(timeout=_QUICK_READ_SECONDS):
            raise Busy("moacs is busy with a preview or another request. Try again in a moment.")
        try:
            yield
        finally:
            self._working.release()
