"""A cloud's own last weeks as a workload, from Nova's records of past servers."""

import math

import numpy as np
from msgspec.structs import replace

from adapters.cloud import Past
from adapters.errors import InputError
from adapters.snapshot import Server, Snapshot
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.simulation.workload import DAY, Floats, Workload

_MOST_SAMPLES = 5_000_000
_SHORTEST_SECONDS = 3600
LOOK_BACK_SECONDS = 7 * DAY  # a deletion before the replay shows that its records are complete


def replay(cloud: CloudView, past: Past, since: float, now: float) -> tuple[Snapshot, Workload]:
    """Today's hosts with the servers that ran all the time, and the servers that came or went."""
    start = max(since, past.complete_since or now)
    present = {server.id: server for server in cloud.full_snapshot.servers}
    if now - start < _SHORTEST_SECONDS:
        raise InputError(
            "Nova has less than an hour of records of deleted servers, so there is nothing to "
            "replay. Replay more days, or keep deleted servers longer in Nova's database. You can "
            "also simulate a trace with --trace."
        )
    lives = [
        life
        for life in sorted(past.lifetimes, key=lambda life: (life.started, life.server.id))
        if (life.ended or 0) > start or (life.started >= start and life.server.id in present)
    ]
    changing = {life.server.id for life in lives}
    steady = tuple(server for server in present.values() if server.id not in changing)
    # A server in the snapshot has its exact allocation, and the reasons why it is not movable.
    others = [
        present.get(life.server.id) or replace(life.server, status="ACTIVE") for life in lives
    ]
    servers, seconds = [*steady, *others], now - start
    samples = max(1, min(math.ceil(seconds / 1800), _MOST_SAMPLES // max(len(servers), 1)))
    cpu, memory = _use(servers, "cpu_used", "vcpus"), _use(servers, "memory_used_mb", "memory_mb")
    is_measured = not np.isnan(cpu).all()
    arrives = [life.started - start if life.started >= start else -np.inf for life in lives]
    leaves = [np.inf if life.ended is None else life.ended - start for life in lives]
    workload = Workload(
        seconds=seconds,
        vcpus=np.array([server.vcpus for server in servers], np.int64),
        memory_mb=np.array([server.memory_mb for server in servers], np.int64),
        arrives=np.array([-np.inf] * len(steady) + arrives),
        leaves=np.array([np.inf] * len(steady) + leaves),
        step=seconds / samples,
        cpu=cpu[:, None] * np.ones(samples) if is_measured else None,
        memory=memory[:, None] * np.ones(samples) if is_measured else None,
        notes=_notes(seconds, now - since, is_measured=is_measured),
        start=start,
        originals=dict(enumerate(others, len(steady))),
        alike=cloud.reserves.of,
    )
    return replace(cloud.full_snapshot, servers=steady), workload


def _use(servers: list[Server], used: str, size: str) -> Floats:
    """Each server's share of its size. A server that was not measured gets the mean share."""
    amounts = np.array([getattr(server, used) for server in servers], np.float64)
    sizes = np.array([max(getattr(server, size), 1) for server in servers])
    known = ~np.isnan(amounts)
    mean = amounts[known].sum() / sizes[known].sum() if known.any() else np.nan
    return np.where(known, amounts / sizes, mean)


def _notes(seconds: float, asked: float, *, is_measured: bool) -> tuple[str, ...]:
    notes = [f"The workload is this cloud's last {seconds / DAY:.1f} days, on today's hosts."]
    if seconds < 0.9 * asked:
        notes.append("It begins at the oldest deletion that moacs found in Nova's records.")
    if is_measured:
        notes.append(
            "Each server has today's measured use all the time. A deleted or unmeasured server "
            "has the mean use of the others."
        )
    notes.append(
        "In the replay, moacs starts without history. To leave out the days in which it learns, "
        "use --from-hour."
    )
    return tuple(notes)
