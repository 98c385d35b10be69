"""Why each host is emptied or kept, and why each server migrates or stays."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import cache, cached_property
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from adapters.errors import InputError, did_you_mean
from adapters.snapshot import Host, Server
from adapters.text import count
from moacs_operator.plan import Blocker, Plan
from moacs_operator.policy.cloud.outlook import ReserveSize
from moacs_operator.policy.cloud.resources import UNLIMITED, amount
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.problem.fillable import fillable
from moacs_operator.policy.problem.set_aside import SetAside
from moacs_operator.policy.reserve.disabled import AT_THE_CAP, may_still_disable
from moacs_operator.policy.reserve.preference import waste
from moacs_operator.policy.reserve.reserve import Reserve
from moacs_operator.policy.reserve.room import Room
from moacs_operator.policy.reserve.size import sizes_of
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.state import CloudState

Fate = Literal[
    "released", "disabled", "woken", "kept", "asleep",  # of a host
    "moved", "pinned", "stays",  # of a server
]  # fmt: skip


class Verdict(Struct, frozen=True, kw_only=True):
    subject: str
    fate: Fate
    rule: Code
    reasons: tuple[str, ...]
    remedy: str | None = None  # for the first reason
    reserves: tuple[ReserveSize, ...] = ()  # that a host belongs to
    last_change: str | None = None  # what moacs last did to it, from the journal


def ranked(blockers: Iterable[Blocker]) -> tuple[Blocker, ...]:
    return tuple(sorted(blockers, key=lambda blocker: (-blocker.costs, -blocker.keeps)))


class Explanation:
    """`after` is the cloud as the plan leaves it. `plan` is `bare_plan` with its blockers."""

    def __init__(
        self,
        plan: Plan,
        candidates: Candidates,
        after: CloudState,
        kept: Mapping[str, Reason],
        set_aside: Mapping[str, SetAside],
        postponed: Collection[str],
    ) -> None:
        self.bare_plan, self.candidates, self.after = plan, candidates, after
        self.rules, self.cloud, self._kept = candidates.rules, candidates.cloud, kept
        self._set_aside, self.postponed = set_aside, postponed
        self._released, self._disabled = plan.emptied, set(plan.to_disable)
        self._is_at_the_cap = (
            may_still_disable(self.cloud, len(plan.wake) - len(plan.to_disable)) == 0
        )
        self._free: dict[str, Counter[str]] = {}
        self._kept_twice: set[str] = set()  # by several rules, so removing one rule gains nothing
        self._surplus: dict[Reserve, Counter[str]] = {}
        self._rooms: dict[Reserve, Room] = {}
        self._hosts_in_use: dict[str, set[str]] = {}

    @cached_property
    def plan(self) -> Plan:
        return replace(self.bare_plan, blockers=self._blockers())

    @cached_property
    def hosts(self) -> dict[str, Verdict]:
        return {host.name: self._judge_host(host) for host in self.cloud.snapshot.hosts}

    def reserve_sizes(self) -> tuple[ReserveSize, ...]:
        reserves = self.candidates.reserves.values()
        return tuple(size for each in reserves for size in sizes_of(each, self.cloud.config))

    def reserve_in_hosts(self) -> float:
        """The spares of traits and resource classes are part of the spare for all servers."""
        reserves, config = self.candidates.reserves.values(), self.cloud.config
        return sum(size.hosts for each in reserves for size in sizes_of(each, config)[:1])

    def find(self, name: str) -> Verdict:
        found = self.subject(name)
        if isinstance(found, Server):
            return self._judge_server(found)
        reserve = self.candidates.reserve_of(found.name)
        own = {s.name for s in (reserve.spare, *reserve.kinds) if found.name in s.capacity}
        sizes = (size for size in sizes_of(reserve, self.cloud.config) if size.name in own)
        return replace(self._judge_host(found), reserves=tuple(sizes))

    def subject(self, name: str) -> Host | Server:
        """A host by its service or node name, or a server by its id or name."""
        for host in self.cloud.snapshot.hosts:
            if name in (host.name, host.node):
                return host
        servers = self.cloud.full_snapshot.servers
        found = [s for s in servers if name == s.id] or [s for s in servers if name == s.name]
        if len(found) == 1:
            return found[0]
        if found:
            ids = ", ".join(server.id for server in found[:3])
            raise InputError(
                f"{len(found)} servers are called {name!r}. Give an id, such as {ids}."
            )
        known = [*self.cloud.hosts, *(server.name or server.id for server in servers[:5000])]
        cure = did_you_mean(name, known, "`moacs snapshot` lists all hosts and servers.")
        raise InputError(f"No host or server is called {name!r}. {cure}")

    def _judge_server(self, server: Server) -> Verdict:
        def verdict(fate: Fate, rule: Code, *reasons: str, remedy: str | None = None) -> Verdict:
            return Verdict(
                subject=server.label, fate=fate, rule=rule, reasons=reasons, remedy=remedy
            )

        if server.id not in self.cloud.servers:
            return verdict(
                "pinned",
                Code.BELONGS_TO_HOST,
                f"[scope] says that this server belongs to {server.host}",
            )
        if moves := [move for move in self.bare_plan.migrations if move.server == server.id]:
            path = " to ".join([server.host, *(move.destination for move in moves)])
            text = f"the plan would migrate this server from {path}"
            if moves[0].relief:
                return verdict(
                    "moved", Code.REBALANCING, f"{text}, to reduce the load of {server.host}"
                )
            serves = ", ".join(moves[0].serves or ())
            return verdict("moved", Code.CONSOLIDATION, f"{text}, to empty {serves}")
        if pin := self.candidates.why_not_movable(server):
            return verdict("pinned", pin.code, pin.text, remedy=pin.remedy or None)
        host = self._judge_host(self.cloud.hosts[server.host])
        return verdict(
            "stays",
            host.rule,
            f"its host, {server.host}, is kept",
            *host.reasons,
            remedy=host.remedy,
        )

    def _judge_host(self, host: Host) -> Verdict:
        name, servers = host.name, self.cloud.residents[host.name]
        fate: Fate
        if name in self.bare_plan.wake:
            replaces = "this host replaces hosts that consume more power"
            text = self.bare_plan.wake_reasons.get(name, replaces)
            needed = self.rules.stays_on(host)
            fate, reasons = "woken", [Reason(Code.ENABLING, needed.text if needed else text)]
        elif name in self._released:
            targets = sorted({self.after.where[s.id] for s in servers})
            text = f"its {count(len(servers), 'server')} can migrate to {', '.join(targets)}"
            fate, reasons = "released", [Reason(Code.CONSOLIDATION, text)]
            if name in self._kept:
                reasons.append(Reason(Code.RESERVE, f"it stays enabled: {self._kept[name].text}"))
        elif name in self._disabled:
            fate, reasons = (
                "disabled",
                [Reason(Code.EMPTY, "this host is empty, and the reserve does not need it")],
            )
        else:
            fate, reasons = "asleep" if host.disabled_by_us else "kept", self._why_kept(host)
        if len({reason.code for reason in reasons}) > 1:
            self._kept_twice.add(name)
        first, texts = reasons[0], tuple(reason.text for reason in reasons)
        return Verdict(
            subject=name, fate=fate, rule=first.code, reasons=texts, remedy=first.remedy or None
        )

    def _why_kept(self, host: Host) -> list[Reason]:
        candidates = self.candidates
        needed = self.rules.stays_on(host)
        if reason := self.rules.closed(host):
            once_woken = self.rules.closed(host.woken()) if host.disabled_by_us else None
            return list(dict.fromkeys(filter(None, (reason, once_woken, needed))))
        blocks = candidates.pins(host.name)
        found = (needed, *blocks, candidates.must_stay(host), candidates.left_out(host))
        return list(dict.fromkeys(filter(None, found))) or [
            self._kept.get(host.name)
            or self._later(host)
            or self._no_room(host)
            or self._stranded(host)
            or self._too_soon(host)
            or self._last_resort(host)
        ]

    def _later(self, host: Host) -> Reason | None:
        if host.name in self.bare_plan.unfinished:
            text = "emptying it would exceed [budget] max_migrations, so it takes several cycles"
            return Reason(Code.BUDGET, text)
        if host.name not in self.postponed:
            return None
        text = "emptying it too would exceed the limits under [budget]"
        return self._over_budget(host) or Reason(Code.BUDGET, text)

    def _free_in_use(self, pool: str) -> Counter[str]:
        if pool not in self._free:
            free = self._free[pool] = Counter()
            for host in self._in_use(pool):
                for resource, left in self.after.free[host].items():
                    free[resource] += max(left, 0)
        return self._free[pool]

    def _beyond(self, reserve: Reserve) -> Counter[str]:
        """The free capacity that the reserve does not need."""
        if reserve not in self._surplus:
            short = reserve.spare.shortfall(self._room(reserve), to_disable=True)
            self._surplus[reserve] = Counter({r: -value for r, value in short.items()})
        return self._surplus[reserve]

    def _room(self, reserve: Reserve) -> Room:
        if reserve not in self._rooms:
            self._rooms[reserve] = reserve.room(self.after).without(self._disabled)
        return self._rooms[reserve]

    def _in_use(self, pool: str) -> set[str]:
        """The hosts that stay in use after the plan, and can take more servers."""
        if pool not in self._hosts_in_use:
            hosts = [host.name for host in self.cloud.neighborhoods.pools[pool]]
            free = self._room(self.candidates.reserve_of(hosts[0])).free
            self._hosts_in_use[pool] = {h for h in hosts if h in free and self.after.is_in_use(h)}
        return self._hosts_in_use[pool]

    def _size(self, host: Host) -> dict[str, int]:
        """What the neighborhood loses with the host: its free capacity and its servers' share."""
        capacity, free = self.rules.capacity(host), self.after.free[host.name]
        return {r: size - min(free[r], 0) for r, size in capacity.items() if size < UNLIMITED // 2}

    def _no_room(self, host: Host) -> Reason | None:
        pool, reserve = self.candidates.pool_of(host.name), self.candidates.reserve_of(host.name)
        in_use, beyond_reserve = self._free_in_use(pool), self._beyond(reserve)
        size, occupied = self._size(host), bool(self.after.residents[host.name])
        if occupied and len(self.cloud.neighborhoods.pools[pool]) == 1:
            return Reason(
                Code.NEIGHBORHOOD, f"no other host shares its zone and aggregates ({pool})"
            )
        if occupied and self._in_use(pool) <= {host.name}:
            text = f"no other host in {pool} is in use and can take servers"
            return Reason(Code.NEEDED, f"{text}, so migrating would save no power")
        resource = max(size, key=lambda r: (size[r] - in_use[r]) / max(size[r], 1))
        if occupied and (short := size[resource] - in_use[resource]) > 0:
            lacking = amount(resource, short, self.after.measured(pool))
            text = f"the other hosts in use in {pool} lack {lacking}"
            return Reason(Code.NEEDED, f"{text} for its servers")
        if any(size.get(resource, 0) > extra for resource, extra in beyond_reserve.items()):
            return reserve.why_short(self._room(reserve), [host.name], to_disable=True)
        return None

    def _stranded(self, host: Host) -> Reason | None:
        """The reason, if the rules allow no other host for one of the host's servers."""
        neighborhoods, after = self.cloud.neighborhoods, self.after
        pool = neighborhoods.pools[neighborhoods.pool_of[host.name]]
        for server in self.cloud.residents[host.name]:
            refusals = []
            for other in pool:
                if other is not host and after.is_in_use(other.name):
                    refusal = after.no_entry(server, host.name, other.name)
                    if not refusal or refusal.code == Code.NO_CAPACITY:
                        break
                    refusals.append(refusal)
            else:
                if refusals:
                    ((code, _),) = Counter(refusal.code for refusal in refusals).most_common(1)
                    usual = next(refusal for refusal in refusals if refusal.code == code)
                    return usual.as_cause_of(server.label, "has no valid destination")
        return None

    def _too_soon(self, host: Host) -> Reason | None:
        """The reason, if its servers would need capacity that has not been free for long."""
        pool, reserve = self.candidates.pool_of(host.name), self.candidates.reserve_of(host.name)
        if not (
            self.after.residents[host.name] and (recent := self.candidates.not_long_free(pool))
        ):
            return None
        size, in_use = self._size(host), self._free_in_use(pool)
        beyond = self._beyond(reserve).copy() if reserve.is_on else Counter()
        beyond.update(reserve.spare.margin_in(self._room(reserve), recent))
        for r, given_up in recent.items():
            if given_up and size.get(r, 0) + given_up > min(in_use[r], beyond.get(r, in_use[r])):
                text = (
                    f"deleted servers gave up {amount(r, given_up, self.after.measured(pool))} in "
                    f"the last {self.cloud.config.budget.patience_minutes:g} minutes, and moacs "
                    "migrates servers only to capacity that has stayed free"
                )
                return Reason(Code.PATIENCE, text)
        return None

    def _over_budget(self, host: Host) -> Reason | None:
        plan, budget = self.bare_plan, self.cloud.config.budget
        if self._is_at_the_cap:
            return AT_THE_CAP
        servers = len(self.after.residents[host.name])
        its_servers = f"its {count(servers, 'server')}"
        moves, hosts = len(plan.migrations) + servers, len(self._released) + 1
        for option, limit, needed in (
            ("max_hosts", budget.max_hosts, hosts),
            ("max_migrations", budget.max_migrations, moves),
            ("max_migrations_per_host", budget.max_migrations_per_host, moves / hosts),
        ):
            if servers and 0 < limit < needed:
                text = f"emptying it of {its_servers} would exceed [budget] {option} = {limit:g}"
                return Reason(Code.BUDGET, text)
        return None

    def _last_resort(self, host: Host) -> Reason:
        if reason := self._over_budget(host):
            return reason
        servers = len(self.after.residents[host.name])
        its_servers = f"its {count(servers, 'server')}"
        reserve = self.candidates.reserve_of(host.name)
        room = self._room(reserve)
        if aside := self._set_aside.get(host.name):
            return aside.reason
        if not servers and (
            reason := reserve.why_last_gap(room, {host.name})
            or reserve.why_short(room, [host.name], to_disable=True)
        ):
            return reason
        price, idle = (
            self.cloud.config.budget.min_watts_per_migration,
            self.cloud.energy.of[host.name].idle,
        )
        if self.cloud.config.saves_watts and idle < price * servers:
            text = (
                f"migrating {its_servers} would save about {idle:,.0f} W, which is less than "
                f"[budget] min_watts_per_migration = {price:g} for each"
            )
            return Reason(Code.PRICE, text)
        text = (
            f"moacs found no way to fit {its_servers} into the free capacity that the rules allow"
        )
        return Reason(Code.PACKING, text)

    def _blockers(self) -> tuple[Blocker, ...]:
        kept: dict[Code, list[Host]] = defaultdict(list)
        others = (host for host in self.cloud.snapshot.hosts if host.name not in self._released)
        verdicts = {host.name: self._judge_host(host) for host in others}
        for name, verdict in verdicts.items():
            if verdict.fate == "kept":
                kept[verdict.rule].append(self.cloud.hosts[name])
        blockers = [
            Blocker(
                rule=rule.value,
                keeps=len(hosts),
                costs=self._could_go(hosts, within_reserve=rule != Code.RESERVE),
                example=f"{hosts[0].name}: {verdicts[hosts[0].name].reasons[0]}",
            )
            for rule, hosts in kept.items()
        ]
        return ranked(blockers)

    @cached_property
    def _left_empty(self) -> list[Host]:
        """The hosts that a plan may fill, and that this plan does not fill."""
        names = fillable(self.candidates, self._disabled).hosts
        return [self.cloud.hosts[name] for name in names if not self.after.is_in_use(name)]

    def _could_replace(self, hosts: list[Host]) -> list[Host]:
        """The empty hosts that waste less than a neighbor among these hosts."""
        cloud, pool_of, worst = self.cloud, self.candidates.pool_of, defaultdict[str, float](float)
        for host in hosts:
            worst[pool_of(host.name)] = max(worst[pool_of(host.name)], waste(cloud, host))
        return [h for h in self._left_empty if waste(cloud, h) < worst[pool_of(h.name)]]

    def _could_go(self, hosts: list[Host], *, within_reserve: bool) -> int:
        """How many of these hosts could be emptied, if only capacity mattered."""
        # The loops below change these counters, so each call of this method has its own.
        free = cache(lambda pool: self._free_in_use(pool).copy())
        beyond = cache(lambda reserve: self._beyond(reserve).copy())
        for better in self._could_replace(hosts):
            pool, size = self.candidates.pool_of(better.name), self._size(better)
            free(pool).update(size)
            reserve = self.candidates.reserve_of(better.name)
            if better.name not in self._room(reserve).free:
                slack = beyond(reserve)
                slack.update({r: size.get(r, 0) for r in slack})
        total = 0
        for host in sorted(hosts, key=lambda host: host.memory_mb):
            if not host.enabled or host.name in self._kept_twice:
                continue
            pool, size = self.cloud.neighborhoods.pool_of[host.name], self._size(host)
            if self.rules.closed(host):  # its own free capacity is not part of the slack
                size = {r: size[r] - max(self.after.free[host.name][r], 0) for r in size}
            limits = [free(pool)] if self.after.residents[host.name] else []
            if within_reserve:
                limits.append(beyond(self.candidates.reserve_of(host.name)))
            if all(
                size.get(r, 0) <= spare for slack in limits for r, spare in slack.items()
            ) and all(limits):
                total += 1
                for slack in limits:
                    for r in slack:
                        slack[r] -= size.get(r, 0)
        return total
