"""CPU use from Nova's diagnostics, which need no other service.

libvirt gives counters only, so a rate takes two samples. Its memory figure is no
measure of use, so memory is left unmeasured.
"""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import msgspec

from adapters.errors import CloudError
from adapters.snapshot import Server, Snapshot, Use
from adapters.usage.source import Context, Usage, UsageSource

_FILE = "cpu-samples-v1.msgpack"
_FIRST_GAP_SECONDS = 3.0
_SHORTEST_GAP_SECONDS = 1.0
_LONGEST_PASS_SECONDS = 120.0
_WORKERS = 8


class _History(msgspec.Struct, array_like=True):
    host: str
    at: float
    counter: float
    rates: list[tuple[float, float, float]]  # from, to, cores


class Diagnostics(UsageSource):
    def __init__(self, context: Context, calls_per_second: float = 20) -> None:
        super().__init__(context)
        self._rate = calls_per_second
        self._lock = threading.Lock()
        self._path = context.state_directory / _FILE if context.state_directory else None
        self._history: dict[str, _History] = {}
        self._asked: dict[str, float] = {}  # so that those that fail do not always go first
        self._error: CloudError | None = None
        if self._path:
            # Only a cache: if it is lost, servers count in full until they are sampled again.
            with suppress(OSError, ValueError, msgspec.DecodeError):
                raw = self._path.read_bytes()
                self._history = msgspec.msgpack.decode(raw, type=dict[str, _History])

    def sample(self, snapshot: Snapshot) -> None:
        with self._lock:
            self._sample(_running(snapshot))
            self._save(snapshot)

    def measure(self, snapshot: Snapshot) -> Usage:
        clock, running = self.context.clock, _running(snapshot)
        with self._lock:
            began, self._error = clock.now(), None
            self._sample(running)
            new = [s for s in running if s.id in self._history and not self._use(s.id)]
            if new := [server for server in new if self._history[server.id].at >= began - 1]:
                clock.sleep(_FIRST_GAP_SECONDS)
                self._sample(new)
            self._save(snapshot)
            uses = {server.id: use for server in running if (use := self._use(server.id))}
            spans = sorted(sum(to - at for at, to, _ in self._history[s].rates) for s in uses)
        notes = [f"Diagnostics failed: {self._error}"] if self._error else []
        if spans and (span := spans[len(spans) // 2]) < self.context.window_seconds / 2:
            covered = f"{span:.0f} s" if span < 120 else f"{span / 60:.0f} min"
            notes.append(f"CPU samples cover only {covered}, so they may have missed peaks.")
        return Usage(servers=uses, notes=tuple(notes))

    def _sample(self, servers: list[Server]) -> None:
        """Those that have waited longest go first, as a large cloud takes several passes."""
        clock = self.context.clock
        servers = sorted(servers, key=self._last_asked)
        began, slots = clock.now(), threading.Semaphore(_WORKERS)
        with ThreadPoolExecutor(_WORKERS, "diagnostics") as pool:
            for number, server in enumerate(servers):
                clock.sleep(max(0, began + number / self._rate - clock.now()))
                if clock.now() - began > _LONGEST_PASS_SECONDS or not self.context.keep_going():
                    break
                slots.acquire()
                pool.submit(self._read, server).add_done_callback(lambda _: slots.release())

    def _last_asked(self, server: Server) -> float:
        history = self._history.get(server.id)
        return max(history.at if history else 0, self._asked.get(server.id, 0))

    def _read(self, server: Server) -> None:
        self._asked[server.id] = self.context.clock.now()
        try:
            counter = self.context.reader.cpu_seconds(server.id)
        except CloudError as error:
            self._error = error
            return
        if counter is None:
            return
        now, old = self.context.clock.now(), self._history.get(server.id)
        if old and 0 <= now - old.at < _SHORTEST_GAP_SECONDS:
            return
        rates = [r for r in old.rates if r[1] > now - self.context.window_seconds] if old else []
        # A counter restarts with the guest and on a new host. A long gap would hide peaks.
        same_run = old and old.host == server.host and counter >= old.counter
        if old and same_run and 0 < now - old.at <= self.context.max_age_seconds:
            rates.append((old.at, now, (counter - old.counter) / (now - old.at)))
        self._history[server.id] = _History(server.host, now, counter, rates)

    def _use(self, server: str) -> Use | None:
        context, history = self.context, self._history.get(server)
        now = context.clock.now()
        if not history or not history.rates or now - history.rates[-1][1] > context.max_age_seconds:
            return None
        cores = sorted(rate for _, _, rate in history.rates)
        since = history.rates[-1][1] - max(context.sustained_seconds, 1e-3)
        recent = [rate for _, to, rate in history.rates if to > since]
        return Use(
            cpu_used=cores[max(math.ceil(context.percentile / 100 * len(cores)) - 1, 0)],
            cpu_sustained=min(recent) if history.rates[0][0] <= since else None,
        )

    def _save(self, snapshot: Snapshot) -> None:
        self._history = {
            s.id: self._history[s.id] for s in snapshot.servers if s.id in self._history
        }
        self._asked = {s.id: self._asked[s.id] for s in snapshot.servers if s.id in self._asked}
        if self._path:
            scratch = self._path.with_suffix(f".{os.getpid()}")
            with suppress(OSError):
                try:
                    self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                    scratch.write_bytes(msgspec.msgpack.encode(self._history))
                    scratch.replace(self._path)
                finally:
                    scratch.unlink(missing_ok=True)


def _running(snapshot: Snapshot) -> list[Server]:
    """A call to a dead host hangs, and one for a paused server is recorded as its fault."""
    up = {host.name for host in snapshot.hosts if host.up}
    return [s for s in snapshot.servers if s.status == "ACTIVE" and s.host in up]
