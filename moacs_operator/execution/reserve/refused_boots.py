"""The last resort: a boot failed with NoValidHost, but it would fit on a host that moacs disabled.

A burst can be larger than the reserve. The reserve also knows only the flavors in use, and not all
of the scheduler's rules.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from functools import partial

import structlog
from msgspec.structs import replace

from adapters.cloud import DISABLED_TRAIT, REPORT_TRAIT, Lifetime, RefusedBoot
from adapters.snapshot import Host, Resources
from adapters.text import some
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.lifecycle import HostLifecycle
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.reserve.tracker import ReserveNow
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve import demand
from moacs_operator.policy.reserve.requests import Fitting, Request
from moacs_operator.policy.reserve.reserve import Reserve
from moacs_operator.policy.reserve.room import gap_for

log = structlog.get_logger()

_MOST_REMEMBERED = 10_000
_MOST_TRIED = 3
_WAITING_SECONDS = 600  # a refused server counts as demand for about as long as a host boots


class RefusedBoots:
    def __init__(self, context: ReadContext, hosts: HostLifecycle, records: HostRecords) -> None:
        self._context, self._hosts, self._records = context, hosts, records
        self._seen: dict[str, None] = {}
        self._waiting: dict[Hashable, RefusedBoot] = {}  # a retry replaces the earlier attempt
        self._counted: set[Hashable] = set()  # these are in the history of demand already

    def answer(self, boots: Iterable[RefusedBoot], now: ReserveNow) -> None:
        if not (new := [boot for boot in boots if boot.server.id not in self._seen]):
            return
        self._seen = dict.fromkeys([*self._seen, *(b.server.id for b in new)][-_MOST_REMEMBERED:])
        since = min(boot.at for boot in new) - _WAITING_SECONDS
        self._waiting = {key: boot for key, boot in self._waiting.items() if boot.at > since}
        self._counted &= self._waiting.keys()
        self._waiting |= _by_identity(new)
        suiting = {_need(boot): self._suiting(boot, now) for boot in _one_of_each(self._waiting)}
        answered = self._make_room(new, suiting, now)
        for need, boot in {_need(boot): boot for boot in new}.items():
            if need not in answered:
                self._try_another_host(boot, suiting[need], now)

    def _suiting(self, boot: RefusedBoot, now: ReserveNow) -> frozenset[str]:
        """The hosts that could take the server, without those that Nova had already passed over."""
        gap, enabled_then = gap_for(now.rules, boot.server), set[str]()
        self._context.backlog.read(
            lambda: enabled_then.update(self._context.journal.disabled_since(boot.at))
        )
        return frozenset(
            name
            for reserve in now.reserves
            for name in reserve.when_empty.hosts_with(gap)
            if name not in enabled_then and _suits(now.cloud, reserve.hosts[name], boot)
        )

    def _make_room(
        self, new: list[RefusedBoot], suiting: Mapping[Hashable, frozenset[str]], now: ReserveNow
    ) -> set[Hashable]:
        """Enable enough hosts for all requests that lack capacity. Returns their needs."""
        hosts, coming = self._hosts, self._hosts.on_their_way()
        emptying = self._records.being_emptied()
        ready, later = dict[str, Resources](), dict[str, Resources]()
        for reserve in _likeliest_first(now, new[-1]):
            ready |= now.room(reserve).without(coming).free
            ours = now.wakeable(reserve, self._records.that_may_be_off())
            names = [
                *sorted((coming | emptying) & reserve.hosts.keys()),
                *filter(hosts.can_wake_now, ours),
            ]
            later |= now.room(reserve, set(names)).only(names).free
        later = dict(sorted(later.items(), key=lambda item: item[0] not in coming))
        as_it_is, fitting = Fitting(ready, now.where), Fitting(ready | later, now.where)
        answered, woken, new_ids = set(), set(coming), {boot.server.id for boot in new}
        for members in _by_request(self._waiting):
            boot = [*members.values()][-1]  # the group is unknown until several servers have failed
            size, need = gap_for(now.rules, boot.server).size, _need(boot)
            request = Request(len(members), size, suiting[need], boot.group)
            if as_it_is.hosts_for(request) or not (placed := fitting.place(request)):
                continue  # capacity was not the cause, or all hosts together are too few
            self._count_as_demand(members, next(iter(placed)), now)
            is_new = any(each.server.id in new_ids for each in members.values())
            if is_new and (needed := [host for host in placed if host in later]):
                if need not in answered or not woken.issuperset(needed):
                    self._enable(needed, boot, request.count, now)
                answered.add(need)
                woken.update(needed)
        return answered

    def _try_another_host(
        self, boot: RefusedBoot, suiting: frozenset[str], now: ReserveNow
    ) -> None:
        """The cause is unknown. So enable only one host, because it may not help."""
        hosts, records, useful = self._hosts, self._records, list[str]()
        for reserve in _likeliest_first(now, boot):
            # Enabling a host does not help if an identical host is enabled and empty. But no API
            # shows PCI devices or huge pages, so a few hosts are tried for servers that need them.
            awake = suiting & now.room(reserve).free.keys()
            empty = Counter(_sort(reserve.hosts[name]) for name in awake if now.is_empty(name))
            enough = _MOST_TRIED if boot.server.unmodelled else 1
            tried = {sort for sort, count in empty.items() if count >= enough}
            wakeable = now.wakeable(reserve, records.that_may_be_off())
            useful += [h for h in wakeable if h in suiting and _sort(reserve.hosts[h]) not in tried]
        coming = min(suiting & hosts.on_their_way(), default=None)
        if host := coming or next(filter(hosts.can_wake_now, useful), None):
            self._enable([host], boot, 1, now)

    def _enable(self, hosts: list[str], boot: RefusedBoot, servers: int, now: ReserveNow) -> None:
        """For a large request, the hosts stay enabled longer: its owner may be slow to retry."""
        flavor, names = boot.server.flavor or "(no name)", some(hosts, 5)
        what = "a server" if servers == 1 else f"a request for {servers:,} servers"
        why = f"Nova found no host for {what} of flavor {flavor}"
        log.error(
            "A boot failed with NoValidHost while hosts were disabled", flavor=flavor, waking=names
        )
        for host in hosts:
            self._hosts.wake(host, now.services[host], why, is_routine=servers == 1)
        text = (
            f"{why} while hosts were disabled, so moacs enabled {names}. "
            "The owner must repeat the request"
        )
        seconds = now.cloud.config.migration.avoid_hours * 3600
        self._records.hold(Kind.REFUSED_BOOT, flavor[:255], text, seconds)

    def _count_as_demand(
        self, boots: Mapping[Hashable, RefusedBoot], host: str, now: ReserveNow
    ) -> None:
        """Otherwise moacs would learn only the part of a burst that found a host."""
        lives = [
            Lifetime(replace(boot.server, host=host), boot.at, boot.at + _WAITING_SECONDS)
            for key, boot in boots.items()
            if key not in self._counted
        ]
        self._counted.update(boots)
        if lives and now.cloud.config.reserve.learn:
            hours = demand.by_hour(now.cloud, lives)
            self._context.backlog.write(partial(self._context.demand.add_refused, hours))


def _by_identity(boots: Iterable[RefusedBoot]) -> dict[Hashable, RefusedBoot]:
    """A retry has new ids but the same names. The servers of one request may share a name."""
    found, numbers = dict[Hashable, RefusedBoot](), Counter[Hashable]()
    for boot in sorted(boots, key=lambda boot: boot.at):
        name = boot.server.project, boot.server.name or boot.server.id, _need(boot)
        numbers[name, _request(boot)] += 1
        found[name, numbers[name, _request(boot)]] = boot
    return found


def _by_request(boots: Mapping[Hashable, RefusedBoot]) -> list[dict[Hashable, RefusedBoot]]:
    """The largest servers come first, because they are the hardest to place."""
    found: dict[Hashable, dict[Hashable, RefusedBoot]] = defaultdict(dict)
    for key, boot in sorted(boots.items(), key=lambda item: -item[1].server.memory_mb):
        found[_request(boot), _need(boot)][key] = boot
    return list(found.values())


def _one_of_each(boots: Mapping[Hashable, RefusedBoot]) -> Iterable[RefusedBoot]:
    return {_need(boot): boot for boot in sorted(boots.values(), key=lambda b: b.at)}.values()


def _request(boot: RefusedBoot) -> Hashable:
    return boot.request or boot.at


def _need(boot: RefusedBoot) -> Hashable:
    server = boot.server
    return server.flavor, server.vcpus, server.memory_mb, server.required_traits, boot.zone


def _likeliest_first(now: ReserveNow, boot: RefusedBoot) -> list[Reserve]:
    """A reserve that has servers of the flavor is known to take it."""
    homes = {s.host for s in now.cloud.snapshot.servers if s.flavor == boot.server.flavor}
    return sorted(now.reserves, key=lambda each: homes.isdisjoint(each.hosts))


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
