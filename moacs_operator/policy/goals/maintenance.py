"""Empty the hosts that an operator has named. Budgets and cooldowns do not apply."""

import random
from collections import defaultdict
from collections.abc import Callable

from adapters.snapshot import MEMORY_MB, Server
from adapters.text import count, some
from moacs_operator.plan import move_of
from moacs_operator.policy.cloud.cells import HOW_TO_DECLARE
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.goals.wake import wake_for
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

Blocked = dict[str, Reason]  # by server

_PLAIN_ROUNDS, _MOST_ROUNDS, _WORK_IN_ALL_ROUNDS = 10, 300, 200_000
_MOST_TELLING = (Code.NO_CAPACITY, Code.NETWORK_AGENT, Code.UNKNOWN_STORAGE)  # in rising order
# The texts of these codes differ in an amount or a group, but one line for each code is enough.
_ONE_LINE = (Code.NO_CAPACITY, Code.AFFINITY, Code.ANTI_AFFINITY)


def empty(rules: Rules, stop: Callable[[], bool] = lambda: False) -> tuple[Draft, Blocked]:
    """Place the largest servers first. A server with no destination is first in the next round.

    Packing is hard, so later rounds choose hosts at random. A tight fit may still be missed.
    """
    cloud = rules.cloud
    candidates, servers = (
        Candidates(rules),
        [s for h in sorted(rules.options.draining) for s in cloud.residents[h]],
    )
    pinned = {s.id: why for s in servers if (why := _why_stays(candidates.state, s))}
    order = sorted(
        (s for s in servers if s.id not in pinned), key=lambda s: (-s.memory_mb, -s.vcpus)
    )
    best, rng = None, random.Random(0)
    work = len(cloud.servers) + len(order) * len(cloud.hosts)  # of one round
    for turn in range(min(_MOST_ROUNDS, 2 + _WORK_IN_ALL_ROUNDS // max(work, 1))):
        draft, luck = (
            Draft(candidates, CloudState(rules)),
            rng.random if turn > _PLAIN_ROUNDS else lambda: 0.0,
        )
        left = {server.id: why for server in order if (why := _place(draft, server, luck))}
        best = best if best and len(best[1]) <= len(pinned | left) else (draft, pinned | left)
        if not left or stop():
            break
        order.sort(key=lambda server: server.id not in left)
    assert best
    return best


def explain(cloud: CloudView, blocked: Blocked) -> list[str]:
    """One line for each cause, with its remedy."""
    alike: dict[tuple[str, ...], list[Server]] = defaultdict(list)
    for id_, why in blocked.items():
        fact = "" if why.code in _ONE_LINE else why.fact
        alike[why.code, fact, why.remedy].append(cloud.servers[id_])
    lines = []
    for (*_, remedy), servers in alike.items():
        first, *others = servers
        hosts = some(list(dict.fromkeys(server.host for server in servers)), 5)
        line = f"{hosts} cannot be emptied: {blocked[first.id].text.rstrip('.')}."
        if others:
            names = some([server.label for server in others], 5)
            line += f" The same applies to {count(len(others), 'more server')}: {names}."
        lines.append(f"{line} {remedy or 'Migrate the server by hand'}.")
    return lines


def _why_stays(state: CloudState, server: Server) -> Reason | None:
    if source := state.rules.off_limits(state.hosts[server.host]):
        return source.as_cause_of(server.label, "cannot migrate")
    return state.why_not_movable(server)


def _place(draft: Draft, server: Server, luck: Callable[[], float]) -> Reason | None:
    """Choose the fullest host that can take the server. Enable a host only if there is none."""
    state, neighborhoods = draft.state, draft.cloud.neighborhoods
    hosts = neighborhoods.pools[neighborhoods.pool_of[server.host]]
    others = [host.name for host in hosts if host.name not in state.rules.options.draining]
    refusals = {name: state.no_entry(server, server.host, name) for name in others}
    hot = state.cloud.load.hot
    host = min(
        (name for name in others if not refusals[name]),
        key=lambda name: (
            name in hot,
            state.drawbacks(server, server.host, name),
            not state.is_in_use(name),
            luck(),
            state.free[name][MEMORY_MB],
        ),
        default=None,
    ) or wake_for(draft, server, "a drain needs it")
    if host:
        state.move(server.id, host)
        draft.moves.append(move_of(server, server.host, host, waits_for=(), serves=()))
        return None
    none_left = Reason(Code.NEIGHBORHOOD, "no other host in its neighborhood can take servers")
    if len(state.cloud.declared.pools[state.cloud.declared.pool_of[server.host]]) > len(hosts):
        none_left = Reason(
            Code.OTHER_CELL, f"the other hosts seem to be in other cells. {HOW_TO_DECLARE}"
        )
    reasons = (
        why
        for name, why in refusals.items()
        if why and (why.code == Code.NETWORK_AGENT or not state.rules.closed(state.hosts[name]))
    )
    why = max(
        reasons,
        key=lambda why: _MOST_TELLING.index(why.code) if why.code in _MOST_TELLING else -1,
        default=none_left,
    )
    return why.as_cause_of(server.label, "has no valid destination")
