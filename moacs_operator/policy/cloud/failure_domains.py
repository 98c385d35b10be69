"""Sets of hosts that can fail together, such as racks."""

from collections.abc import Collection, Mapping

from adapters.snapshot import Host, Snapshot
from moacs_operator.config.options import Config
from moacs_operator.policy.cloud.names import matches
from moacs_operator.policy.cloud.neighborhoods import Neighborhoods

Division = Mapping[str, str]
"""Each host's domain. A cloud can be divided in several ways, such as by rack and by power feed."""
_THE_REST = "(other hosts)"


def divisions_of(snapshot: Snapshot, config: Config, layout: Neighborhoods) -> list[Division]:
    """Only the divisions that split a neighborhood. No migration could change the others."""
    settings, hosts, divisions = config.neighborhoods, snapshot.hosts, list[Division]()
    if config.solver.objective == "power":  # the objective `hosts` keeps the plans of the paper
        divisions += [{h.name: _within(h, joined) for h in hosts} for joined in layout.joined_sets]
        if settings.metadata_key:
            divisions.append({host.name: _within(host, host.aggregates) for host in hosts})
    if patterns := settings.failure_domains:
        divisions.append({h.name: named_domain(h, patterns) or _THE_REST for h in hosts})
    return [
        division
        for division in divisions
        if any(len({division[h.name] for h in pool}) > 1 for pool in layout.pools.values())
    ]


def _within(host: Host, aggregates: Collection[str]) -> str:
    return ", ".join(sorted(name for name in host.aggregates if name in aggregates)) or _THE_REST


def named_domain(host: Host, patterns: Collection[str]) -> str | None:
    """An aggregate, or the entry of `failure_domains` that matches the host's name."""
    for pattern in patterns:
        if aggregates := [name for name in host.aggregates if matches(name, [pattern])]:
            return min(aggregates)
        if any(matches(name, [pattern]) for name in host.names):
            return pattern
    return None
