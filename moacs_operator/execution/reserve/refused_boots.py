"""The last resort: a boot failed with NoValidHost, but it would fit on a host that moacs disabled.

The reserve knows only the flavors in use, and not all of the scheduler's rules.
"""

from collections import Counter
from collections.abc import Iterable

import structlog

from adapters.cloud import DISABLED_TRAIT, REPORT_TRAIT, RefusedBoot
from adapters.snapshot import Host
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.lifecycle import HostLifecycle
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.reserve.tracker import ReserveNow
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve.room import gap_for

log = structlog.get_logger()

_MOST_REMEMBERED = 10_000
_MOST_TRIED = 3


class RefusedBoots:
    def __init__(self, context: ReadContext, hosts: HostLifecycle, records: HostRecords) -> None:
        self._context, self._hosts, self._records = context, hosts, records
        self._seen: dict[str, None] = {}

    def answer(self, boots: Iterable[RefusedBoot], now: ReserveNow) -> None:
        """Enable at most one host per flavor and zone, as a tenant may boot many at once."""
        new = [boot for boot in boots if boot.server.id not in self._seen]
        self._seen = dict.fromkeys([*self._seen, *(b.server.id for b in new)][-_MOST_REMEMBERED:])
        for boot in {(b.server.flavor, b.server.required_traits, b.zone): b for b in new}.values():
            self._answer(boot, now)

    def _answer(self, boot: RefusedBoot, now: ReserveNow) -> None:
        hosts, records, rules = self._hosts, self._records, now.rules
        gap, flavor = gap_for(rules, boot.server), boot.server.flavor or "(no name)"
        ours, useful, enabled_then = list[str](), list[str](), set[str]()
        self._context.backlog.read(
            lambda: enabled_then.update(self._context.journal.disabled_since(boot.at))
        )
        # A neighborhood that has the flavor is known to take it.
        homes = {s.host for s in now.cloud.snapshot.servers if s.flavor == boot.server.flavor}
        for reserve in sorted(now.reserves, key=lambda each: homes.isdisjoint(each.hosts)):
            could = reserve.when_empty.hosts_with(gap)
            fitting = {name for name in could if _suits(now.cloud, reserve.hosts[name], boot)}
            fitting -= enabled_then
            ours += sorted(fitting & records.names())
            # Enabling a host does not help if an identical host is enabled and empty. But no API
            # shows PCI devices or huge pages, so a few hosts are tried for servers that need them.
            awake = fitting & now.room(reserve).free.keys()
            empty = Counter(_sort(reserve.hosts[name]) for name in awake if now.is_empty(name))
            enough = _MOST_TRIED if boot.server.unmodelled else 1
            tried = {sort for sort, count in empty.items() if count >= enough}
            wakeable = now.wakeable(reserve, records.that_may_be_off())
            useful += [h for h in wakeable if h in fitting and _sort(reserve.hosts[h]) not in tried]
        coming = next(filter(hosts.is_on_its_way, ours), None)
        if not (host := coming or next(filter(hosts.can_wake_now, useful), None)):
            return
        why = f"Nova found no host for a server of flavor {flavor}"
        log.error(
            "A boot failed with NoValidHost while hosts were disabled", flavor=flavor, waking=host
        )
        hosts.wake(host, now.services[host], why)
        text = (
            f"{why} while {host} was disabled, so moacs enabled {host}. "
            "The owner must create the server again"
        )
        records.hold(
            Kind.REFUSED_BOOT, flavor[:255], text, now.cloud.config.migration.avoid_hours * 3600
        )


def _suits(cloud: CloudView, host: Host, boot: RefusedBoot) -> bool:
    metadata = [cloud.snapshot.aggregate_metadata.get(name, {}) for name in host.aggregates]

    def has(key: str, wanted: str) -> bool:
        values = {v.strip() for data in metadata if key in data for v in data[key].split(",")}
        return wanted in values or (bool(values) and " " in wanted)  # such as `>= 2`: it may

    in_zone = not (boot.zone and host.zone) or boot.zone == host.zone
    return in_zone and all(has(key, wanted) for key, wanted in boot.aggregate_specs.items())


def _sort(host: Host) -> object:
    traits = frozenset(t for t in host.traits if t not in (DISABLED_TRAIT, REPORT_TRAIT))
    return frozenset(host.capacity().items()), traits, host.cpu_features, host.aggregates
