"""Replay a plan step by step. Every plan must pass this check before it is shown or run."""

from collections.abc import Iterator

from adapters.errors import MoacsError
from adapters.text import count
from moacs_operator.plan import Move, Plan
from moacs_operator.policy.cloud.failure_domains import Division
from moacs_operator.policy.reserve.disabled import may_still_disable
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

_MOST_SHOWN = 8


class UnsafePlan(MoacsError):
    def __init__(self, heading: str, faults: list[str], cure: str) -> None:
        more = len(faults) - _MOST_SHOWN
        lines = faults[:_MOST_SHOWN]
        if more > 0:
            lines.append(f"and {more} more")
        self.lines = [heading, *(f"  - {line}" for line in lines), cure]
        super().__init__(" ".join(self.lines))


def replay(plan: Plan, rules: Rules) -> tuple[CloudState, list[str]]:
    """The cloud after the plan, and everything that is wrong with the plan."""
    state = CloudState(rules)
    pressed, faults = state.pressed(), []
    for name in plan.wake:
        host = state.hosts.get(name)
        if host and host.disabled_by_us and rules.in_scope(host):
            state.hosts[name] = host.woken()
        elif not (host and host.enabled):
            faults.append(
                f"moacs cannot enable {name}, because it is not a host that moacs disabled"
            )
    for step, move in enumerate(plan.migrations):
        if fault := _fault(pressed if move.relief else state, step, move):
            faults.append(f"migration {step + 1}: {fault}")
        if move.server in state.where and move.destination in state.hosts:
            state.move(move.server, move.destination)
    faults += (*_end_faults(plan, state), *_vain_replacements(plan, rules))
    for division in () if rules.options.draining else rules.cloud.failure_domains:
        faults += (*_lost_domains(plan, rules, division), *_joined_groups(plan, state, division))
    return state, faults


def _fault(state: CloudState, step: int, move: Move) -> str | None:
    server = state.servers.get(move.server)
    if not server:
        return f"server {move.name or move.server} no longer exists"
    if move.destination not in state.hosts:
        return f"host {move.destination} no longer exists"
    if state.where[server.id] != move.source:
        return f"{server.label} is on {state.where[server.id]}, not on {move.source}"
    if move.source == move.destination:
        return "the source and the destination are the same host"
    if move.waits_for and max(move.waits_for) >= step:
        return "it waits for itself or for a later migration"
    if server.status in ("ACTIVE", "PAUSED", "SHUTOFF") and move.kind != server.move_kind:
        return f"{server.label} is {server.status}, so it cannot have a {move.kind} migration"
    reason = state.why_not(server.id, move.destination)
    return reason.text if reason else None


def _end_faults(plan: Plan, state: CloudState) -> Iterator[str]:
    to_disable = set(plan.to_disable)
    most = may_still_disable(state.cloud, len(plan.wake))
    if most is not None and len(to_disable) > most:
        yield (
            f"the plan disables {count(len(to_disable), 'host')}, "
            f"but [budget] max_disabled_hosts allows only {most} more"
        )
    for name in dict.fromkeys((*plan.released, *plan.to_disable)):
        host = state.hosts.get(name)
        if not host:
            yield f"host {name} no longer exists"
        elif state.residents[name]:
            server = next(iter(state.residents[name].values()))
            yield f"{server.label} would still be on {name}"
        elif host.leaked:
            yield f"{name} has an allocation in Placement for {min(host.leaked)}"
        elif reason := state.rules.off_limits(host) or (
            (state.rules.why_protected(host) or state.rules.must_stay(host))
            if name in to_disable
            else None
        ):
            yield reason.text


def _vain_replacements(plan: Plan, rules: Rules) -> Iterator[str]:
    """Such a host would be powered on, and then no host could be disabled in return."""
    hosts, reserve_of = rules.cloud.hosts, rules.cloud.reserves.of
    needed = {reserve_of[name]: name for name in plan.needed_wakes if name in hosts}
    for name in (name for name in plan.replacements if name in hosts and not hosts[name].enabled):
        start = f"the plan would enable {name} to replace other hosts, but"
        if reason := rules.left_out(hosts[name].woken()):
            yield f"{start} {reason.text}"
        elif first := needed.get(reserve_of[name]):
            yield f"{start} moacs must enable {first} first, because {plan.needed_wakes[first]}"


def _lost_domains(plan: Plan, rules: Rules, division: Division) -> Iterator[str]:
    cloud, to_disable = rules.cloud, set(plan.to_disable)
    for name, pool in cloud.neighborhoods.pools.items():
        before = {host.name for host in pool if not rules.closed(host)}
        after = before.union(host.name for host in pool if host.name in plan.wake) - to_disable
        domains_before, domains_after = ({division[h] for h in hosts} for hosts in (before, after))
        has_servers = any(cloud.residents[host.name] for host in pool)
        if has_servers and len(domains_after) == 1 < len(domains_before):
            yield f"all enabled hosts of the neighborhood {name} would be in one failure domain"


def _joined_groups(plan: Plan, state: CloudState, division: Division) -> Iterator[str]:
    """Overload rebalancing may join a group, if no other host will do."""
    rebalanced = {move.server for move in plan.migrations if move.relief}
    for group in state.rules.groups_apart(state.cloud.snapshot.server_groups):
        members = [state.servers[id_] for id_ in group.members if id_ in state.servers]
        before = {division[server.host] for server in members}
        after = {division[state.where[server.id]] for server in members}
        if len(after) == 1 < len(before) and rebalanced.isdisjoint(group.members):
            yield f"all members of {group.policy} group {group.name} would be in one failure domain"
