"""The one definition of enough free capacity, for the plan, the executor and the reserve check.

A reserve serves one neighborhood, or several. It has two parts. A *spare* is a total amount of free
capacity: on all hosts, and on the hosts with each trait or resource class that is in use. A *gap*
is space for one server on a single host. A host counts only if it can take new servers, is not
above its load target, and has no capacity that `moacs make-room` keeps.
"""

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

from msgspec.structs import replace

from adapters.snapshot import DISK_GB, MEMORY_MB, Host, Resources
from moacs_operator.policy.cloud.outlook import ANY_SERVER, Forecast
from moacs_operator.policy.cloud.resources import MEMORY_LOAD, SERVERS, UNLIMITED, amount
from moacs_operator.policy.reserve import requirements
from moacs_operator.policy.reserve.preference import going_order, waste
from moacs_operator.policy.reserve.room import Gap, Room
from moacs_operator.policy.reserve.spare import Spare, usable
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.requests_under_way import kept_room
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

Shortfalls = dict[Spare, dict[str, int]]


def counts(rules: Rules, host: Host) -> bool:
    cloud = rules.cloud
    return not (
        rules.closed(host) or host.name in cloud.load.hot or kept_room(cloud.holds, host.name)
    )


class Reserve:
    def __init__(self, state: CloudState, name: str, groups: list[Gap], asked: Gap) -> None:
        rules, cloud, settings = state.rules, state.cloud, state.cloud.config.reserve
        self.name, self.pools, self.is_on = name, cloud.reserves.pools[name], settings.is_on
        self._rules, self._cloud = rules, cloud
        self._measured = frozenset[str]().union(*map(state.measured, self.pools))
        members = (host for pool in self.pools for host in cloud.neighborhoods.pools[pool])
        self.hosts = {host.name: host for host in members if rules.in_scope(host)}
        self._capacity = {
            name: rules.capacity(replace(host, leaked={}) if host.leaked else host)
            for name, host in self.hosts.items()
        }
        self.when_empty = Room(self._capacity, self.hosts, {})
        ours = {name: h for name, h in self.hosts.items() if h.enabled or h.disabled_by_us}
        margin = settings.sleep_margin_percent / 100 if self.is_on else 0

        self.forecast = cloud.outlook.forecasts.get(name, Forecast())

        def spare_of(
            name: str, need: str, capacity: Mapping[str, Resources], classes: list[str]
        ) -> Spare:
            # Include the hosts that moacs disabled, or the amounts would shrink with each of them.
            sizes = {
                r: [size[r] for host, size in capacity.items() if host in ours] for r in classes
            }
            largest = {r: max(sizes[r], default=0) for r in classes}
            least = {
                r: max(settings.spare_hosts * largest[r], settings.spare_percent / 100 * sum(each))
                for r, each in sizes.items()
            }
            growth = (self.forecast.growth or {}).get(need, {})
            return Spare(name, capacity, largest, least, margin, growth, cloud.outlook.slot)

        servers = (server for name in self.hosts for server in cloud.residents[name])
        self.flavors = requirements.flavors_of(rules, servers) if self.is_on else []
        self.gaps = requirements.essential(self.flavors, self.when_empty)
        self.kinds: list[Spare] = []
        classes, largest = self._classes(self.hosts), requirements.common_sizes(self.gaps)
        position = {name: n for n, name in enumerate(ours)}
        for kind in (
            requirements.kinds_of(cloud, ours.values(), self.flavors, asked) if self.is_on else ()
        ):
            if not kind.is_used:
                self.gaps.append(requirements.first_server_of(kind, largest, self.when_empty))
            elif kind.hosts == self.hosts.keys():
                classes += kind.wish.size
            else:
                names = sorted(kind.hosts, key=position.__getitem__)
                capacity = {name: self._capacity[name] for name in names}
                own = [*kind.wish.size, *self._classes(kind.hosts)]
                self.kinds.append(
                    spare_of(f"{kind.name} in {self.name}", kind.wish.purpose, capacity, own)
                )
        self.spare = spare_of(self.name, ANY_SERVER, self._capacity, classes)
        self.gaps += groups if self.is_on else ()
        self._kinds_with: dict[str, list[int]] = {name: [] for name in self.hosts}
        for number, spare in enumerate(self.kinds):
            for name in spare.capacity:
                self._kinds_with[name].append(number)

    def at(self, slot: int) -> "Reserve":
        """The same reserve at another time of the week."""
        return self._with(dataclasses.replace(s, slot=slot) for s in (self.spare, *self.kinds))

    def least(self) -> "Reserve":
        """The same reserve without what moacs has learned."""
        return self._with(dataclasses.replace(s, growth={}) for s in (self.spare, *self.kinds))

    def _with(self, spares: Iterable[Spare]) -> "Reserve":
        other = copy.copy(self)
        other.spare, *other.kinds = spares
        return other

    def room(self, state: CloudState) -> Room:
        hosts = (name for name in self.hosts if counts(state.rules, state.hosts[name]))
        return Room({name: state.free[name] for name in hosts}, self.hosts, state.where)

    def free_on(self, host: str, unallocated: Resources, servers: Collection[str]) -> Resources:
        """What a state would show, from Placement's figures and the ids of the host's servers."""
        rules, capacity, free = self._rules, self._capacity[host], dict(unallocated)
        if self.hosts[host].disk_gb is None:
            free[DISK_GB] = UNLIMITED
        if SERVERS in capacity:
            free[SERVERS] = capacity[SERVERS] - len(servers) - len(self.hosts[host].leaked)
        if MEMORY_LOAD in self.spare.classes:
            known = filter(None, map(self._cloud.servers.get, servers))
            unused = sum(s.memory_mb - rules.demand(s)[MEMORY_LOAD] for s in known)
            allocated = capacity[MEMORY_MB] - free.get(MEMORY_MB, 0)
            free[MEMORY_LOAD] = capacity[MEMORY_LOAD] - allocated + unused
        return free

    def missing(self, room: Room) -> list[Gap]:
        return [gap for gap in self.gaps if not room.first_two_with(gap)]

    def is_whole(self, room: Room, but_for: Collection[Gap] = ()) -> bool:
        short = self._shortfalls(room, to_disable=False)
        return not any(map(_is_short, short.values())) and {*self.missing(room)} <= {*but_for}

    def could_give(self, host: str, gap: Gap) -> bool:
        """Whether the gap would fit on the host, if the host were empty and enabled."""
        return self.when_empty.fits_on(host, gap)

    def to_wake(self, room: Room, hosts: Iterable[str]) -> list[str]:
        """The first of these hosts that together restore the reserve. Empty if it is complete.

        Hosts with a rare trait, resource class or gap come first, since they also add to the total.
        """
        short, missing = self._shortfalls(room, to_disable=False), self.missing(room)
        if not (missing or any(map(_is_short, short.values()))):
            return []
        empty, woken = self.when_empty.only(hosts), dict[str, None]()
        givers = {host for gap in _shapes(missing) for host in empty.first_two_with(gap)[:1]}
        for for_kinds in (True, False):
            for host in empty.free:
                spares = self._kinds_of(host) if for_kinds else [self.spare]
                helps = host in givers or any(_is_short(short[spare]) for spare in spares)
                if helps and host not in woken:
                    short |= self._changed(short, host, -1)
                    woken[host] = None
        return list(woken)

    def to_disable(self, room: Room, idle: Collection[str]) -> list[str]:
        """The idle hosts that the reserve does not need. The wasteful and small go first."""
        short, chosen = self._shortfalls(room, to_disable=True), []
        preference, empty = going_order(self._cloud), self.when_empty.only(idle)
        # By host, for each gap that it could give: the hosts that are left to give that gap.
        givers_with: dict[str, list[set[str]]] = defaultdict(list)
        for gap in _shapes(self.missing(room.without(idle))):
            for host in (givers := set(empty.hosts_with(gap))):
                givers_with[host].append(givers)

        def order(host: str) -> tuple[object, ...]:
            """Rare hosts come last: if such a host must stay, it also adds to the total spare."""
            rare = any(len(givers) < len(idle) for givers in givers_with[host])
            rare |= bool(self._kinds_with[host])
            size, own = self._capacity[host][MEMORY_MB], self.hosts[host]
            return rare, -waste(self._cloud, own), size, preference(own)

        for host in sorted(idle, key=order):
            after = self._changed(short, host, +1)
            if not any(map(_is_short, after.values())) and {host} not in givers_with[host]:
                short |= after
                chosen.append(host)
                for givers in givers_with[host]:
                    givers.discard(host)
        return chosen

    def why_short(self, room: Room, leaving: Collection[str], *, to_disable: bool) -> Reason | None:
        """Is too little free once these hosts are gone, and their servers are on the others?"""
        gone = [host for host in leaving if host in room.free]
        by_kind = defaultdict(list)
        for host in gone:
            for number in self._kinds_with[host]:
                by_kind[number].append(host)
        kinds = [(self.kinds[number], by_kind[number]) for number in sorted(by_kind)]
        for spare, own in [(self.spare, gone), *kinds] if self.is_on else ():
            for r, short in spare.shortfall(room, to_disable=to_disable).items():
                # Servers may leave the hosts with a trait or class, but not the neighborhood.
                sizes = self._capacity if spare is self.spare else room.free
                if (by := short + sum(usable(sizes[host], r) for host in own)) > 0:
                    lacking = amount(r, by, self._measured)
                    text = f"the reserve of {spare.name} would lack {lacking}"
                    return Reason(Code.RESERVE, f"without this host, {text}")
        return None

    def why_last_gap(self, room: Room, hosts: Collection[str]) -> Reason | None:
        if len(hosts) == 1:  # asked for each host in turn
            scarce, (host,) = self._scarce(room), hosts
            numbers = sorted([*scarce.get(None, ()), *scarce.get(host, ())])
            missing = [self.gaps[number] for number in numbers]
        else:
            missing = self.missing(room.without(hosts))
        empty = self.when_empty.only(hosts)
        return next((keeps_room(gap.purpose) for gap in missing if empty.fitting(gap).size), None)

    def _scarce(self, room: Room) -> dict[str | None, list[int]]:
        """The indexes of the gaps that only one host has, by host. None lists the missing gaps."""
        if self not in room.scarce:
            scarce: dict[str | None, list[int]] = defaultdict(list)
            for number, gap in enumerate(self.gaps):
                if len(hosts := room.first_two_with(gap)) < 2:
                    scarce[hosts[0] if hosts else None].append(number)
            room.scarce[self] = scarce
        return room.scarce[self]

    def _kinds_of(self, host: str) -> list[Spare]:
        return [self.kinds[number] for number in self._kinds_with[host]]

    def _classes(self, hosts: Collection[str]) -> list[str]:
        """The resource classes that limit each of these hosts."""
        sizes = [self._capacity[host] for host in hosts]
        limited = (*requirements.COMMON, SERVERS)
        classes = [r for r in limited if all(s.get(r, UNLIMITED) < UNLIMITED // 2 for s in sizes)]
        overcommitted = any(self._capacity[h][MEMORY_MB] > self.hosts[h].memory_mb for h in hosts)
        if overcommitted and self.is_on:
            classes.append(MEMORY_LOAD)
        return classes

    def _shortfalls(self, room: Room, *, to_disable: bool) -> Shortfalls:
        spares = (self.spare, *self.kinds)
        return {spare: spare.shortfall(room, to_disable=to_disable) for spare in spares}

    def _changed(self, short: Shortfalls, host: str, sign: int) -> Shortfalls:
        """The new shortfalls of the spares that an empty host leaves (+1) or joins (-1)."""
        return {
            spare: {r: by + sign * self._capacity[host][r] for r, by in short[spare].items()}
            for spare in (self.spare, *self._kinds_of(host))
        }


def _shapes(gaps: Iterable[Gap]) -> Iterable[Gap]:
    """One gap of each shape. An empty host has no member of any group."""
    return {gap.shape: gap for gap in gaps}.values()


def _is_short(shortfall: dict[str, int]) -> bool:
    return max(shortfall.values()) > 0


def keeps_room(purpose: str) -> Reason:
    return Reason(Code.RESERVE, f"this host has the free capacity that is reserved for {purpose}")


def reserves_of(state: CloudState) -> dict[str, Reserve]:
    """Each reserve, by its name. `state` is the cloud as it was read."""
    rules, cloud = state.rules, state.cloud
    groups, asked = (
        requirements.group_gaps(rules),
        requirements.traits_asked(cloud.snapshot.servers),
    )
    reserves = {name: Reserve(state, name, groups[name], asked) for name in cloud.reserves.pools}
    if len(reserves) > 1 and cloud.config.reserve.is_on:
        for gap, host in list(_homeless(state, reserves.values())):
            reserves[cloud.reserves.of[host]].gaps.append(gap)
    return reserves


def _homeless(state: CloudState, reserves: Collection[Reserve]) -> Iterator[tuple[Gap, str]]:
    """Each gap that its own reserve can no longer have, and a host elsewhere that can."""
    possible = {}
    for reserve in reserves:
        disabled = (name for name, host in reserve.hosts.items() if host.disabled_by_us)
        free = {name: reserve.when_empty.free[name] for name in disabled}
        possible[reserve] = {**reserve.room(state).free, **free}
    free = {host: left for each in possible.values() for host, left in each.items()}
    enabled_first = sorted(free, key=lambda host: not state.hosts[host].enabled)
    anywhere = Room(free, state.hosts, state.where).only(enabled_first)
    placed: dict[str | None, list[Gap]] = defaultdict(list)  # by required trait; all under None
    for reserve, own in possible.items():
        room = Room(own, state.hosts, state.where)
        lost = reserve.missing(room)
        flavors = (gap for gap in reserve.flavors if not room.fitting(gap).size) if lost else ()
        for gap in (*flavors, *(gap for gap in lost if gap.members)):
            similar = min((placed[trait] for trait in gap.required), key=len, default=placed[None])
            if not gap.members and any(other.implies(gap) for other in similar):
                continue
            if hosts := anywhere.first_two_with(gap):
                for trait in () if gap.members else (None, *gap.required):
                    placed[trait].append(gap)
                yield gap, hosts[0]
