"""The state of the reserve between cycles. It only reads, so a dry run has it too."""

import threading
from collections.abc import Collection, Iterable

import structlog
from msgspec.structs import replace

from adapters.cloud import Reader, RefusedBoot, Service, dead_agents_if_known
from adapters.errors import CloudError
from adapters.snapshot import MEMORY_MB, Host, Resources
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.records import OF_HOSTS
from moacs_operator.policy.cloud.holds import Hold, Holds, Kind
from moacs_operator.policy.cloud.outlook import slot_of
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.reserve.disabled import IDLE, wakeable
from moacs_operator.policy.reserve.reserve import Reserve, counts
from moacs_operator.policy.reserve.room import Room
from moacs_operator.policy.rules.rulebook import Rules

log = structlog.get_logger()

_RELEARN_SECONDS = 3600
OVERLAP_SECONDS = 120  # Nova's clock may differ from the local clock
_QUIET_SECONDS = 110  # for which Placement is not asked again while no server changes
_MOST_HOSTS_TO_ASK = 16  # one by one
_CHECKS_BETWEEN_AGENT_LISTS = 4
_NONE = frozenset[str]()


class _Learned:
    """The last full snapshot, updated with the servers that have come, gone or migrated since."""

    def __init__(self, candidates: Candidates) -> None:
        cloud, state = candidates.cloud, candidates.state
        self.rules, self.reserves, self.where = candidates.rules, candidates.reserves, state.where
        self.slot = cloud.outlook.slot
        self.cells = set(cloud.holds.of_kind(Kind.OTHER_CELL))  # which shape the neighborhoods
        self.residents = {host: frozenset(ids) for host, ids in state.residents.items()}
        self.is_shared = (
            True  # with a plan or ReserveNow, so `note` must first copy what it changes
        )
        self.free, self.services = dict[str, Resources](state.free), dict[str, Service]()
        self.dead_agents = {h.name: h.dead_agent for h in cloud.snapshot.hosts if h.dead_agent}
        self.services_at = self.free_at = -float("inf")  # when each was last read whole
        self.agents_at = -float("inf")
        self.reading = object()  # a token that changes whenever either is read
        self.in_transit: frozenset[str] = frozenset()  # when Placement's list was read
        self.changed: set[str] = set()  # the hosts that have gained or lost a server since

    @property
    def cloud(self) -> CloudView:
        return self.rules.cloud

    def follow_time(self, now: float) -> None:
        """A learned reserve changes with the time of day, also when no cycle runs."""
        if (slot := slot_of(now, self.cloud.config.run.time_zone)) != self.slot:
            self.slot, self.reserves = slot, {n: each.at(slot) for n, each in self.reserves.items()}

    def note(self, server: str, host: str | None) -> None:
        if (old := self.where.get(server)) == host:
            return
        if self.is_shared:
            self.where, self.residents = dict(self.where), dict(self.residents)
            self.is_shared = False
        if old:
            del self.where[server]
            self.residents[old] = self.residents.get(old, _NONE) - {server}
        if host:
            self.where[server] = host
            self.residents[host] = self.residents.get(host, _NONE) | {server}
        self.changed.update(name for name in (old, host) if name)

    def read_free(self, reader: Reader, *, whole: bool) -> None:
        """Placement's list leaves out a host with no memory left, so ask for each as it fills."""
        asked, listed = self.changed, reader.free_capacity() if whole else {}
        if whole:
            absent = self.free.keys() - listed.keys()
            asked = {h for h in absent if h in asked or self.free[h].get(MEMORY_MB, 0) > 0}
        if asked and len(asked) <= _MOST_HOSTS_TO_ASK:
            listed |= reader.free_capacity(asked)
        self.free = {**self.free, **{host: {} for host in asked}, **listed}
        self.changed, self.reading = set(), object()

    def read_agents(self, reader: Reader, *, whole: bool) -> None:
        """Between full lists, ask only about the dead agents, which may have come back."""
        names = self.cloud.hosts if whole else self.dead_agents
        asked = {name for name in names if name in self.services and self.services[name].up}
        dead = dead_agents_if_known(reader, asked) if asked else {}
        self.dead_agents = {h: a for h, a in self.dead_agents.items() if h not in asked} | dead


class ReserveNow:
    """Sizes, groups and load come from the last full snapshot. States and capacity are fresh.

    It is a copy: what the tracker learns later, in any thread, does not change it.
    """

    def __init__(self, learned: _Learned, holds: Holds) -> None:
        learned.rules, learned.is_shared = learned.rules.with_holds(holds), True
        self.rules, self.cloud, self.services = learned.rules, learned.cloud, learned.services
        self.reserves, self._free = list(learned.reserves.values()), learned.free
        self.where, self._residents = learned.where, learned.residents
        self._dead_agents = learned.dead_agents

    def room(self, reserve: Reserve, booting: Collection[str] = ()) -> Room:
        residents, services = self._residents, self.services
        names = (
            n for n in reserve.hosts if n in services and (services[n].enabled or n in booting)
        )
        free = {
            host.name: reserve.free_on(
                host.name, self._free.get(host.name, {}), residents.get(host.name, _NONE)
            )
            for host in self._hosts(reserve, names)
            if host.name in booting or counts(self.rules, host)
        }
        return Room(free, reserve.hosts, self.where)

    def may_power_off(self, host: Host) -> bool:
        return not self.rules.why_protected(host)

    def is_empty(self, host: str) -> bool:
        return not self._residents.get(host)

    def unread(self, hosts: Collection[str]) -> list[str]:
        """The given hosts that moacs disabled, and that are missing from the last snapshot."""
        missing = (h for h in hosts if h in self.services and h not in self.cloud.hosts)
        return [host for host in missing if self.services[host].disabled_by_us]

    def wakeable(self, reserve: Reserve, off: Collection[str]) -> list[str]:
        """Hosts in `off` count as down, because Nova shows them as up for another minute."""
        ours = (h for h in self._hosts(reserve, reserve.hosts) if h.disabled_by_us)
        hosts = [replace(host, up=False) if host.name in off else host for host in ours]
        return [host.name for host in wakeable(self.rules, hosts)]

    def _hosts(self, reserve: Reserve, names: Iterable[str]) -> list[Host]:
        return [self._as_now(reserve.hosts[name]) for name in names if name in self.services]

    def _as_now(self, host: Host) -> Host:
        """An unchanged host stays the same object, for which the rules have their answers."""
        now, agent = self.services[host.name].applied_to(host), self._dead_agents.get(host.name)
        return now if now.dead_agent == agent else replace(now, dead_agent=agent)


class ReserveTracker:
    """A cycle and a check may use it at the same time. It locks itself, and returns copies."""

    def __init__(self, context: ReadContext) -> None:
        self._context, self._lock = context, threading.RLock()
        self._learned: _Learned | None = None
        self._learned_at = -float("inf")
        # A timer's run has not seen what happened since the run before it.
        self._asked_at = context.clock.monotonic() - context.config.run.interval_seconds
        self._is_quiet, self._in_transit = False, frozenset[str]()
        self._refused: dict[str, RefusedBoot] = {}

    def learn(self, cloud: CloudView) -> None:
        self.adopt(Candidates(Rules(self._context.foresee(cloud))))

    def adopt(self, candidates: Candidates) -> None:
        """Use what a cycle has calculated already. It has the forecasts, and no `PlanOptions`."""
        learned = _Learned(candidates)
        with self._lock:
            self._learned, self._learned_at = learned, self._context.clock.monotonic()

    @property
    def has_learned(self) -> bool:
        return self._learned is not None

    def learn_if_old(self) -> None:
        """Enabling a host needs only a small part of a snapshot, so old sizes are good enough."""
        context, cells = self._context, self._refusals_across_cells()
        old = self._learned
        is_same = not old or old.cells == cells
        if is_same and context.clock.monotonic() <= self._learned_at + _RELEARN_SECONDS:
            return
        try:  # without the lock, because it can take minutes
            snapshot = context.with_watts(context.reader.snapshot())
            # Diagnostics take a call for each server, and do not measure memory.
            if context.config.usage.source.lower() != "diagnostics":
                snapshot = context.observe(snapshot)
        except CloudError as error:
            with self._lock:
                if not self._learned:
                    raise
                self._learned_at, self._learned.cells = context.clock.monotonic(), cells
            log.warning("The reserve check uses an old snapshot", error=str(error))
            return
        with self._lock:
            if self._learned is old:  # otherwise a cycle has given a snapshot meanwhile
                self.learn(CloudView(snapshot, context.config, Holds(cells)))

    def _refusals_across_cells(self) -> set[Hold]:
        journal, found = self._context.journal, set[Hold]()
        if journal.backlog.read(lambda: found.update(journal.holds(Kind.OTHER_CELL).all)):
            return found
        return self._learned.cells if self._learned else found

    def note_move(self, server: str, host: str | None) -> None:
        with self._lock:
            if self._learned:
                self._learned.note(server, host)

    def note_disabled(self, host: str) -> None:
        with self._lock:
            if (learned := self._learned) and (service := learned.services.get(host)):
                disabled = replace(service, enabled=False, disabled_reason=IDLE)
                learned.services = learned.services | {host: disabled}

    def catch_up(self) -> bool:
        """Note where servers have come and gone. False if Nova does not say."""
        context = self._context
        with self._lock:
            now, asked_at = context.clock.now(), context.clock.monotonic()
            since = now - min(asked_at - self._asked_at, _RELEARN_SECONDS) - OVERLAP_SECONDS
            self._is_quiet = False
            try:
                changes = context.reader.changes(since)
            except CloudError as error:  # Placement's figures are enough for most of the reserve
                log.warning("New servers could not be listed", error=str(error))
                return False
            self._asked_at, self._is_quiet = asked_at, not changes.hosts
            self._in_transit = changes.in_transit
            for server, host in changes.hosts.items():
                self.note_move(server, host)
            recent = {
                id_: b for id_, b in self._refused.items() if b.at > now - OVERLAP_SECONDS * 5
            }
            self._refused = recent | {boot.server.id: boot for boot in changes.refused}
            return True

    def take_refused(self) -> list[RefusedBoot]:
        """The boots that recently failed with NoValidHost. A later call may repeat a boot."""
        with self._lock:
            refused, self._refused = self._refused, {}
        return list(refused.values())

    def hosts_in_scope(self) -> set[str]:
        reserves = learned.reserves.values() if (learned := self._learned) else ()
        return {name for reserve in reserves for name in reserve.hosts}

    def reserve_of(self, host: str) -> Reserve | None:
        if not (learned := self._learned):
            return None
        reserve = learned.reserves.get(learned.cloud.reserves.of.get(host, ""))
        return reserve if reserve and host in reserve.hosts else None

    def now(
        self, holds: Holds, services: dict[str, Service] | None = None, *, may_reuse: bool = False
    ) -> ReserveNow:
        """Call `learn` or `learn_if_old` first. `services` are a list that has just been read.

        With `may_reuse`, call `catch_up` first too.
        """
        with self._lock:
            learned, reader = self._learned, self._context.reader
            assert learned
            at = self._context.clock.monotonic()
            learned.follow_time(self._context.clock.now())
            learned.services, learned.services_at = services or reader.services(), at
            learned.reading = object()
            between = _CHECKS_BETWEEN_AGENT_LISTS * self._context.config.reserve.check_seconds
            learned.read_agents(reader, whole=(is_due := at >= learned.agents_at + between))
            learned.agents_at = at if is_due else learned.agents_at
            is_same = may_reuse and self._is_quiet and not learned.changed
            if not is_same or at >= learned.free_at + _QUIET_SECONDS:
                learned.read_free(reader, whole=True)
                learned.free_at, learned.in_transit = at, self._in_transit
            return ReserveNow(learned, holds)

    def refresh(self) -> object:
        """Read only the hosts whose servers changed, if the other data is from the last check.

        Returns None if that is not enough. Otherwise returns a token that changes with the data.
        """
        with self._lock:
            learned, context = self._learned, self._context
            until = learned.services_at + context.config.reserve.check_seconds if learned else 0
            if not (learned and context.clock.monotonic() < until and self.catch_up()):
                return None
            others = self._in_transit - learned.in_transit
            others -= (
                {move.server for move in context.journal.open_moves().values()} if others else set()
            )
            if others or len(learned.changed) > _MOST_HOSTS_TO_ASK:
                return None
            if learned.changed:
                learned.read_free(context.reader, whole=False)
            return learned.reading

    def as_last_read(self, holds: Holds) -> ReserveNow:
        with self._lock:
            assert self._learned
            return ReserveNow(self._learned, holds)

    def short(self) -> int:
        """For a dry run: the number of neighborhoods in which moacs would enable a host."""
        context = self._context
        services = context.reader.services()
        if not (ours := {name for name, service in services.items() if service.disabled_by_us}):
            return 0
        self.learn_if_old()
        self.catch_up()
        now = self.now(context.journal.holds(*OF_HOSTS), services, may_reuse=True)
        return sum(
            bool(reserve.to_wake(now.room(reserve), ours & reserve.hosts.keys()))
            for reserve in now.reserves
        )
