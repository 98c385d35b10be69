"""The commands about hosts and their capacity, which only read: hosts and capacity."""

from collections import Counter
from pathlib import Path

import msgspec

from adapters.cloud import Flavor, flavors_in_use
from adapters.errors import InputError
from adapters.snapshot import read_snapshot
from adapters.text import count, some
from moacs_operator.cli.display import terminal
from moacs_operator.cli.display.terminal import say, table
from moacs_operator.cli.display.views import notes
from moacs_operator.cli.settings import settings
from moacs_operator.config.layers import Sources
from moacs_operator.execution.states import HostState
from moacs_operator.operations.hosts import Hosts, list_hosts
from moacs_operator.operations.planning import with_journal
from moacs_operator.policy.capacity.fits import find_flavor
from moacs_operator.policy.capacity.loss import Loss, if_lost
from moacs_operator.policy.capacity.usage import UNITS, Capacity, Zone, capacity_of
from moacs_operator.policy.cloud.names import named_hosts
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.runtime.control import Control


class _Source:
    """A snapshot file, or the cloud. Nothing is measured, because allocations are enough."""

    def __init__(self, config_files: Sources, os_cloud: str | None, file: Path | None) -> None:
        config, self._reader = settings(config_files), None
        self.recorded: dict[str, str] = {}
        if file:
            self.cloud = CloudView(read_snapshot(file), config)
            return
        from moacs_operator.wiring import Site

        with terminal.progress("Reading the cloud") as show:
            context = Site(config, os_cloud, Control(show)).context
            self._reader = context.reader
            self.cloud, self.recorded = with_journal(context, context.read())

    def flavors(self) -> list[Flavor]:
        if self._reader:
            return self._reader.flavors()
        return flavors_in_use(self.cloud.full_snapshot.servers)


def hosts(
    *, os_cloud: str | None, config_files: Sources, snapshot: Path | None, output: str
) -> None:
    source = _Source(config_files, os_cloud, snapshot)
    result = list_hosts(source.cloud, source.recorded)
    terminal.show(output, result, lambda: _show_hosts(result))


def capacity(
    *,
    os_cloud: str | None,
    config_files: Sources,
    snapshot: Path | None,
    output: str,
    flavor: str | None,
    lose: tuple[str, ...],
    more_hosts: tuple[str, ...],
) -> None:
    if more_hosts and not lose:
        raise InputError(
            "A name needs a flag before it. Use `--lose HOST...` or `--flavor FLAVOR`."
        )
    source = _Source(config_files, os_cloud, snapshot)
    cloud, loss, usage = source.cloud, None, None
    if lose:
        loss = if_lost(cloud, named_hosts(cloud.snapshot, (*lose, *more_hosts)))
    if flavor is not None:
        usage = capacity_of(Rules(cloud), [find_flavor(flavor, source.flavors())])
    elif not lose:
        usage = capacity_of(Rules(cloud), source.flavors())
    document: dict[str, object] = {}
    for part in (usage, usage.flavors[0] if usage and flavor else None, loss):
        document |= msgspec.to_builtins(part or {})

    def view() -> None:
        if loss:
            _show_loss(loss)
        if usage:
            (_show_flavor if flavor else _show_capacity)(usage)

    terminal.show(output, document, view)


def _show_hosts(result: Hosts) -> None:
    states = Counter(HostState[host.state.upper()].in_words for host in result.hosts)
    parts = ", ".join(f"{number:,} {state}" for state, number in states.most_common())
    say(f"{count(len(result.hosts), 'host')}{': ' if parts else ''}{parts}.", "bold")
    if down := [h.name for h in result.hosts if h.state == HostState.IN_USE.label and not h.up]:
        say(f"Enabled, but down: {some(down, 8)}.", "bold")
    rows = (
        (
            host.name,
            HostState[host.state.upper()].in_words,
            host.servers,
            f"{host.vcpus_used / max(host.vcpus, 1):.0%}",
            f"{host.memory_used_mb / max(host.memory_mb, 1):.0%}",
            host.reason,
        )
        for host in result.hosts
    )
    table(
        "Hosts, with what is allocated",
        ("Host", "State", ">Servers", ">vCPUs", ">Memory", "Reason"),
        rows,
    )


def _show_loss(loss: Loss) -> None:
    say(
        "Yes, all servers would still fit." if loss.survives else "No, not all servers would fit.",
        "bold",
    )
    say(loss.reason)
    notes(loss.notes)


def _show_flavor(result: Capacity) -> None:
    (total,) = result.flavors
    say(
        f"Nova can boot {count(total.fits_now, 'more server')} of flavor {total.flavor} now, and "
        f"{total.fits_after_waking:,} after waking.",
        "bold",
    )
    rows = [
        (z.name or "(none)", f"{z.flavors[0].fits_now:,}", f"{z.flavors[0].fits_after_waking:,}")
        for z in result.zones
    ]
    table("By zone", ("Zone", ">Now", ">After waking"), rows if len(rows) > 1 else ())
    notes(result.notes)


def _show_capacity(result: Capacity) -> None:
    ready, hosts = (sum(z.enabled_hosts for z in result.zones), sum(z.hosts for z in result.zones))
    say(f"{ready:,} of {count(hosts, 'host')} can take servers now.", "bold")
    for zone in result.zones:
        _show_zone(zone)
    say()
    say(
        "Reserved: the part of the free capacity that moacs keeps for new servers. "
        "Waking: the free capacity of the hosts that moacs disabled."
    )
    notes(result.notes)


def _show_zone(zone: Zone) -> None:
    rows = []
    for resource, each in zone.resources.items():
        label, unit = UNITS.get(resource, (resource, 1))
        amounts = (
            each.total,
            each.used,
            each.free,
            each.reserved,
            each.after_waking,
            each.unavailable,
        )
        rows.append((label, *(f"{amount // unit:,}" for amount in amounts)))
    name = f"Zone {zone.name}" if zone.name else "Hosts with no zone"
    table(name, ("", ">Total", ">Used", ">Free", ">Reserved", ">Waking", ">Unavailable"), rows)
    table(
        "New servers that fit there",
        ("Flavor", ">vCPUs", ">MiB", ">Now", ">After waking"),
        (
            (f.flavor, f.vcpus, f"{f.memory_mb:,}", f"{f.fits_now:,}", f"{f.fits_after_waking:,}")
            for f in zone.flavors
        ),
    )
