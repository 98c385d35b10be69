"""Hosts whose measured load stays too high, and the fewest moves that cure each."""

from dataclasses import dataclass, field

from adapters.snapshot import Host, Server, Use
from moacs_operator.plan import Move
from moacs_operator.policy.holds import Kind
from moacs_operator.policy.rules import CPU_LOAD, MEMORY_LOAD, Rules
from moacs_operator.policy.state import CloudState

Pair = tuple[float, float]  # cores and MiB


@dataclass
class Relief:
    moves: list[Move] = field(default_factory=list)
    wake: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _sustained(use: Use) -> Pair:
    """Unmeasured counts as idle here: a guess is no reason to move a server."""
    return use.cpu_sustained or 0, use.memory_sustained_mb or 0


def _load(rules: Rules, host: Host) -> Pair:
    own, servers = _sustained(host), [_sustained(s) for s in rules.residents[host.name]]
    return max(own[0], sum(s[0] for s in servers)), max(own[1], sum(s[1] for s in servers))


def _over(load: Pair, host: Host, percents: Pair) -> float:
    """How far the load is above the shares, in hosts. A share of zero is no limit."""
    sizes = (host.vcpus, host.memory_mb)
    return sum(
        max(0, used / size - percent / 100)
        for used, size, percent in zip(load, sizes, percents, strict=True)
        if size and percent
    )


def _targets(rules: Rules) -> Pair:
    return rules.config.load.cpu_target_percent, rules.config.load.memory_target_percent


def _limits(rules: Rules) -> Pair:
    return rules.config.load.cpu_limit_percent, rules.config.load.memory_limit_percent


def running_hot(rules: Rules) -> set[str]:
    """Hosts above their target, which new servers should avoid."""
    hosts = (host for host in rules.snapshot.hosts if host.enabled and rules.in_scope(host))
    return {host.name for host in hosts if _over(_load(rules, host), host, _targets(rules))}


def relieve(state: CloudState, asleep: list[Host]) -> Relief:
    """Makes its moves in the state. The worst host goes first."""
    rules, relief = state.rules, Relief()
    over = {h.name: _over(_load(rules, h), h, _limits(rules)) for h in rules.snapshot.hosts}
    hot = [name for name in over if over[name] and not rules.off_limits(rules.hosts[name])]
    for name in sorted(hot, key=lambda name: -over[name]):
        host = rules.hosts[name]
        load = _load(rules, host)
        while _over(load, host, _limits(rules)):
            if len(relief.moves) == (rules.config.budget.max_migrations or None):
                relief.notes.append(f"{name} is overloaded, but [budget] max_migrations is spent.")
                break
            server = _shed_one(state, host, load, asleep, relief, set(hot))
            if not server:
                relief.notes.append(
                    f"{name} is overloaded, and no server that would help can move."
                )
                break
            load = _without(load, server)
    return relief


def _without(load: Pair, server: Server) -> Pair:
    cpu, memory = _sustained(server)
    return load[0] - cpu, load[1] - memory


def _shed_one(
    state: CloudState, host: Host, load: Pair, asleep: list[Host], relief: Relief, hot: set[str]
) -> Server | None:
    """Move the server that helps most; among cures, one that is rested and small."""
    rules = state.rules

    def merit(server: Server) -> tuple[float, bool, float, int]:
        after = _without(load, server)
        tired = bool(rules.holds.get(Kind.SERVER_COOLDOWN, server.id))
        over_limit, over_target = (_over(after, host, p) for p in (_limits(rules), _targets(rules)))
        return over_limit, tired, over_target, server.memory_mb

    now = _over(load, host, _limits(rules))
    servers = [s for s in state.residents[host.name].values() if not state.pin(s)]
    for server in sorted((s for s in servers if merit(s)[0] < now), key=merit):
        if destination := _refuge(state, server, asleep, relief, hot):
            state.move(server.id, destination)
            relief.moves.append(
                Move(
                    server=server.id,
                    source=host.name,
                    destination=destination,
                    name=server.name,
                    memory_mb=server.memory_mb,
                    waits_for=(),
                    serves=(),
                    relief=True,
                )
            )
            return server
    return None


def _refuge(
    state: CloudState, server: Server, asleep: list[Host], relief: Relief, hot: set[str]
) -> str | None:
    """The coolest host that can take the server, woken if no other can."""
    neighborhoods = state.rules.neighborhoods
    pool = [host.name for host in neighborhoods.pools[neighborhoods.pool_of[server.host]]]
    awake = [n for n in pool if n not in hot and not state.no_entry(server, server.host, n)]
    if awake:
        return max(awake, key=lambda n: (state.free[n][CPU_LOAD], state.free[n][MEMORY_LOAD]))
    for host in asleep:
        if host.name in pool and host.name not in relief.wake:
            state.hosts[host.name] = host.woken()
            if not state.no_entry(server, server.host, host.name):
                relief.wake.append(host.name)
                return host.name
            state.hosts[host.name] = host
    return None
