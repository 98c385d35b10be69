"""All the rules, and their joint answer to each question. `rule.py` says what a rule is."""

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from operator import call
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from adapters.snapshot import Host, Resources, Server, ServerGroup
from moacs_operator.policy.cloud.holds import Holds
from moacs_operator.policy.cloud.storage import Storage
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.rules.allocation import Allocation
from moacs_operator.policy.rules.classes import Answers, ServerClasses
from moacs_operator.policy.rules.cooldowns import Cooldowns
from moacs_operator.policy.rules.demands import Demands
from moacs_operator.policy.rules.groups import Groups
from moacs_operator.policy.rules.host_faults import HostFaults
from moacs_operator.policy.rules.huge_pages import HugePages
from moacs_operator.policy.rules.measured_load import MeasuredLoad
from moacs_operator.policy.rules.named_destinations import NamedDestinations
from moacs_operator.policy.rules.neighborhood import SameNeighborhood
from moacs_operator.policy.rules.numa import NumaNodes
from moacs_operator.policy.rules.opt_out import OptOut
from moacs_operator.policy.rules.past_failures import PastFailures
from moacs_operator.policy.rules.plan_options import NO_OPTIONS, PlanOptions
from moacs_operator.policy.rules.platform import Platform
from moacs_operator.policy.rules.power_cycles import PowerCycles
from moacs_operator.policy.rules.quarantine import Quarantine
from moacs_operator.policy.rules.reason import Reason
from moacs_operator.policy.rules.requests_under_way import RequestsUnderWay
from moacs_operator.policy.rules.rule import Layout, Rule
from moacs_operator.policy.rules.same_cell import SameCell
from moacs_operator.policy.rules.same_storage import SameStorage
from moacs_operator.policy.rules.scope import Scope
from moacs_operator.policy.rules.server_cap import ServerCap
from moacs_operator.policy.rules.server_state import ServerState
from moacs_operator.policy.rules.service import ServiceState
from moacs_operator.policy.rules.service_path import ServicePath
from moacs_operator.policy.rules.stays_on import StaysOn
from moacs_operator.policy.rules.traits import Traits
from moacs_operator.policy.rules.well_used import WellUsed

# If several rules apply, the first rule gives the reason.
RULES: tuple[type[Rule], ...] = (
    Scope,
    StaysOn,
    Quarantine,
    ServiceState,
    ServicePath,
    PastFailures,
    ServerState,
    OptOut,
    Groups,
    NamedDestinations,
    SameCell,
    SameNeighborhood,
    Platform,
    SameStorage,
    Traits,
    NumaNodes,
    HugePages,
    Allocation,
    ServerCap,
    MeasuredLoad,
    RequestsUnderWay,
    Cooldowns,
    PowerCycles,
    HostFaults,
    WellUsed,
)
Answer = TypeVar("Answer")
Sort = tuple[Hashable, ...]  # all facts about a server or a host that the rules use


def _remembered(ask: Callable[["Rules", Host], Answer]) -> Callable[["Rules", Host], Answer]:
    """Give the last answer for this host's name, if the host has not changed since."""

    def remembering(rules: "Rules", host: Host) -> Answer:
        answers: dict[str, tuple[Host, Answer]] = rules._answers[ask]
        last = answers.get(host.name)
        if not last or not (last[0] is host or last[0] == host):
            last = answers[host.name] = host, ask(rules, host)
        return last[1]

    return remembering


class Rules:
    """Answers questions about `cloud`. It caches the answers, because plans ask often."""

    def __init__(self, cloud: CloudView, options: PlanOptions = NO_OPTIONS) -> None:
        self._classes = ServerClasses(cloud.snapshot.servers)
        self._set_up(cloud, options)

    def with_holds(self, holds: Holds) -> "Rules":
        """For the same snapshot, with the holds that the journal has now."""
        if holds.all == self.cloud.holds.all:
            return self
        return self._with(self.cloud.with_holds(holds), self.options)

    def with_storage(self, storage: Storage) -> "Rules":
        if storage is self.cloud.storage:
            return self
        return self._with(self.cloud.with_storage(storage), self.options)

    def with_options(self, **changes: Any) -> "Rules":
        """Not for `also_move` and `has_leeway`, which change amounts."""
        return self._with(self.cloud, replace(self.options, **changes))

    def with_also_move(self, words: tuple[str, ...]) -> "Rules":
        """The amounts are computed again only if these words bring in a rule that has some."""
        rules = self.with_options(also_move=words)
        is_same = list(map(type, rules._demanding)) == list(map(type, self._demanding))
        return rules if is_same else Rules(self.cloud, rules.options)

    def without_drain(self) -> "Rules":
        return self.with_options(draining=frozenset(), destinations=frozenset(), is_pressing=True)

    # Hosts.

    @_remembered
    def in_scope(self, host: Host) -> bool:
        return not self._scope.excludes(host)

    def why_protected(self, host: Host, *, to_drain: bool = False) -> Reason | None:
        """Why moacs may not disable or power off the host. Every command uses this answer.

        An exclusion applies to every command, even if it is mistyped. A drain leaves the host
        powered on, and is the usual step after a host is put in maintenance in Masakari. So
        neither that maintenance nor the other services of the host prevent a drain.
        """
        if reason := self._scope.excludes(host) or self._scope.keeps(host):
            return reason
        return None if to_drain else self._scope.leaves_out(host) or self.stays_on(host)

    def stays_on(self, host: Host) -> Reason | None:
        """Why the host stays powered on in any case, so that more servers there cost no power."""
        return self._stays_on.keeps(host)

    @_remembered
    def off_limits(self, host: Host) -> Reason | None:
        return _first(rule.excludes(host) for rule in self._excluding)

    @_remembered
    def closed(self, host: Host) -> Reason | None:
        return self.off_limits(host) or _first(rule.closes(host) for rule in self._closing)

    @_remembered
    def must_stay(self, host: Host) -> Reason | None:
        return _first(rule.keeps(host) for rule in self._keeping)

    @_remembered
    def left_out(self, host: Host) -> Reason | None:
        return _first(rule.leaves_out(host) for rule in self._leaving_out)

    # Servers.

    def why_not_movable(self, server: Server, layout: Layout) -> Reason | None:
        for blocks in self._blocks:
            if reason := blocks(server, layout):
                return reason.about(server.label)
        return None

    def rest(self, server: Server) -> Reason | None:
        for rule in self._resting:
            if reason := rule.rests(server):
                return reason.about(server.label)
        return None

    def movable(self, layout: Layout) -> NDArray[np.bool_]:
        """For each server, whether it is movable and does not rest. No server has moved yet."""
        given, which = self._ask_each(
            lambda server: not (self.why_not_movable(server, layout) or self.rest(server)),
            [*self._blocking, *self._resting],
        )
        return np.array(given, np.bool_)[which]

    # Migrations.

    def mismatch(self, server: Server, source: Host, target: Host) -> Reason | None:
        """Why the server cannot migrate between these hosts, even if the target is empty."""
        sorts = self.server_sort(server), self.source_sort(source), self.destination_sort(target)
        reason = self.refusal(*sorts)
        return reason and reason.about(target.name)

    def server_sort(self, server: Server) -> Sort:
        return tuple([of_server(server) for of_server in self._of_server])

    def server_sorts(self) -> Answers[Sort]:
        """No sort is given twice."""
        numbers: dict[Sort, int] = {}
        given, which = self._ask_each(self.server_sort, self._refusing)
        renumbered = np.array([numbers.setdefault(sort, len(numbers)) for sort in given], np.intp)
        return Answers(list(numbers), renumbered[which])

    @_remembered
    def source_sort(self, host: Host) -> Sort:
        return tuple([rule.of_source(host) for rule in self._refusing])

    @_remembered
    def destination_sort(self, host: Host) -> Sort:
        return tuple([rule.of_destination(host) for rule in self._refusing])

    def refusal(self, server: Sort, source: Sort, destination: Sort) -> Reason | None:
        return _first(map(call, self._refusals, server, source, destination))

    def groups_apart(self, groups: Iterable[ServerGroup]) -> list[ServerGroup]:
        return [group for rule in self._parting for group in rule.groups_apart(groups)]

    # Amounts.

    def capacity(self, host: Host) -> dict[str, int]:
        """What the host has for its servers, apart from the servers that belong to it."""
        return dict(self._capacity(host))

    def free(self, host: Host, servers: Iterable[Server]) -> dict[str, int]:
        return _less(self.capacity(host), map(self.demand, servers))

    @cached_property
    def free_in_snapshot(self) -> dict[str, Resources]:
        hosts, used = self.cloud.hosts, self.demands.on_hosts()
        return {name: _less(self.capacity(host), [used[name]]) for name, host in hosts.items()}

    def headroom(self, server: Server, host: Host) -> dict[str, int]:
        headroom: dict[str, int] = {}
        for rule in self._reserving:
            headroom.update(rule.headroom(server, host))
        return headroom

    def demand(self, server: Server) -> dict[str, int]:
        """Equal servers share one dictionary, so do not change it."""
        if self.cloud.servers.get(server.id) is server:
            return self.demands.of[server.id]
        return self._ask_demand(server)

    @cached_property
    def demands(self) -> Demands:
        distinct: dict[Hashable, dict[str, int]] = {}

        def shared(server: Server) -> dict[str, int]:
            demand = self._ask_demand(server)
            return distinct.setdefault(tuple(demand.items()), demand)

        return Demands(self.cloud, self._ask_each(shared, self._demanding))

    def notes(self, of: type[Rule] = Rule) -> list[str]:
        """What every rule, or one rule, says about the cloud as a whole."""
        hosts = list(filter(self.in_scope, self.cloud.snapshot.hosts))
        return [note for rule in self._all if isinstance(rule, of) for note in rule.notes(hosts)]

    def _with(self, cloud: CloudView, options: PlanOptions) -> "Rules":
        """Only for changes that leave every amount as it is."""
        rules = copy.copy(self)
        rules.demands = self.demands
        rules._set_up(cloud, options)
        return rules

    def _set_up(self, cloud: CloudView, options: PlanOptions) -> None:
        self.cloud, self.options = cloud, options
        self._all = [rule for kind in RULES if (rule := kind(cloud, options)).applies()]
        self._scope, self._stays_on = Scope(cloud, options), StaysOn(cloud, options)
        self.platform = Platform(cloud, options)
        # A cloud has many servers, so each question goes only to the rules that answer it.
        self._excluding = self._overriding(Rule.excludes)
        self._closing = self._overriding(Rule.closes)
        self._keeping = self._overriding(Rule.keeps)
        self._leaving_out = self._overriding(Rule.leaves_out)
        self._blocking = self._overriding(Rule.blocks)
        self._resting = self._overriding(Rule.rests)
        self._refusing = self._overriding(Rule.refuses)
        self._parting = self._overriding(Rule.groups_apart)
        self._offering = self._overriding(Rule.capacity)
        self._demanding = self._overriding(Rule.demand)
        self._reserving = self._overriding(Rule.headroom)
        # These are called for each migration, so their look-up is done only once.
        self._blocks = [rule.blocks for rule in self._blocking]
        self._of_server = [rule.of_server for rule in self._refusing]
        self._refusals = [rule.refuses for rule in self._refusing]
        self._answers: dict[object, dict[str, tuple[Host, Any]]] = defaultdict(dict)

    def _overriding(self, method: Callable[..., object]) -> list[Rule]:
        return [rule for rule in self._all if getattr(type(rule), method.__name__) is not method]

    @_remembered
    def _capacity(self, host: Host) -> dict[str, int]:
        capacity: dict[str, int] = {}
        for rule in self._offering:
            capacity.update(rule.capacity(host))
        return _less(capacity, map(self.demand, self.cloud.host_servers.get(host.name, ())))

    def _ask_demand(self, server: Server) -> dict[str, int]:
        demand: dict[str, int] = {}
        for rule in self._demanding:
            demand.update(rule.demand(server))
        return demand

    def _ask_each(self, question: Callable[[Server], Answer], rules: list[Rule]) -> Answers[Answer]:
        return self._classes.ask(question, set().union(*(rule.singles_out() for rule in rules)))


def _less(amounts: dict[str, int], demands: Iterable[Resources]) -> dict[str, int]:
    for demand in demands:
        for resource, needed in demand.items():
            amounts[resource] = amounts.get(resource, 0) - needed
    return amounts


def _first(answers: Iterable[Reason | None]) -> Reason | None:
    return next(filter(None, answers), None)
