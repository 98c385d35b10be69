"""Empty the hosts that an operator has named. Budgets and cooldowns do not apply.

The cheapest way comes first: the enabled hosts, then hosts that moacs can enable, and last the
solver, which also migrates other servers aside.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from msgspec.structs import replace

from adapters.snapshot import Host, Server
from moacs_operator.plan import Plan, move_of, with_waits
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.goals.soft_groups import soft_groups_notes
from moacs_operator.policy.goals.wake import wake, wake_if_better
from moacs_operator.policy.maintenance.blockers import Blocked, why_nowhere, why_stays
from moacs_operator.policy.planner import conclude_request
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.reserve.disabled import wakeable
from moacs_operator.policy.rules.destinations import Destinations
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

_WHY_WAKE = "a drain needs it"


@dataclass(frozen=True)
class Drain:
    plan: Plan
    after: CloudState
    candidates: Candidates
    stuck: Blocked  # these servers cannot migrate, however much capacity is free
    crowded_out: Blocked  # these servers have no space
    is_impossible: bool  # proven: no placement has space for all that are crowded out
    notes: list[str]

    @property
    def blocked(self) -> Blocked:
        return self.stuck | self.crowded_out


def decide_drain(
    rules: Rules, stop: Callable[[], bool] = lambda: False, *, may_move_aside: bool = True
) -> Drain:
    """For `rules.options.draining`. The plan is verified, and migrates every server that it can."""
    candidates, cloud = Candidates(rules), rules.cloud
    servers = [s for host in sorted(rules.options.draining) for s in cloud.residents[host]]
    stuck = {s.id: why for s in servers if (why := why_stays(candidates.state, s))}
    movable = sorted(
        (s for s in servers if s.id not in stuck), key=lambda s: (-s.memory_mb, -s.vcpus)
    )
    placing = _Placing(candidates, stop)
    placing.place(movable, tightest=False, may_wake=False)
    is_impossible = False
    if len(placing.draft.moves) < len(movable):
        placing, is_impossible = _pack(candidates, stop, movable, may_move_aside=may_move_aside)
        placing.spread()
    draft = placing.draft
    left = (server for server in movable if draft.state.where[server.id] == server.host)
    crowded_out = {server.id: why_nowhere(draft.state, server) for server in left}
    draft.moves = with_waits(draft.moves)
    wake(draft)
    plan, after = conclude_request(draft)
    notes = soft_groups_notes(after, plan.migrations)
    plan = replace(plan, notes=(*plan.notes, *notes))
    return Drain(plan, after, candidates, stuck, crowded_out, is_impossible, notes)


def _pack(
    candidates: Candidates, stop: Callable[[], bool], servers: list[Server], *, may_move_aside: bool
) -> tuple["_Placing", bool]:
    """Also returns whether it is proven that the servers do not fit."""
    for may_wake in (False, True):
        packed = _Placing(candidates, stop)
        packed.place(servers, tightest=True, may_wake=may_wake)
        if len(packed.draft.moves) == len(servers):
            return packed, False
        if not wakeable(candidates.rules, candidates.cloud.snapshot.hosts):
            break
    if not may_move_aside:
        return packed, False
    solved = _Placing(candidates, stop)
    from moacs_operator.policy.maintenance.aside import Aside  # it loads the solver

    aside = Aside(solved.draft, servers)
    aside.add_to_draft(_WHY_WAKE)
    draining = candidates.rules.options.draining
    leaving = sum(move.source in draining for move in solved.draft.moves)
    return solved if leaving > len(packed.draft.moves) else packed, aside.is_impossible


class _Placing:
    def __init__(self, candidates: Candidates, stop: Callable[[], bool]) -> None:
        self.draft = Draft(candidates, CloudState(candidates.rules), stop)
        self._state, self._destinations = self.draft.state, Destinations(self.draft.state)
        self._asleep: dict[str, list[Host]] = {}
        self._open: dict[tuple[str, int], list[str]] = {}  # by neighborhood and number of wakes

    def place(self, servers: Iterable[Server], *, tightest: bool, may_wake: bool) -> None:
        is_urgent = self._state.rules.options.is_urgent
        for server in servers:
            host = self._best(server, tightest=tightest)
            if may_wake if host is None else not is_urgent:
                asleep = self._asleep_near(server)
                host = (
                    wake_if_better(self.draft, self._state, server, host, _WHY_WAKE, asleep) or host
                )
            if host:
                self._add(server, host)

    def spread(self) -> None:
        """Packing fills some hosts to the brim. Now each server takes the emptiest host again."""
        draft, state = self.draft, self._state
        for move in [m for m in draft.moves if m.source in state.rules.options.draining]:
            server = state.servers[move.server]
            state.move(server.id, server.host)
            if (host := self._best(server, tightest=False)) and host != move.destination:
                draft.moves.remove(move)  # it fits after all the others, so it goes last
                self._add(server, host)
            else:
                state.move(server.id, move.destination)

    def _best(self, server: Server, *, tightest: bool) -> str | None:
        state, candidates = self._state, self.draft.candidates
        if (key := (candidates.pool_of(server.host), len(self.draft.wake))) not in self._open:
            names = candidates.neighbors_of(server.host)
            self._open[key] = [name for name in names if not state.rules.closed(state.hosts[name])]
        return self._destinations.best(server, server.host, self._open[key], tightest=tightest)

    def _asleep_near(self, server: Server) -> list[Host]:
        candidates, state = self.draft.candidates, self._state
        if (pool := candidates.pool_of(server.host)) not in self._asleep:
            hosts = (state.hosts[name] for name in candidates.neighbors_of(server.host))
            self._asleep[pool] = wakeable(state.rules, hosts)
        return self._asleep[pool]

    def _add(self, server: Server, host: str) -> None:
        self._state.move(server.id, host)
        self.draft.moves.append(move_of(server, server.host, host, serves=()))
