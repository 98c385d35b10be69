"""Measured use from Prometheus: two queries for each measure, and part of the cloud."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import TypeVar
from urllib.parse import unquote_to_bytes

import requests
from msgspec.structs import replace
from requests.auth import HTTPBasicAuth

from adapters.errors import CloudError, SecretUrl, brief
from adapters.snapshot import Snapshot, Use
from adapters.usage.source import Context, Usage, UsageSource

Reading = TypeVar("Reading")

_STEP_SECONDS = 300
_FINE_STEP_SECONDS = 60
PART = "$part"  # in a query: a regular expression for a share of the names
_SAMPLES_FOR_A_PART = 4_000_000  # Prometheus holds several times this, and allows 50,000,000
_MOST_PARTS = 256
_TOO_MANY = ("too many samples", "exceeded the maximum number of")  # as Prometheus and Mimir say


@dataclass(frozen=True)
class Queries:
    """Instant queries in cores and MiB, and the label that names the server or host."""

    label: str = ""
    cpu: str = ""
    memory: str = ""
    idle_memory: str = ""  # the part of `memory` that is allocated but does not indicate overload


_DOMAIN = (
    " * on (domain, instance) group_left (instance_id)"
    ' max by (domain, instance, instance_id) (libvirt_domain_openstack_info{domain=~"$part"})'
)
_NODE = " * on (instance) group_left (nodename) max by (instance, nodename) (node_uname_info)"
PRESETS = {
    # Ceilometer polls every five minutes by default.
    "ceilometer": Queries(
        "resource",
        'rate(ceilometer_cpu{resource=~"$part"}[15m]) / 1e9',
        # Prefer the host's view of the memory, if polled. The server's own view needs a driver.
        'last_over_time(ceilometer_memory_resident{resource=~"$part"}[15m])'
        ' or last_over_time(ceilometer_memory_usage{resource=~"$part"}[15m])',
    ),
    "libvirt": Queries(
        "instance_id",
        'rate(libvirt_domain_info_cpu_time_seconds_total{domain=~"$part"}[5m])' + _DOMAIN,
        'libvirt_domain_memory_stats_rss_bytes{domain=~"$part"} / 1048576' + _DOMAIN,
    ),
    # With --libvirt.export-nova-metadata. Its memory figure is the server's size, not its use.
    "libvirt_kumina": Queries(
        "uuid", 'rate(libvirt_domain_info_cpu_time_seconds_total{domain=~"$part"}[5m])'
    ),
    "node_exporter": Queries(
        "nodename",
        "sum by (instance) (clamp_min(1 - max by (instance, cpu)"
        ' (rate(node_cpu_seconds_total{mode="idle"}[5m])), 0))' + _NODE,
        "(node_memory_MemTotal_bytes - node_memory_MemAvailable_bytes) / 1048576" + _NODE,
        "node_memory_HugePages_Free * node_memory_Hugepagesize_bytes / 1048576" + _NODE,
    ),
    "none": Queries(),
}


class _TooLarge(CloudError):
    pass


class Prometheus(UsageSource):
    def __init__(
        self,
        context: Context,
        *,
        url: str,
        session: requests.Session,
        timeout: float,
        servers: Queries,
        hosts: Queries,
    ) -> None:
        super().__init__(context)
        parts = SecretUrl(url)
        if parts.password is not None and not session.auth:
            session.auth = HTTPBasicAuth(*map(unquote_to_bytes, (parts.user, parts.password)))
        self._url = f"{parts.scheme}://{parts.address.rstrip('/')}"
        self._session, self._timeout = session, timeout
        self._servers, self._hosts, self._parts = servers, hosts, 1

    def measure(self, snapshot: Snapshot) -> Usage:
        self._parts = max(
            self._parts, parts_for(len(snapshot.servers), self.context.window_seconds)
        )
        hosts = _by_host(self._uses(self._hosts), snapshot)
        servers, queries = self._uses(self._servers), self._servers
        if self.context.needs_highest and queries.cpu:
            span = _span(self.context.sustained_seconds, _FINE_STEP_SECONDS)
            query = f"max_over_time((max by ({queries.label}) ({queries.cpu}))[{span}])"
            highest = self._query(query, queries.label)
            servers = {id_: replace(u, cpu_highest=highest.get(id_)) for id_, u in servers.items()}
        return Usage(servers=servers, hosts=hosts)

    def of_hosts(self, query: str, snapshot: Snapshot) -> dict[str, float]:
        label = self._hosts.label
        return _by_host(self._query(f"max by ({label}) ({query})", label), snapshot)

    def _uses(self, queries: Queries) -> dict[str, Use]:
        cpu, cpu_sustained = self._summaries(queries.cpu, queries.label)
        memory, memory_sustained = self._summaries(
            queries.memory, queries.label, queries.idle_memory
        )
        return {
            key: Use(
                cpu_used=cpu.get(key),
                memory_used_mb=memory.get(key),
                cpu_sustained=cpu_sustained.get(key),
                memory_sustained_mb=memory_sustained.get(key),
            )
            for key in cpu.keys() | memory.keys()
        }

    def _summaries(
        self, query: str, label: str, idle: str = ""
    ) -> tuple[dict[str, float], dict[str, float]]:
        if not query:
            return {}, {}
        context = self.context
        # `max` joins the series of a server that changed host, and ignores duplicates.
        now = f"max by ({label}) ({query})"
        fresh = f"count_over_time(({now})[{_span(context.max_age_seconds, _FINE_STEP_SECONDS)}])"
        window = _span(context.window_seconds, _STEP_SECONDS)
        high = f"quantile_over_time({context.percentile / 100}, ({now})[{window}]) and {fresh}"
        if idle:
            now = f"({now} - max by ({label}) ({idle})) or {now}"
        recent = f"({now})[{_span(context.sustained_seconds, _FINE_STEP_SECONDS)}]"
        steps = max(1, int(context.sustained_seconds // _FINE_STEP_SECONDS))
        low = f"min_over_time({recent}) and count_over_time({recent}) >= {steps}"
        return self._query(high, label), self._query(low, label)

    def _query(self, query: str, label: str) -> dict[str, float]:
        while True:
            try:
                found: dict[str, float] = {}
                for part in _patterns(self._parts) if PART in query else [""]:
                    for key, value in self._ask(query.replace(PART, part), label).items():
                        found[key] = max(value, found.get(key, value))
                return found
            except _TooLarge:
                if PART not in query or self._parts == _MOST_PARTS:
                    raise
                self._parts = min(2 * self._parts, _MOST_PARTS)

    def _ask(self, query: str, label: str) -> dict[str, float]:
        self.context.keep_going()
        form = {"query": query, "time": f"{self.context.clock.now():.0f}"}
        try:
            reply = self._session.post(
                f"{self._url}/api/v1/query",
                form,
                timeout=self._timeout,
                verify=self._session.verify,
            )
        except requests.exceptions.SSLError:
            raise CloudError(
                "The TLS connection to Prometheus failed. Check [prometheus] ca_file."
            ) from None
        except (OSError, ValueError) as error:
            cause = type(error).__name__
            raise CloudError(
                f"Cannot reach Prometheus ({cause}). Check [prometheus] url."
            ) from None
        if reply.status_code in (401, 403):
            raise CloudError(
                "Prometheus refused the credentials. Check the [prometheus] section. For Mimir, "
                "also set `tenant`."
            )
        if reply.status_code == 429:
            raise CloudError(
                "Prometheus or its proxy answered 429 (too many requests). Raise its rate limit "
                "for queries."
            )
        try:
            body = reply.json()
            if body["status"] != "success":
                said = f"Prometheus refused a query: {brief(body['error'])}."
                if any(words in body["error"] for words in _TOO_MANY):
                    raise _TooLarge(f'{said} Add a matcher such as domain=~"{PART}" to the query.')
                raise CloudError(f"{said} Correct the query.")
            series = body["data"]["result"]
            values = {s["metric"].get(label, ""): float(s["value"][1]) for s in series}
        except (ValueError, LookupError, TypeError):
            if reply.status_code in (502, 503, 504):
                code = reply.status_code
                raise CloudError(
                    f"Prometheus is not available ({code}). Check that it is running."
                ) from None
            raise CloudError(
                f"The reply ({reply.status_code}) is not from Prometheus. Check [prometheus] url."
            ) from None
        return {key: value for key, value in values.items() if key and math.isfinite(value)}


def _by_host(readings: dict[str, Reading], snapshot: Snapshot) -> dict[str, Reading]:
    """Key the values by Nova's host names. A short name matches only if it is unambiguous."""
    by_short = defaultdict(list)
    for name, reading in readings.items():
        by_short[_short(name)].append(reading)
    hosts = {}
    for host in snapshot.hosts:
        exact = readings.get(host.name) or readings.get(host.node or "")
        alike = [exact] if exact else by_short[_short(host.name)]
        if len(alike) == 1:
            hosts[host.name] = alike[0]
    return hosts


def parts_for(servers: int, window_seconds: float) -> int:
    """The initial number of parts. It doubles whenever Prometheus finds a part too large."""
    return min(
        math.ceil(servers * window_seconds / _STEP_SECONDS / _SAMPLES_FOR_A_PART), _MOST_PARTS
    )


def _patterns(parts: int) -> list[str]:
    """Each name matches exactly one pattern. Domain names and server ids end in hex digits."""
    if parts == 1:
        return [".*"]
    ends = [[f"{end:02x}" for end in range(first, 256, parts)] for first in range(parts)]
    patterns = [f".*({'|'.join(each)})" for each in ends]
    return [patterns[0] + "|.*[^0-9a-f].?|.?", *patterns[1:]]


def _span(seconds: float, step: int) -> str:
    return f"{max(int(seconds), step)}s:{step}s"


def _short(name: str) -> str:
    return name.split(":")[0].split(".")[0].lower()
