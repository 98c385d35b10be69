"""CPU use from Nova's diagnostics, which need no other service.

libvirt gives counters only, so a rate takes two samples. Its memory figure is no
measure of use, so memory is left unmeasured.
"""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import msgspec

from adapters.cloud import Progress, Service
from adapters.errors import CloudError, Unavailable
from adapters.snapshot import Host, Server, Snapshot, Use
from adapters.state import save_cache
from adapters.usage.source import Context, Usage, UsageSource

_FILE = "cpu-samples-v1.msgpack"
_FAILURES_FILE = "failing-hosts-v1.msgpack"
_FIRST_REST_SECONDS, _LONGEST_REST_SECONDS = 1800, 8 * 3600
_FIRST_GAP_SECONDS = 3.0
_SHORTEST_GAP_SECONDS = 1.0
_LONGEST_PASS_SECONDS = 120.0
_WORKERS = 8


class _History(msgspec.Struct, array_like=True):
    host: str
    at: float
    counter: float
    rates: list[tuple[float, float, float]]  # from, to, cores


class _Failure(msgspec.Struct, array_like=True):
    at: float
    rest_seconds: float


class Diagnostics(UsageSource):
    """Nova adds each call that fails to the faults of a tenant's server.

    So a host gets one call at a time, a rest after a failure, and none while it is unwell.
    """

    def __init__(
        self,
        context: Context,
        calls_per_second: float = 20,
        *,
        failing_hosts: Callable[[], Collection[str]] = tuple,
        progress: Progress = lambda *_: None,
    ) -> None:
        super().__init__(context)
        self._rate, self._failing_hosts, self._progress = calls_per_second, failing_hosts, progress
        self.keeps_samples = True
        self._lock = threading.Lock()
        self._history: dict[str, _History] = self._load(_FILE, dict[str, _History])
        self._failures: dict[str, _Failure] = self._load(_FAILURES_FILE, dict[str, _Failure])
        self._asked: dict[str, float] = {}  # so that those that fail do not always go first
        self._error: CloudError | None = None

    def sample(self, snapshot: Snapshot) -> None:
        """The snapshot may be minutes old, so the hosts' states are read again."""
        with self._lock:
            self._sample(self._to_ask(snapshot, self.context.reader.services().items()))
            self._save(snapshot)

    def measure(self, snapshot: Snapshot) -> Usage:
        clock = self.context.clock
        running = self._to_ask(snapshot, ((host.name, host) for host in snapshot.hosts))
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
        notes: list[str] = [f"Diagnostics failed: {self._error}"] if self._error else []
        if not notes and (resting := sorted(filter(self._is_resting, self._failures))):
            notes.append(f"Diagnostics failed lately on {', '.join(resting[:5])}, so they rest.")
        if spans and (span := spans[len(spans) // 2]) < self.context.window_seconds / 2:
            covered = f"{span:.0f} s" if span < 120 else f"{span / 60:.0f} min"
            notes.append(f"CPU samples cover only {covered}, so they may have missed peaks.")
        return Usage(servers=uses, notes=tuple(notes))

    def _to_ask(
        self, snapshot: Snapshot, hosts: Iterable[tuple[str, Host | Service]]
    ) -> list[Server]:
        """A call for a paused server fails too."""
        well = {name for name, host in hosts if host.up and (host.enabled or host.disabled_by_us)}
        well -= set(self._failing_hosts())
        return [s for s in snapshot.servers if s.status == "ACTIVE" and s.host in well]

    def _is_resting(self, host: str) -> bool:
        failure = self._failures.get(host)
        return bool(failure and self.context.clock.now() < failure.at + failure.rest_seconds)

    def _sample(self, servers: list[Server]) -> None:
        """Those that have waited longest go first, as a large cloud takes several passes."""
        clock, on_host = self.context.clock, Counter[str]()

        def order(server: Server) -> tuple[float, int]:
            on_host[server.host] += 1  # hosts take turns
            return self._last_asked(server), on_host[server.host]

        servers = sorted((s for s in servers if not self._is_resting(s.host)), key=order)
        began, slots = clock.now(), threading.Semaphore(_WORKERS)
        turns: dict[str, threading.Lock] = defaultdict(threading.Lock)
        most = min(len(servers), int(_LONGEST_PASS_SECONDS * self._rate))
        with ThreadPoolExecutor(_WORKERS, "diagnostics") as pool:
            for number, server in enumerate(servers):
                clock.sleep(max(0, began + number / self._rate - clock.now()))
                if clock.now() - began > _LONGEST_PASS_SECONDS or not self.context.keep_going():
                    break
                self._progress("Sampling CPU use", number + 1, most)
                slots.acquire()
                reading = pool.submit(self._read, server, turns[server.host])
                reading.add_done_callback(lambda _: slots.release())

    def _last_asked(self, server: Server) -> float:
        history = self._history.get(server.id)
        return max(history.at if history else 0, self._asked.get(server.id, 0))

    def _counter(self, server: Server) -> float | None:
        if self._is_resting(server.host):
            return None
        self._asked[server.id] = self.context.clock.now()
        try:
            counter = self.context.reader.cpu_seconds(server.id)
        except CloudError as error:
            self._error = error
            if isinstance(error, Unavailable):
                last = self._failures.get(server.host)
                rest = 2 * last.rest_seconds if last else _FIRST_REST_SECONDS
                rest = min(rest, _LONGEST_REST_SECONDS)
                self._failures[server.host] = _Failure(self.context.clock.now(), rest)
            return None
        self._failures.pop(server.host, None)
        return counter

    def _read(self, server: Server, turn: threading.Lock) -> None:
        with turn:
            counter = self._counter(server)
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
        if folder := self.context.state_directory:
            if self.keeps_samples:
                save_cache(folder / _FILE, msgspec.msgpack.encode(self._history))
            save_cache(folder / _FAILURES_FILE, msgspec.msgpack.encode(self._failures))

    def _load(self, name: str, kind: Any) -> Any:
        """Only a cache: if it is lost, servers count in full until they are sampled again."""
        if folder := self.context.state_directory:
            with suppress(OSError, ValueError, msgspec.DecodeError):
                return msgspec.msgpack.decode((folder / name).read_bytes(), type=kind)
        return {}
