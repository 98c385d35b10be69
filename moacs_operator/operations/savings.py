"""The savings of a period. Only a powered-off host saves energy: its idle power consumption."""

from collections import Counter
from collections.abc import Collection
from typing import Any

import msgspec
from msgspec import Struct

from adapters.snapshot import MEMORY_MB, VCPU, Host, Snapshot
from moacs_operator.config import options
from moacs_operator.journal.energy import UNWATCHED_SECONDS, Hour
from moacs_operator.journal.history import iso
from moacs_operator.journal.store import Journal
from moacs_operator.policy.cloud.energy import EnergyModel, HostEnergy, Source
from moacs_operator.policy.rules.rulebook import Rules

_TO_BE_CALLED_DOWN_SECONDS = 300


class OfHost(Struct, frozen=True, kw_only=True):
    host: str
    hours_disabled: float
    hours_off: float
    idle_watts: float
    watts_are: str  # a `Source`
    kwh: float


class Savings(Struct, frozen=True, kw_only=True):
    since: float
    until: float
    host_hours_disabled: float  # includes the hours powered off
    host_hours_off: float
    host_hours_off_unconfirmed: float = 0  # hours off since the driver last confirmed "off"
    kwh: float
    kwh_measured: float  # the rest rests on settings or on estimates
    money: float | None = None
    co2_kg: float | None = None
    hosts: list[OfHost]

    def document(self) -> dict[str, Any]:
        """For JSON, which has the times as text."""
        fields: dict[str, Any] = msgspec.to_builtins(self)
        return fields | {"since": iso(self.since), "until": iso(self.until)}


def savings(
    journal: Journal,
    settings: options.Power,
    since: float = 0,
    until: float | None = None,
    *,
    price: float | None = None,
    carbon: float | None = None,
) -> Savings:
    now = journal.clock.now()
    until = now if until is None else min(until, now)
    ended, periods = journal.energy.ended_periods(since, until), journal.energy.open_periods()
    periods = [period for period in periods if period.started < until]
    disabled = Counter({each.host: each.seconds for each in ended})
    off, unconfirmed = Counter({each.host: each.seconds_off for each in ended}), 0.0
    starts = [*(each.started for each in ended), *(period.started for period in periods)]
    for period in periods:
        # If moacs no longer runs, nothing says that its hosts are still as it left them.
        known = period.proven if period.is_off else period.seen
        end = min(known + UNWATCHED_SECONDS, until)
        seconds = max(0, end - max(period.started, since))
        if period.is_off:
            unconfirmed += max(0, end - max(period.proven, since))
        disabled[period.host] += round(seconds)
        off[period.host] += round(seconds) if period.is_off else 0
    energy = _energy(journal, settings, disabled)
    price = (settings.price_per_kwh or None) if price is None else price
    hosts = [
        OfHost(
            host=host,
            hours_disabled=disabled[host] / 3600,
            hours_off=off[host] / 3600,
            idle_watts=energy[host].idle,
            watts_are=energy[host].source.value,
            kwh=off[host] / 3600 * energy[host].idle / 1000,
        )
        for host in sorted(disabled)
    ]
    kwh = sum(host.kwh for host in hosts)
    return Savings(
        since=since or min(starts, default=until),
        until=until,
        host_hours_disabled=disabled.total() / 3600,
        host_hours_off=off.total() / 3600,
        host_hours_off_unconfirmed=round(unconfirmed) / 3600,
        kwh=kwh,
        kwh_measured=sum(host.kwh for host in hosts if host.watts_are == Source.MEASURED),
        money=None if price is None else kwh * price,
        co2_kg=None if carbon is None else kwh * carbon,
        hosts=hosts,
    )


def _energy(
    journal: Journal, settings: options.Power, hosts: Collection[str]
) -> dict[str, HostEnergy]:
    if not hosts:
        return {}
    known = {name: Host(name=name, vcpus=0, memory_mb=0) for name in hosts}
    known |= journal.energy.hardware()
    return EnergyModel(list(journal.energy.with_watts(known.values())), settings).of


def end_what_is_over(journal: Journal, snapshot: Snapshot) -> None:
    """End the periods of hosts that someone changed. A dry run does not track host states."""
    ours, now = (
        {host.name: host for host in snapshot.hosts if host.disabled_by_us},
        journal.clock.now(),
    )
    for period in journal.energy.open_periods():
        host, is_settled = ours.get(period.host), now > period.started + _TO_BE_CALLED_DOWN_SECONDS
        if is_settled and (not host or (period.is_off and host.up)):
            journal.energy.doubt(period.host)


def note_hour(journal: Journal, rules: Rules, off: Collection[str], reserve: float) -> None:
    """Record data for the plots of hosts against demand. `reserve` is in hosts."""
    cloud = rules.cloud
    hosts = [host for host in cloud.snapshot.hosts if rules.in_scope(host)]
    servers = [server for host in hosts for server in cloud.residents[host.name]]
    held = {VCPU: sum(s.vcpus for s in servers), MEMORY_MB: sum(s.memory_mb for s in servers)}
    share = max(n / max(sum(h.capacity()[r] for h in hosts), 1) for r, n in held.items())
    on = sum(host.name not in off for host in hosts)
    # The snapshot is from the start of the cycle, and `off` is from its end.
    enabled = sum(host.enabled and host.name not in off for host in hosts)
    hour = int(journal.clock.now() // 3600)
    journal.energy.set_hour(Hour(hour, len(hosts), on, share * len(hosts), enabled, reserve))
