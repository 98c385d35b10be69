"""The last resort: a boot failed with NoValidHost, but it would fit on a host that moacs disabled.

A burst can be larger than the reserve. The reserve also knows only the flavors in use, and not all
of the scheduler's rules.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from itertools import repeat

import structlog
from msgspec.structs import replace

from adapters.cloud import DISABLED_TRAIT, REPORT_TRAIT, Lifetime, RefusedBoot
from adapters.snapshot import Host, Resources
from adapters.text import some
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.lifecycle import HostLifecycle
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.execution.reserve.claims import Claim, Claims, need_of, request_of
from moacs_operator.execution.reserve.tracker import ReserveNow
from moacs_operator.policy.cloud.admission import admits
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.reserve import demand
from moacs_operator.policy.reserve.requests import Fitting, Request
from moacs_operator.policy.reserve.reserve import Reserve
from moacs_operator.policy.reserve.room import gap_for

log = structlog.get_logger()

_MOST_REMEMBERED = 10_000
_MOST_TRIED = 3
_DEMAND_SECONDS = 300  # for which a refused server counts; its retry succeeds only after a boot


class RefusedBoots:
    def __init__(self, context: ReadContext, hosts: HostLifecycle, records: HostRecords) -> None:
        self._context, self._hosts, self._records = context, hosts, records
        self._seen: dict[str, None] = {}
        self._claims, self._began = Claims(), context.clock.now()
        self._stopping: dict[str, tuple[str, bool]] = {}  # to enable once off: why, and if routine

    def answer(self, boots: Iterable[RefusedBoot], now: ReserveNow) -> None:
        waiting, self._stopping = self._stopping, {}
        for host, (why, is_routine) in waiting.items():
            self._wake(host, why, now, is_routine=is_routine)
        if not (new := [boot for boot in boots if boot.server.id not in self._seen]):
            return
        self._seen = dict.fromkeys([*self._seen, *(b.server.id for b in new)][-_MOST_REMEMBERED:])
        if not (new := self._unanswered(new)):
            return
        claims = self._claims.add(new, self._alarm_seconds)
        latest = {need_of(c.boot): c.boot for c in sorted(claims, key=lambda c: c.boot.at)}
        suiting = {need: self._suiting(boot, now) for need, boot in latest.items()}
        answered = self._make_room(claims, suiting, now)
        for need, boot in {need_of(boot): boot for boot in new}.items():
            if need not in answered:
                self._try_another_host(boot, suiting[need], now)

    @property
    def _alarm_seconds(self) -> float:
        return self._context.config.migration.avoid_hours * 3600

    def _unanswered(self, boots: list[RefusedBoot]) -> list[RefusedBoot]:
        """An alarm shows when an earlier moacs process last enabled hosts for a flavor."""
        if all(boot.at >= self._began for boot in boots):
            return boots
        journal, alarms = self._context.journal, list[Hold]()
        journal.backlog.read(lambda: alarms.extend(journal.holds(Kind.REFUSED_BOOT).all))
        answered = {hold.subject: (hold.until or 0) - self._alarm_seconds for hold in alarms}
        return [b for b in boots if b.at > min(self._began, answered.get(_flavor(b)[:255], 0))]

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
            if name not in enabled_then
            and admits(now.cloud, reserve.hosts[name], boot.zone, boot.aggregate_specs)
        )

    def _make_room(
        self, claims: list[Claim], suiting: Mapping[Hashable, frozenset[str]], now: ReserveNow
    ) -> set[Hashable]:
        """Enable enough hosts for all claims that lack capacity. Returns their needs."""
        coming = self._hosts.on_their_way() | self._stopping.keys()
        ready, later = self._free_capacity(claims[0].boot, coming, now)
        as_it_is, fitting = Fitting(ready, now.where), Fitting(ready | later, now.where)
        answered, woken = set[Hashable](), set(coming)
        # Once the hosts of a claim are ready, its owner may have tried again with success.
        for claim in (claim for claim in claims if claim.is_new or claim.hosts & coming):
            boot, need = claim.boot, need_of(claim.boot)
            request = Request(
                claim.count, gap_for(now.rules, boot.server).size, suiting[need], boot.group
            )
            if as_it_is.place(request):  # so capacity was not the cause
                fitting.place(request)
                if claim.is_new and not coming:  # otherwise the capacity may have just come
                    claim.in_vain.add(request_of(boot))
            elif not claim.is_hopeless and (placed := fitting.place(request)):
                self._count_as_demand(claim, next(iter(placed)), now)
                claim.hosts = placed.keys() & later.keys()
                if claim.hosts - woken or (claim.hosts and claim.is_new and need not in answered):
                    self._enable(sorted(claim.hosts), boot, claim.count, now)
                answered.add(need)
                woken |= claim.hosts
        return answered

    def _free_capacity(
        self, boot: RefusedBoot, coming: set[str], now: ReserveNow
    ) -> tuple[dict[str, Resources], dict[str, Resources]]:
        """Of the hosts that are ready, and of the hosts that can be, with the quickest first."""
        ready, later = dict[str, Resources](), dict[str, Resources]()
        near, off = coming | self._records.being_emptied(), self._records.that_may_be_off()
        for reserve in _likeliest_first(now, boot):
            ready |= now.room(reserve).without(coming).free
            names = [*sorted(near & reserve.hosts.keys()), *now.wakeable(reserve, off)]
            later |= now.room(reserve, set(names)).only(names).free
        order = sorted(later, key=lambda h: (h not in near, not self._hosts.can_wake_now(h)))
        return ready, {host: later[host] for host in order}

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
        flavor, names = _flavor(boot), some(hosts, 5)
        what = "a server" if servers == 1 else f"a request for {servers:,} servers"
        why = f"Nova found no host for {what} of flavor {flavor}"
        log.error(
            "A boot failed with NoValidHost while hosts were disabled", flavor=flavor, waking=names
        )
        for host in hosts:
            self._wake(host, why, now, is_routine=servers == 1)
        text = (
            f"{why} while hosts were disabled, so moacs enabled {names}. "
            "The owner must repeat the request"
        )
        self._records.hold(Kind.REFUSED_BOOT, flavor[:255], text, self._alarm_seconds)

    def _wake(self, host: str, why: str, now: ReserveNow, *, is_routine: bool) -> None:
        if not self._hosts.can_wake_now(host):
            self._stopping[host] = why, is_routine
        elif (service := now.services.get(host)) and service.disabled_by_us:
            self._hosts.wake(host, service, why, is_routine=is_routine)

    def _count_as_demand(self, claim: Claim, host: str, now: ReserveNow) -> None:
        """Otherwise moacs would learn only the part of a burst that found a host."""
        boot, more = claim.boot, claim.count - claim.counted
        if more > 0 and now.cloud.config.reserve.learn:
            life = Lifetime(replace(boot.server, host=host), boot.at, boot.at + _DEMAND_SECONDS)
            claim.counted, hours = claim.count, demand.by_hour(now.cloud, repeat(life, more))
            self._context.backlog.write(partial(self._context.demand.add_refused, hours))


def _flavor(boot: RefusedBoot) -> str:
    return boot.server.flavor or "(no name)"


def _likeliest_first(now: ReserveNow, boot: RefusedBoot) -> list[Reserve]:
    """A reserve that has servers of the flavor is known to take it."""
    homes = {s.host for s in now.cloud.snapshot.servers if s.flavor == boot.server.flavor}
    return sorted(now.reserves, key=lambda each: homes.isdisjoint(each.hosts))


def _sort(host: Host) -> object:
    traits = frozenset(t for t in host.traits if t not in (DISABLED_TRAIT, REPORT_TRAIT))
    return frozenset(host.capacity().items()), traits, host.cpu_features, host.aggregates
