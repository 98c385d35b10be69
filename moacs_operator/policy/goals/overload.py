"""Overload rebalancing: bring each overloaded host below its limit with the fewest migrations."""

from bisect import insort
from collections.abc import Iterable
from itertools import takewhile

from adapters.snapshot import Host, Server
from moacs_operator.plan import move_of
from moacs_operator.policy.cloud.load import Strain, excess
from moacs_operator.policy.cloud.resources import CPU_LOAD, MEMORY_LOAD
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.goals.soft_groups import soft_groups_notes
from moacs_operator.policy.goals.wake import wake_if_better
from moacs_operator.policy.reserve.disabled import wakeable
from moacs_operator.policy.rules.reason import Code, Reason


class _Destinations:
    """For each neighborhood, the hosts that may take servers, least loaded first."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self.state = draft, draft.state.pressed()
        self._open: dict[str, list[str]] = {}
        self._asleep: dict[str, list[Host]] = {}

    def move(self, server: Server, why: str) -> str | None:
        """Choose the least loaded host that can take the server. Enable a host if there is none."""
        pool = self._draft.candidates.pool_of(server.host)
        found = self.best_enabled(server)
        if woken := wake_if_better(self._draft, self.state, server, found, why, self._asleep[pool]):
            found = woken
        elif found:
            self._open[pool].remove(found)
        else:
            return None
        self.state.move(server.id, found)
        insort(self._open[pool], found, key=self._order)
        return found

    def best_enabled(self, server: Server) -> str | None:
        state, candidates = self.state, self._draft.candidates
        pool = candidates.pool_of(server.host)
        if pool not in self._open:
            rules = state.rules
            hosts = [state.hosts[name] for name in candidates.neighbors_of(server.host)]
            fit = (
                h.name
                for h in hosts
                if not (h.name in state.cloud.load.overloaded or rules.closed(h))
            )
            self._open[pool] = sorted(fit, key=self._order)
            self._asleep[pool] = wakeable(rules, hosts)
        names, cpu = self._open[pool], state.rules.demand(server)[CPU_LOAD]
        enough = takewhile(lambda name: not cpu or state.free[name][CPU_LOAD] >= cpu, names)
        return self._best(server, enough)

    def _best(self, server: Server, names: Iterable[str]) -> str | None:
        """The first host with the fewest drawbacks."""
        state, best, least = self.state, None, (0, True, True)
        for name in names:
            drawbacks = (
                state.broken_wishes(server, name),
                *state.drawbacks(server, server.host, name),
            )
            if (not best or drawbacks < least) and not state.no_entry(server, server.host, name):
                best, least = name, drawbacks
                if not any(drawbacks):
                    break
        return best

    def _order(self, name: str) -> tuple[int, int]:
        return -self.state.free[name][CPU_LOAD], -self.state.free[name][MEMORY_LOAD]


def relieve(draft: Draft) -> None:
    """Start with the most overloaded host."""
    rules, cloud = draft.rules, draft.cloud
    over, destinations = cloud.load.overloaded, _Destinations(draft)
    for name in sorted(over, key=lambda name: -over[name]):
        if not rules.off_limits(cloud.hosts[name]):
            _relieve_host(draft, destinations, cloud.hosts[name])
    draft.notes += soft_groups_notes(draft.state, draft.moves)


def _relieve_host(draft: Draft, destinations: _Destinations, host: Host) -> None:
    name = host.name
    strain = draft.cloud.load.strain(host)
    overloaded = f"{name} {'is expected to be' if strain.is_expected else 'is'} overloaded"
    while strain.excess(host):
        if len(draft.moves) == (draft.cloud.config.budget.max_migrations or None):
            draft.notes.append(f"{overloaded}, but the plan has reached [budget] max_migrations.")
            return
        if not (server := _move_one(draft, destinations, host, strain, overloaded)):
            draft.notes.append(
                f"{overloaded}, but no server that would reduce its load can migrate."
            )
            return
        draft.candidates.rest(
            [draft.candidates.pool_of(name)],
            Reason(Code.REBALANCING_FIRST, f"{overloaded}, so it is rebalanced first"),
        )
        strain = strain.without(server)


def _move_one(
    draft: Draft, destinations: _Destinations, host: Host, strain: Strain, why: str
) -> Server | None:
    """Migrate the server that helps most. In a tie, prefer a small server with no cooldown."""
    state, rules = destinations.state, draft.rules

    def rank(server: Server) -> tuple[float, bool, float, int]:
        after = strain.without(server)
        over_target = excess(after.load, host, draft.cloud.load.targets)
        return after.excess(host), bool(rules.rest(server)), over_target, server.memory_mb

    def has_drawbacks(server: Server) -> bool | None:
        """None if no enabled host can take the server."""
        found = destinations.best_enabled(server)
        if not found:
            return None
        return bool(state.broken_wishes(server, found)) or any(
            state.drawbacks(server, host.name, found)
        )

    now = strain.excess(host)
    servers = [s for s in state.residents[host.name].values() if not state.why_not_movable(s)]
    helpful = sorted((s for s in servers if rank(s)[0] < now), key=rank)
    # A server that would leave its soft affinity group goes only if no other server can.
    helpful.sort(key=lambda server: bool(draft.state.why_not_movable(server)))
    for first in helpful:
        server = first
        if has_drawbacks(first):
            equal = (other for other in helpful if rank(other)[:2] == rank(first)[:2])
            equal = (other for other in equal if not draft.state.why_not_movable(other))
            server = next((other for other in equal if has_drawbacks(other) is False), first)
        if destination := destinations.move(server, why):
            draft.moves.append(
                move_of(server, host.name, destination, waits_for=(), serves=(), relief=True)
            )
            return server
    return None
