"""CPU use from Nova's diagnostics, which need no other service.

libvirt gives only counters, so a rate needs two samples. Its memory figure does not measure use, so
this source does not measure memory.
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
_PASS_SECONDS = 120.0
_LONGEST_PASS_SECONDS = 280.0  # the daemon begins one every 300
_BUSY_SHARE = 0.85  # the largest share of the time that sampling may take
_MOST = 0.9  # this share of the servers is enough, because a few servers are always new
_WORKERS = 8
_BY_NOVA = "AUTO:"  # how the disabled reason begins when nova-compute has lost libvirt


class _History(msgspec.Struct, array_like=True):
    host: str
    at: float
    counter: float
    rates: list[tuple[float, float, float]]  # from, to, cores


class _Failure(msgspec.Struct, array_like=True):
    at: float
    rest_seconds: float


class Diagnostics(UsageSource):
    """Nova adds each failed call to the faults of a tenant's server.

    So each host gets one call at a time, a pause after a failure, and no call while it is
    unhealthy.
    """

    def __init__(
        self,
        context: Context,
        calls_per_second: float = 20,
        *,
        failing_hosts: Callable[[], Collection[str]] = tuple,
        progress: Progress = lambda *_: None,
        in_scope: Callable[[Snapshot], Collection[str]] = lambda _: (),
        seconds: float = 2 * _PASS_SECONDS,
    ) -> None:
        """`measure` spends at most `seconds` on sampling."""
        super().__init__(context)
        self._in_scope, self._seconds = in_scope, seconds
        self._rate, self._failing_hosts, self._progress = calls_per_second, failing_hosts, progress
        self.keeps_samples = True
        self._lock = threading.Lock()
        self._history: dict[str, _History] = self._load(_FILE, dict[str, _History])
        self._failures: dict[str, _Failure] = self._load(_FAILURES_FILE, dict[str, _Failure])
        self._asked: dict[str, float] = {}  # so that failing servers do not always go first
        self._error: CloudError | None = None
        self._is_needed = False  # `complete` is waiting, so a long pass must end early

    def sample(self, snapshot: Snapshot) -> None:
        """The snapshot may be minutes old, so the hosts' states are read again."""
        with self._lock:
            running = self._to_ask(snapshot, self.context.reader.services().items())
            self._sample(
                self._kept_up_with(snapshot, running), _PASS_SECONDS, _LONGEST_PASS_SECONDS
            )
            self._save(snapshot)

    def measure(self, snapshot: Snapshot) -> Usage:
        running, is_all = self._to_ask(snapshot, ((h.name, h) for h in snapshot.hosts)), False
        if self._lock.acquire(blocking=False):  # or else `sample` is at work, perhaps for minutes
            try:
                is_all = self._sample_twice(self._kept_up_with(snapshot, running), len(running))
                self._save(snapshot)
            finally:
                self._lock.release()
        return self._usage(running, is_all=is_all)

    def complete(self, snapshot: Snapshot, hosts: Collection[str]) -> Usage:
        """For a user who is waiting: sample only the unmeasured servers of these hosts."""
        running = self._to_ask(snapshot, ((h.name, h) for h in snapshot.hosts), named=hosts)
        if lacking := [s for s in running if s.host in hosts and not self._use(s.id)]:
            self._is_needed = True
            with self._lock:
                self._is_needed = False
                self._sample_twice(lacking, len(lacking))
                self._save(snapshot)
        return self._usage(running, is_all=False)

    def _usage(self, running: list[Server], *, is_all: bool) -> Usage:
        history = self._history
        uses = {server.id: use for server in running if (use := self._use(server.id))}
        spans = sorted(sum(to - at for at, to, _ in history[s].rates) for s in uses if s in history)
        notes: list[str] = [f"Diagnostics failed: {self._error}"] if self._error else []
        if not notes and (resting := sorted(filter(self._is_resting, self._failures))):
            notes.append(
                f"Diagnostics recently failed on {', '.join(resting[:5])}, so moacs has paused its "
                "measurements there."
            )
        if spans and (span := spans[len(spans) // 2]) < self.context.window_seconds / 2:
            covered = f"{span:.0f} s" if span < 120 else f"{span / 60:.0f} min"
            notes.append(f"CPU samples cover only {covered}, so they may have missed peaks.")
        if not is_all and len(uses) < _MOST * len(running):
            cure = "`moacs run` measures the other servers, even in a dry run"
            if len(running) > self._most():
                cure = (
                    "To measure more servers, raise [usage] diagnostics_per_second, or use "
                    "Prometheus"
                )
            notes.append(
                f"Diagnostics have measured {len(uses):,} of {len(running):,} running servers. The "
                f"other servers count with their full flavor size. {cure}."
            )
        return Usage(servers=uses, notes=tuple(notes))

    def _sample_twice(self, servers: list[Server], wanted: int) -> bool:
        """Sample as many servers as time allows, unmeasured first. True if all were sampled."""
        clock, seconds, self._error = self.context.clock, self._seconds / 2, None
        began = clock.now()
        servers = sorted(servers, key=lambda s: self._last_asked(s) if self._use(s.id) else 0)
        servers = servers[: max(1, int(seconds * self._rate))]
        is_all = self._sample(servers, seconds, seconds) and len(servers) == wanted
        new = [s for s in servers if s.id in self._history and not self._use(s.id)]
        if new := [server for server in new if self._history[server.id].at >= began - 1]:
            age = max(0, clock.now() - min(self._history[s.id].at for s in new))
            clock.sleep(max(0, _FIRST_GAP_SECONDS - age))
            is_all &= self._sample(new, seconds, seconds)
        return is_all

    def _most(self) -> int:
        """How many servers can be sampled again before their last sample is too old."""
        return int(_BUSY_SHARE * self._rate * self.context.max_age_seconds)

    def _kept_up_with(self, snapshot: Snapshot, running: list[Server]) -> list[Server]:
        """The servers to keep sampling. The servers that matter most for a plan come first.

        A host shows free capacity only when most of its servers are measured, and servers migrate
        between hosts of the same aggregates. So whole hosts are sampled together, starting with the
        hosts that need the fewest calls.
        """
        if len(running) <= self._seconds / 2 * self._rate:
            return running
        calls, in_scope = Counter(server.host for server in running), self._in_scope(snapshot)
        alike = defaultdict(list)
        for host in (host for host in snapshot.hosts if calls[host.name]):
            alike[host.name not in in_scope, host.aggregates].append(host.name)
        order: dict[str, tuple[Any, ...]] = {}
        for (is_outside, aggregates), names in alike.items():
            mean = sum(map(calls.__getitem__, names)) / len(names)
            order |= {n: (is_outside, len(names) < 2, mean, aggregates, calls[n], n) for n in names}
        return sorted(running, key=lambda server: order[server.host])[: self._most()]

    def _to_ask(
        self,
        snapshot: Snapshot,
        hosts: Iterable[tuple[str, Host | Service]],
        named: Collection[str] = (),
    ) -> list[Server]:
        """Skips paused servers, and hosts that someone else disabled: the call could fail."""
        well = set()
        for name, host in hosts:
            is_named = name in named and not (host.disabled_reason or "").startswith(_BY_NOVA)
            if host.up and (host.enabled or host.disabled_by_us or host.is_drained or is_named):
                well.add(name)
        well -= set(self._failing_hosts())
        return [s for s in snapshot.servers if s.status == "ACTIVE" and s.host in well]

    def _is_resting(self, host: str) -> bool:
        failure = self._failures.get(host)
        return bool(failure and self.context.clock.now() < failure.at + failure.rest_seconds)

    def _sample(self, servers: list[Server], seconds: float, longest: float) -> bool:
        """Sample the servers, the longest waiting first. A large cloud needs several passes.

        After `seconds`, continue only for servers whose samples would otherwise become too old.
        Returns False if some servers were not sampled.
        """
        clock, on_host = self.context.clock, Counter[str]()

        def order(server: Server) -> tuple[float, int]:
            on_host[server.host] += 1  # hosts take turns
            return self._last_asked(server), on_host[server.host]

        servers = sorted((s for s in servers if not self._is_resting(s.host)), key=order)
        began, slots = clock.monotonic(), threading.Semaphore(_WORKERS)
        turns: dict[str, threading.Lock] = defaultdict(threading.Lock)
        most = min(len(servers), int(longest * self._rate))
        with ThreadPoolExecutor(_WORKERS, "diagnostics") as pool:
            for number, server in enumerate(servers):
                clock.sleep(max(0, began + number / self._rate - clock.monotonic()))
                is_due = clock.now() - self._last_asked(server) > self.context.max_age_seconds / 2
                is_late = clock.monotonic() - began > (longest if is_due else seconds)
                if is_late or self._is_needed or not self.context.keep_going():
                    return False
                self._progress("Sampling CPU use", number + 1, most)
                slots.acquire()
                reading = pool.submit(self._read, server, turns[server.host])
                reading.add_done_callback(lambda _: slots.release())
        return True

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
        since = now - self.context.window_seconds  # some lie ahead, if the clock was set back
        rates = [r for r in old.rates if since < r[1] <= now] if old else []
        # A counter restarts with the server, and on a new host. A long gap would hide peaks.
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
            cpu_highest=max(recent) if context.needs_highest else None,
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
        """If this cache is lost, servers count with their full flavor size until sampled again."""
        if folder := self.context.state_directory:
            with suppress(OSError, ValueError, msgspec.DecodeError):
                return msgspec.msgpack.decode((folder / name).read_bytes(), type=kind)
        return {}
