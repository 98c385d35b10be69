"""Empty the most hosts with the fewest migrations, and keep the full reserve."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence

import structlog
from msgspec.structs import replace

import solver
from adapters.errors import Interrupted
from adapters.snapshot import MEMORY_MB, VCPU
from moacs_operator.plan import Move, move_of
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.problem.build import build_problem
from moacs_operator.policy.reserve.disabled import may_still_disable
from moacs_operator.policy.reserve.reserve import Reserve, keeps_room
from moacs_operator.policy.reserve.room import Gap
from solver.solving import bounds_of

log = structlog.get_logger()

_MOST_SHARINGS = 5
_warm: set[str] = set()  # the solvers that are loaded


def consolidate(draft: Draft) -> None:
    cloud = draft.cloud
    if not cloud.snapshot.servers or _is_hopeless(draft):
        return
    budget, earlier, stuck = _budget(draft), len(draft.moves), set[str]()
    for _ in range(_MOST_SHARINGS):
        built = build_problem(draft.candidates, set(draft.disable), stuck)
        problem, relaxed, draft.set_aside, preferred = built
        result = _solve(draft, problem, budget)
        if result.released or result.stopped or not preferred:
            break
        stuck |= preferred  # so other neighborhoods of a shared reserve get their turn
    releases = _Releases(draft, result)
    for reserve in draft.candidates.reserves.values():
        releases.keep_gaps(reserve)
    releases.add_to_draft()
    hosts, moves = len(draft.released), len(draft.moves) - earlier
    bounds = result.released_bound, result.reachable_bound or 0, result.moves_bound or 0
    if relaxed or hosts < len(result.released):
        bounds = bounds_of(relaxed or problem, budget, hosts, moves)
    draft.released_bound, draft.reachable_bound, draft.migrations_bound = bounds
    if result.stopped:
        draft.notes.append("The search was stopped early, so a better plan may exist.")


def _is_hopeless(draft: Draft) -> bool:
    """Most cycles find that every host in use is needed. They then skip the costly search."""
    candidates, residents = draft.candidates, draft.cloud.residents
    for reserve in candidates.reserves.values():
        if not reserve.is_on:
            return False
        room = reserve.room(candidates.state).without(draft.disable)
        short = reserve.spare.shortfall(room, to_disable=True)
        for host in (host for host in room.free if residents[host]):
            size = reserve.spare.capacity[host]
            if all(short[r] + size[r] <= 0 for r in (VCPU, MEMORY_MB)):
                return False
    return True


def _budget(draft: Draft) -> solver.Budget:
    limits = draft.cloud.config.budget
    left = may_still_disable(draft.cloud, len(draft.wake) - len(draft.disable))
    return solver.Budget(
        migrations=limits.max_migrations - len(draft.moves) if limits.max_migrations else None,
        migrations_per_host=limits.max_migrations_per_host or None,
        hosts=min((n for n in (limits.max_hosts or None, left) if n is not None), default=None),
    )


def _solve(draft: Draft, problem: solver.Problem, budget: solver.Budget) -> solver.Result:
    settings = draft.cloud.config.solver
    warm_up(settings.name, draft.should_stop)
    log.info("Solving", solver=settings.name, neighborhoods=len(draft.cloud.neighborhoods.pools))
    began = time.perf_counter()
    result = solver.solve(
        problem,
        solver=settings.name,
        seed=settings.seed,
        budget=budget,
        params=solver.Params(effort=settings.effort),
        time_limit=settings.time_limit_seconds,
        stop=draft.should_stop,
    )
    draft.solver_seconds += time.perf_counter() - began
    return result


def warm_up(name: str, stop: Callable[[], bool]) -> None:
    message = "Compiling the solver. This takes up to 30 s. Later runs use the cache"
    if name not in _warm and not solver.warm_up(
        name, announce=lambda: log.info(message), stop=stop
    ):
        raise Interrupted("moacs was stopped while it compiled the solver")
    _warm.add(name)


class _Releases:
    """The solver's result, in which the emptying of a host can still be cancelled."""

    def __init__(self, draft: Draft, result: solver.Result) -> None:
        self._draft, self._cloud = draft, draft.cloud
        self._moves = dict(enumerate(_named(self._cloud, move) for move in result.moves))
        self._waits = [move.waits_for for move in result.moves]
        self._serving: dict[str, list[int]] = defaultdict(list)
        for position, move in self._moves.items():
            draft.state.move(move.server, move.destination)
            for host in move.serves or ():
                self._serving[host].append(position)
        self._released = {self._cloud.snapshot.hosts[h].name: None for h in result.released}
        self._idle = set(draft.disable)

    def keep_gaps(self, reserve: Reserve) -> None:
        """Keep hosts enabled for missing gaps. The solver ensures only the total spare capacity."""
        draft, released = self._draft, [h for h in reserve.hosts if h in self._released]
        if not released or not reserve.gaps:
            return
        going = [*released, *(host for host in reserve.hosts if host in self._idle)]
        before = reserve.room(draft.candidates.state)
        for gap in reserve.missing(reserve.room(draft.state).without(set(going))):
            if reserve.room(draft.state).without(set(going)).hosts_with(gap):
                continue  # a host that was kept for an earlier gap has this gap too
            had_it = set(before.hosts_with(gap))
            if host := next((h for h in going if h in had_it and self._stands_alone(h)), None):
                self._cancel([host], gap)
            elif host := next((h for h in going[::-1] if reserve.could_give(h, gap)), None):
                draft.kept[host] = keeps_room(gap.purpose)
            elif had_it:
                self._cancel(released, gap)
                return
            else:
                continue
            going.remove(host)
            if not going:  # then the migrations would save no power
                self._cancel(released, gap)
                return

    def add_to_draft(self) -> None:
        draft = self._draft
        place = {old: new for new, old in enumerate(self._moves, len(draft.moves))}
        draft.moves += [
            replace(move, waits_for=tuple(place[earlier] for earlier in self._waits[position]))
            for position, move in self._moves.items()
        ]
        draft.released = list(self._released)
        draft.disable = [
            host for host in (*self._released, *draft.disable) if host not in draft.kept
        ]

    def _stands_alone(self, host: str) -> bool:
        """Whether only the host's own servers migrate to empty it, and for no other host."""
        moves = [self._moves[position] for position in self._serving[host]]
        return bool(moves) and all(m.source == host and m.serves == (host,) for m in moves)

    def _cancel(self, hosts: Sequence[str], gap: Gap) -> None:
        positions = {position for host in hosts for position in self._serving.pop(host, ())}
        for position in sorted(positions, reverse=True):
            move = self._moves.pop(position)
            self._draft.state.move(move.server, move.source)
        for host in hosts:
            self._released.pop(host, None)
            self._draft.kept.setdefault(host, keeps_room(gap.purpose))


def _named(cloud: CloudView, move: solver.Move) -> Move:
    hosts, server = cloud.snapshot.hosts, cloud.snapshot.servers[move.server]
    source, destination = hosts[move.source].name, hosts[move.destination].name
    return move_of(server, source, destination, serves=tuple(hosts[h].name for h in move.serves))
