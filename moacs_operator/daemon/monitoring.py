"""Prometheus metrics and the health endpoint."""

import socket
import threading
from collections import Counter as Tally
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import get_args

import prometheus_client
from prometheus_client import CollectorRegistry, Counter, Gauge

from adapters.text import printable
from moacs_operator.config.options import host_and_port
from moacs_operator.daemon.health import Cause
from moacs_operator.execution.cycle_record import DRY_RUN, RUN, Cycle
from moacs_operator.execution.outcome import Status
from moacs_operator.execution.states import HostState, state_in_nova
from moacs_operator.journal.event_kinds import Event, EventKind
from moacs_operator.operations.savings import Savings
from moacs_operator.policy.advice.scope_warnings import stranded
from moacs_operator.policy.advice.upgrades import behind
from moacs_operator.policy.cloud.holds import Holds, Kind

_HOST_LABELS = {  # of moacs_hosts, whose spelling is older than that of moacs_host_state
    HostState.IN_USE: "enabled",
    HostState.DISABLED: "asleep",
    HostState.DRAINED: "drained",
    HostState.DISABLED_BY_OTHERS: "disabled",
}
_RESULTS = {
    EventKind.MIGRATION_COMPLETED: "completed",
    EventKind.MIGRATION_FAILED: "failed",
    EventKind.MIGRATION_ROLLED_BACK: "rolled-back",
}


class _Facts:
    """A gauge that is 1 for each set of labels that is currently true."""

    def __init__(self, gauge: Gauge) -> None:
        self._gauge, self._shown, self._mutex = gauge, set[tuple[str, str]](), threading.Lock()

    def show(self, facts: set[tuple[str, str]]) -> None:
        """Change only the differences. After a full clear, a scrape could miss every host."""
        with self._mutex:
            for labels in facts - self._shown:
                self._gauge.labels(*labels).set(1)
            for labels in self._shown - facts:
                self._gauge.remove(*labels)
            self._shown = facts


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        prometheus_client.ProcessCollector(registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"moacs_{name}", text, labels, registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"moacs_{name}", text, labels, registry=registry)

        self.active = gauge("active", "1 while this daemon holds the lock.")
        self.dry_run = gauge("dry_run", "1 in a dry run.")
        self.check_failures = counter("check_failures", "Reserve checks that failed.")
        self._wakes = counter("hosts_woken", "Times that moacs enabled a host again.")
        self.short = gauge(
            "neighborhoods_short",
            "Neighborhoods that are below their reserve and still have disabled hosts.",
        )
        self.config_refused = gauge(
            "config_refused", "1 if the daemon refused the configuration at the last reload."
        )
        self._stranded = gauge(
            "hosts_out_of_scope", "Hosts that moacs disabled and that are outside [scope]."
        )
        self._behind = gauge(
            "hosts_behind", "Disabled hosts that may have missed an OpenStack upgrade."
        )
        self._states = _Facts(gauge("host_state", "1 for the state of each host.", "host", "state"))
        self._drained = _Facts(gauge("host_drained", "1 for each drained host.", "host", "reason"))
        self._saved = {
            "host_hours_disabled": counter(
                "disabled_host_hours", "Host-hours during which moacs kept hosts disabled."
            ),
            "host_hours_off": counter(
                "off_host_hours", "Host-hours during which disabled hosts were powered off."
            ),
            "kwh": counter(
                "saved_kwh", "Energy saved in kWh, from each host's measured or assumed idle power."
            ),
        }
        self._saved_so_far = dict.fromkeys(self._saved, 0.0)
        self._unable = gauge(
            "unable", "1 for each cause that prevents the daemon from doing its job.", "cause"
        )
        self._cycles = counter("cycles", "Cycles, by outcome.", "outcome")
        self._moves = counter("migrations", "Migrations, by result.", "result")
        self._last = gauge("last_cycle_timestamp_seconds", "When the last cycle ended.")
        self._hosts = gauge("hosts", "Hosts at the start of the last cycle.", "state")
        self._planned = gauge("plan", "The size of the last plan.", "item")
        self._unmeasured = gauge(
            "unmeasured_ratio", "The share of servers with no CPU measurement."
        )
        self._holds = gauge("holds", "Holds, such as quarantines and cooldowns, by kind.", "kind")
        # A series that first appears at 1 shows no increase, so start them all at 0.
        for status in get_args(Status):
            self._cycles.labels(status)
        for result in _RESULTS.values():
            self._moves.labels(result)

    def count(self, event: Event) -> None:
        """The counters follow the events, so they include the work of every operation."""
        if event.kind in _RESULTS:
            self._moves.labels(_RESULTS[event.kind]).inc()
        elif event.kind == EventKind.HOST_BACK:
            self._wakes.inc()
        elif event.kind == EventKind.CYCLE_ENDED and event.subject in (RUN, DRY_RUN):
            self._cycles.labels(event.code).inc()
            self._last.set_to_current_time()

    def show_cycle(self, cycle: Cycle) -> None:
        """What the last cycle saw and planned."""
        if cycle.rules:
            self._stranded.set(len(stranded(cycle.rules)))
            self._behind.set(len(behind(cycle.rules.cloud)))
            states = Tally(map(state_in_nova, cycle.rules.cloud.snapshot.hosts))
            for state, label in _HOST_LABELS.items():
                self._hosts.labels(label).set(states[state])
        if plan := cycle.plan:
            self._planned.labels("migrations").set(len(plan.migrations))
            self._planned.labels("released").set(len(plan.released))
            self._planned.labels("released_bound").set(plan.released_bound or 0)
            self._unmeasured.set(plan.unmeasured_cpu / max(plan.servers, 1))

    def show_savings(self, saved: Savings) -> None:
        for name, counter in self._saved.items():
            more = max(0, getattr(saved, name) - self._saved_so_far[name])
            counter.inc(more)
            self._saved_so_far[name] += more

    def show_holds(self, holds: Holds) -> None:
        drained = {(hold.subject, hold.reason) for hold in holds.of_kind(Kind.DRAINED)}
        self._drained.show(drained)
        kinds = Tally(hold.kind for hold in holds.all)
        for kind in Kind:
            self._holds.labels(kind.value).set(kinds[kind])

    def show_states(self, hosts: Mapping[str, HostState]) -> None:
        self._states.show({(host, state.label) for host, state in hosts.items()})

    def stop_acting(self) -> None:
        """Only a cycle updates these gauges, so their old values would keep alerts firing."""
        for gauge in (self._stranded, self._behind, self._unmeasured):
            gauge.set(0)
        self._hosts.clear()
        self._planned.clear()

    def show_problems(self, problems: Mapping[Cause, str]) -> None:
        for cause in get_args(Cause):
            self._unable.labels(cause).set(cause in problems)


def serve(
    listen: str, metrics: Metrics, problems: Callable[[], Mapping[Cause, str]]
) -> ThreadingHTTPServer:
    """Raises OSError if it cannot listen on the address."""
    host, port = host_and_port(listen)

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            status, body = 404, b"Try /metrics or /healthz\n"
            if path == "/metrics":
                metrics.show_problems(problems())
                status, body = 200, prometheus_client.generate_latest(metrics.registry)
            elif path == "/healthz":
                lines = [f"{cause}: {printable(text)}\n" for cause, text in problems().items()]
                status, body = (503, "".join(lines).encode()) if lines else (200, b"ok\n")
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, *_: object) -> None:
            """A scraper that hangs up is not worth a traceback."""

    server = Server((host, port), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server
