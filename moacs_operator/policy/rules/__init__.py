"""All the rules, on one reading of a cloud. `rule.py` says what a rule is."""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from functools import cache, partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from adapters.snapshot import Host, Server, ServerGroup, Snapshot
from moacs_operator.config.options import Config
from moacs_operator.policy.cloud.cells import Cells
from moacs_operator.policy.cloud.exclusions import Exclusions
from moacs_operator.policy.cloud.holds import Holds
from moacs_operator.policy.cloud.host_servers import without_host_servers
from moacs_operator.policy.cloud.load import Load
from moacs_operator.policy.cloud.neighborhoods import Neighborhoods
from moacs_operator.policy.cloud.storage import Storage
from moacs_operator.policy.rules.reason import Reason
from moacs_operator.policy.rules.rule import Rule
from moacs_operator.policy.rules.scope import Scope
from moacs_operator.policy.rules.stays_on import StaysOn

if TYPE_CHECKING:
    from moacs_operator.policy.rules.state import CloudState

# Each is a file here and its class. Where several apply, the first gives the reason.
RULES = (
    "scope.Scope",
    "stays_on.StaysOn",
    "quarantine.Quarantine",
    "service.ServiceState",
    "service_path.ServicePath",
    "past_failures.PastFailures",
    "server_state.ServerState",
    "opt_out.OptOut",
    "groups.Groups",
    "same_cell.SameCell",
    "neighborhood.SameNeighborhood",
    "platform.Platform",
    "same_storage.SameStorage",
    "traits.Traits",
    "numa.NumaNodes",
    "huge_pages.HugePages",
    "allocation.Allocation",
    "server_cap.ServerCap",
    "measured_load.MeasuredLoad",
    "cooldowns.Cooldowns",
    "power_cycles.PowerCycles",
    "host_faults.HostFaults",
    "well_used.WellUsed",
)

Answer = TypeVar("Answer")
Sort = tuple[Hashable, ...]  # all that the rules look at, of a server or a host


class Rules:
    """`snapshot` is `reading` without the servers that belong to their hosts.

    `draining` are the hosts that an operator has asked us to empty.
    """

    def __init__(
        self,
        reading: Snapshot,
        config: Config,
        holds: Holds | None = None,
        draining: Collection[str] = (),
    ) -> None:
        snapshot = without_host_servers(reading, config.scope)
        self.reading, self.draining = reading, frozenset(draining)
        self.snapshot, self.config, self.holds = snapshot, config, holds or Holds()
        self.hosts = {host.name: host for host in snapshot.hosts}
        self.servers = {server.id: server for server in snapshot.servers}
        self.residents: dict[str, list[Server]] = defaultdict(list)
        for server in snapshot.servers:
            self.residents[server.host].append(server)
        self.host_servers: dict[str, list[Server]] = defaultdict(list)
        for server in () if snapshot is reading else reading.servers:
            if server.id not in self.servers:
                self.host_servers[server.host].append(server)
        self.neighborhoods = self.declared = Neighborhoods(snapshot, config.neighborhoods)
        self.cells = Cells(self.holds, self.declared)
        if self.cells.guessed:  # each needs its own reserve: an evacuation stays in its cell too
            self.neighborhoods = Neighborhoods(snapshot, config.neighborhoods, self.cells.guessed)
        self.storage = Storage(reading, config.nova)
        self.exclusions = Exclusions(reading, config.scope)
        self.load = Load(self.hosts, self.servers, self.residents, self.holds, config.load)
        self._demands: dict[str, dict[str, int]] = {}
        self._alike: dict[Hashable, dict[str, int]] = {}
        self.free_at_first: dict[str, dict[str, int]] = {}  # which state.py works out, once
        self.sizes = cache(partial(_sizes, snapshot))  # which copies share
        self._make_rules()

    def with_holds(self, holds: Holds) -> "Rules":
        """The same reading, as the journal now sees it."""
        return self if holds.all == self.holds.all else self._with(holds=holds)

    def with_storage(self, storage: Storage) -> "Rules":
        return self if storage is self.storage else self._with(storage=storage)

    def without_drain(self) -> "Rules":
        return self._with(draining=frozenset())

    def in_scope(self, host: Host) -> bool:
        return not Scope(self).excludes(host)

    def off_limits(self, host: Host) -> Reason | None:
        return self._of_host("excludes", host, lambda h: self._first("excludes", h))

    def closed(self, host: Host) -> Reason | None:
        return self.off_limits(host) or self._first("closes", host)

    def must_stay(self, host: Host) -> Reason | None:
        return self._first("keeps", host)

    def stays_on(self, host: Host) -> Reason | None:
        """Why it is on whatever we do, so that it costs no power to fill it."""
        return StaysOn(self).keeps(host) if host.services or self.config.scope.keep_on else None

    def left_out(self, host: Host) -> Reason | None:
        return self._first("leaves_out", host)

    def pin(self, server: Server, state: "CloudState") -> Reason | None:
        reason = self._first("pins", server, state)
        return reason and reason.about(server.label)

    def rest(self, server: Server) -> Reason | None:
        reason = self._first("rests", server)
        return reason and reason.about(server.label)

    def mismatch(self, server: Server, source: Host, target: Host) -> Reason | None:
        """Why the server cannot go from one to the other, however empty the target."""
        sorts = self.server_sort(server), self.source_sort(source), self.destination_sort(target)
        reason = self.refusal(*sorts)
        return reason and reason.about(target.name)

    def server_sort(self, server: Server) -> Sort:
        return tuple([rule.of_server(server) for rule in self._of_moves])

    def source_sort(self, host: Host) -> Sort:
        return self._of_host(
            "source", host, lambda h: tuple([r.of_source(h) for r in self._of_moves])
        )

    def destination_sort(self, host: Host) -> Sort:
        return self._of_host(
            "destination", host, lambda h: tuple([r.of_destination(h) for r in self._of_moves])
        )

    def refusal(self, server: Sort, source: Sort, destination: Sort) -> Reason | None:
        for rule, *facts in zip(self._of_moves, server, source, destination, strict=True):
            if reason := rule.refuses(*facts):
                return reason
        return None

    def capacity(self, host: Host) -> dict[str, int]:
        """What the host has for the servers that we can see."""
        capacity = self._merged("capacity", host)
        for server in self.host_servers.get(host.name, ()):
            for resource, taken in self.demand(server).items():
                capacity[resource] = capacity.get(resource, 0) - taken
        return capacity

    def headroom(self, server: Server, host: Host) -> dict[str, int]:
        return self._merged("headroom", server, host)

    def demand(self, server: Server) -> dict[str, int]:
        """Servers that are alike share one, so do not change it."""
        if self.servers.get(server.id) is not server:
            return self._merged("demand", server)
        if (demand := self._demands.get(server.id)) is None:
            demand = self._merged("demand", server)
            demand = self._alike.setdefault(tuple(demand.items()), demand)
            self._demands[server.id] = demand
        return demand

    def disk_gb_to_copy(self, server: Server, source: str) -> int:
        return 0 if self.storage.of(source).is_shared else server.disk_gb

    def notes(self) -> list[str]:
        return [note for ask in self._asks["notes"] for note in ask()]

    def groups_apart(self, groups: Iterable[ServerGroup]) -> list[ServerGroup]:
        return [group for ask in self._asks["groups_apart"] for group in ask(groups)]

    def _with(self, **changes: object) -> "Rules":
        rules = copy.copy(self)
        vars(rules).update(changes)
        rules._make_rules()
        return rules

    def _make_rules(self) -> None:
        rules = {kind: rule for kind in _kinds() if (rule := kind(self)).applies()}
        self._asks: dict[str, list[Callable[..., Any]]] = {
            question: [getattr(rules[kind], question) for kind in kinds if kind in rules]
            for question, kinds in _answering().items()
        }
        self._last_answers: dict[tuple[str, str], tuple[Host, Any]] = {}
        self._of_moves = [rules[kind] for kind in _answering()["refuses"] if kind in rules]

    def _of_host(self, question: str, host: Host, ask: Callable[[Host], Answer]) -> Answer:
        """The last answer for its name, if that was about the same host."""
        last = self._last_answers.get((question, host.name))
        if not last or not (last[0] is host or last[0] == host):
            last = self._last_answers[question, host.name] = host, ask(host)
        answer: Answer = last[1]
        return answer

    def _first(self, question: str, *about: object) -> Reason | None:
        for ask in self._asks[question]:
            reason: Reason | None = ask(*about)
            if reason:
                return reason
        return None

    def _merged(self, question: str, *about: object) -> dict[str, int]:
        amounts: dict[str, int] = {}
        for ask in self._asks[question]:
            amounts.update(ask(*about))
        return amounts


def _sizes(snapshot: Snapshot) -> dict[str, list[int]]:
    """Of each resource, the amounts that servers have."""
    sizes = defaultdict(set)
    for server in snapshot.servers:
        for resource, size in server.allocation().items():
            sizes[resource].add(size)
    return {resource: sorted(each) for resource, each in sizes.items()}


@cache
def _kinds() -> list[type[Rule]]:
    paths = (name.partition(".") for name in RULES)
    return [getattr(import_module(f"{__name__}.{file}"), name) for file, _, name in paths]


@cache
def _answering() -> dict[str, list[type[Rule]]]:
    """A cloud has many servers, so each question goes only to the rules that answer it."""
    return {
        question: [kind for kind in _kinds() if getattr(kind, question) is not method]
        for question, method in vars(Rule).items()
        if not question.startswith("_")
    }
