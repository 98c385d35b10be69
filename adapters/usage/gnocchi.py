"""Measured use from Gnocchi, as Ceilometer stores it there: a query for each hundred servers."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

from adapters.errors import CloudError, Refused, brief
from adapters.openstack.client.api import Json, NotFound, ReadApi, segment
from adapters.snapshot import Snapshot, Use
from adapters.text import count
from adapters.usage.source import Context, Usage, UsageSource

Series = list[tuple[float, float]]  # the end of each period, and the mean over it
History = dict[float, Series]  # by granularity, in seconds; the finest is first
Steps = frozenset[float]  # granularities
Key = tuple[str, str]  # a metric and a server

_BATCH = 100
_CPU = "cpu"  # a counter, in nanoseconds
_MEMORY = ("memory.resident", "memory.usage")  # in MiB: the host's view, or else the server's
_COARSE_SECONDS = 900  # means over longer periods hide peaks
_SLACK = 0.05  # the share of the window that may be missing from a granularity
_NO_MEAN: Steps = frozenset({math.inf})
_POLICIES_FOR_A_QUERY = 4  # the others wait for the next cycle: most belong to new servers
_MEMORY_SECONDS = 6 * 3600  # an operator can change a policy, or assign a different policy


@dataclass
class _Known:
    """What earlier measurements found out about the archive policies."""

    since: float
    steps: dict[Key, Steps] = field(default_factory=dict)
    policies: dict[Key, Json] = field(default_factory=dict)


class Gnocchi(UsageSource):
    def __init__(self, context: Context, api: ReadApi) -> None:
        super().__init__(context)
        self._api = api
        self._known = _Known(-math.inf)

    def measure(self, snapshot: Snapshot) -> Usage:
        ids, uses = [server.id for server in snapshot.servers], {}
        if abs((now := self.context.clock.now()) - self._known.since) > _MEMORY_SECONDS:
            self._known = _Known(now)
        reader = _Reader(self.context, self._api, self._known)
        for start in range(0, len(ids), _BATCH):
            if not self.context.keep_going():
                break
            batch = ids[start : start + _BATCH]
            counters, memory = reader.read(_CPU, batch), reader.read(_MEMORY[0], batch)
            memory |= reader.read(_MEMORY[1], [id_ for id_ in batch if not memory.get(id_)])
            for id_ in batch:
                cores = {step: _cores(series) for step, series in counters.get(id_, {}).items()}
                cpu, mib = self._summary(cores), self._summary(memory.get(id_, {}))
                uses[id_] = Use(
                    cpu_used=cpu[0],
                    cpu_sustained=cpu[1],
                    memory_used_mb=mib[0],
                    memory_sustained_mb=mib[1],
                    cpu_highest=self._highest(cores) if cpu[0] is not None else None,
                )
        return Usage(servers=uses, notes=reader.notes())

    def _highest(self, history: History) -> float | None:
        if not self.context.needs_highest:
            return None
        finest = next(filter(None, history.values()))
        since = finest[-1][0] - self.context.sustained_seconds
        return max(value for at, value in finest if at > since or at == finest[-1][0])

    def _summary(self, history: History) -> tuple[float | None, float | None]:
        """The percentile, and the lowest value of the last minutes if samples cover them."""
        context, now = self.context, self.context.clock.now()
        ranked = [series for series in history.values() if series]
        if not ranked or ranked[0][-1][0] < now - context.max_age_seconds:
            return None, None
        # Each granularity has its own lifetime, and that of the finest is often an hour.
        # A young server has little in any of them, so they are compared with each other.
        oldest = max(now - context.window_seconds, min(series[0][0] for series in ranked))
        whole = next((series for series in ranked if _reaches(series, oldest, now)), ranked[-1])
        values = sorted(value for _, value in whole)
        high = values[math.ceil(len(values) * context.percentile / 100) - 1]
        for series in ranked[: ranked.index(whole) + 1]:
            since = series[-1][0] - context.sustained_seconds
            if series[0][0] <= since:
                return high, min([value for at, value in series if at > since] or [series[-1][1]])
        return high, None


class _Reader:
    """The queries of one measurement.

    Gnocchi answers only with the granularities that all metrics of a query share. It refuses the
    query if they share none, or if a metric has no mean. So servers with different archive policies
    need separate queries. They are found by bisection, and remembered for the next measurement.
    """

    def __init__(self, context: Context, api: ReadApi, known: _Known) -> None:
        self._context, self._api, self._known = context, api, known
        self._now = context.clock.now()
        self._start = self._now - context.window_seconds
        self._short: dict[str, set[str]] = defaultdict(set)  # servers, by archive policy
        self._lacking: dict[str, set[str]] = defaultdict(set)  # servers with no mean, by metric
        self._failure = ""

    def read(self, metric: str, ids: list[str]) -> dict[str, History]:
        groups = defaultdict(list)
        found: dict[str, History] = {}
        for id_ in ids:
            groups[self._known.steps.get((metric, id_))].append(id_)
        for known, group in groups.items():
            found |= self._read_alike(metric, group, known)
        return found

    def notes(self) -> tuple[str, ...]:
        hours = self._context.window_seconds / 3600
        notes = [
            f"Gnocchi's archive policy {brief(policy, 80)} keeps less than the {hours:g} hours of "
            f"[usage] window_hours, so the measured use of {_servers(ids)} may have missed peaks. "
            "Increase the timespan of the policy."
            for policy, ids in sorted(self._short.items())
        ]
        notes += [
            f"moacs cannot read the metric {metric} of {_servers(ids)}, because its archive policy "
            "in Gnocchi does not have the aggregation method `mean`. Use a policy that has this "
            "method."
            for metric, ids in sorted(self._lacking.items())
        ]
        if self._failure:
            notes.append(
                "moacs cannot check that Gnocchi keeps enough history for [usage] window_hours, "
                f"because it cannot read the archive policies: {self._failure}"
            )
        return tuple(notes)

    def _read_alike(self, metric: str, ids: list[str], known: Steps | None) -> dict[str, History]:
        if not self._context.keep_going():
            return {}
        try:
            found = self._ask(metric, ids)
        except NotFound:  # either none of them has the metric, or one has it with no mean
            ids = [each["id"] for each in self._resources(ids) if metric in each["metrics"]]
            if len(ids) > 1 and known != _NO_MEAN:
                return self._read_halves(metric, ids)
            for id_ in ids:
                self._known.steps[metric, id_] = _NO_MEAN
                self._lacking[metric].add(id_)
            return {}
        except Refused:
            if len(ids) == 1:
                raise
            return self._read_halves(metric, ids)
        steps = frozenset(step for history in found.values() for step in history)
        short, unchecked = self._too_short(metric, found)
        is_coarse = min(steps, default=0) > _COARSE_SECONDS
        if (short or is_coarse) and len(ids) > 1 and steps != known:
            return self._read_halves(metric, ids)  # each alone may have a better granularity
        for id_, policy in short.items():
            self._short[policy].add(id_)
        self._known.steps |= {
            (metric, id_): steps for id_ in ids if found.get(id_) and id_ not in unchecked
        }
        return found

    def _read_halves(self, metric: str, ids: list[str]) -> dict[str, History]:
        half = len(ids) // 2
        first, second = (self._read_alike(metric, part, None) for part in (ids[:half], ids[half:]))
        return first | second

    def _ask(self, metric: str, ids: list[str]) -> dict[str, History]:
        body = {
            "operations": f"(metric {metric} mean)",
            "resource_type": "generic",
            "search": {"in": {"id": ids}},
        }
        start = datetime.fromtimestamp(self._start, UTC).isoformat()
        reply = self._api.search("metric", "/v1/aggregates", body, start=start, fill="dropna")
        found = {}
        for id_, metrics in reply.get("measures", {}).items():
            history = defaultdict(list)
            for at, step, value in metrics[metric]["mean"]:
                if value is not None:
                    history[step].append((datetime.fromisoformat(at).timestamp() + step, value))
            found[id_] = {step: sorted(history[step]) for step in sorted(history)}
        return found

    def _resources(self, ids: list[str]) -> list[Json]:
        resources: Any = []
        with suppress(NotFound):
            resources = self._api.search(
                "metric", "/v1/search/resource/generic", {"in": {"id": ids}}
            )
        return list(resources)

    def _too_short(self, metric: str, found: dict[str, History]) -> tuple[dict[str, str], set[str]]:
        """The archive policy of each server whose history is short because of its policy.

        Also returns the servers whose policy has not been checked yet.
        """
        starts = {
            id_: min(series[0][0] for series in history.values())
            for id_, history in found.items()
            if history and not any(_reaches(s, self._start, self._now) for s in history.values())
        }
        policies = self._known.policies
        unasked = [id_ for id_ in starts if (metric, id_) not in policies]
        for id_ in self._most_suspect({id_: starts[id_] for id_ in unasked}):
            if self._failure or not self._context.keep_going():
                break
            path = f"/v1/resource/generic/{segment(id_)}/metric/{metric}"
            try:
                policies[metric, id_] = self._api.get("metric", path)["archive_policy"]
            except NotFound:  # it was deleted just now
                continue
            except CloudError as error:
                self._failure = str(error)
        short = {
            id_: policy["name"]
            for id_ in starts
            if (policy := policies.get((metric, id_))) and self._drops(policy, found[id_])
        }
        return short, {id_ for id_ in unasked if (metric, id_) not in policies}

    def _most_suspect(self, starts: dict[str, float]) -> list[str]:
        """The servers whose history begins longest after Gnocchi created their resource."""
        lost = dict.fromkeys(starts, 0.0)
        if len(starts) > _POLICIES_FOR_A_QUERY and not self._failure:
            with suppress(CloudError, KeyError, TypeError, ValueError):  # affects only the order
                for resource in self._resources(list(starts)):
                    first = datetime.fromisoformat(resource["started_at"]).timestamp()
                    lost[resource["id"]] = starts[resource["id"]] - first
        return sorted(starts, key=lambda id_: (-lost[id_], starts[id_]))[:_POLICIES_FOR_A_QUERY]

    def _drops(self, policy: Json, history: History) -> bool:
        """Whether the policy has these granularities, and keeps none for the whole window."""
        points = {_seconds(item["granularity"]): item["points"] for item in policy["definition"]}
        return all(
            step in points and step * (points[step] or math.inf) < self._context.window_seconds
            for step in history
        )


def _reaches(series: Series, oldest: float, now: float) -> bool:
    """Whether the series goes back to that time, within one polling interval."""
    poll = (series[-1][0] - series[0][0]) / max(len(series) - 1, 1)
    return series[0][0] <= oldest + max(poll, _SLACK * (now - oldest))


def _seconds(duration: str) -> float:
    """From the form `2 days, 0:05:00`."""
    days, _, time = duration.rpartition(", ")
    hours, minutes, seconds = map(float, time.split(":"))
    return ((int(days.split()[0]) * 24 if days else 0) + hours) * 3600 + minutes * 60 + seconds


def _servers(ids: set[str]) -> str:
    return count(len(ids), "server")


def _cores(counter: Series) -> Series:
    """The counter starts again after a reboot or a migration."""
    return [
        (t1, (v1 - v0) / 1e9 / (t1 - t0)) for (t0, v0), (t1, v1) in pairwise(counter) if v1 >= v0
    ]
