"""Replay a plan step by step. No plan is shown or run without passing."""

from collections.abc import Iterator

from adapters.errors import MoacsError
from moacs_operator.plan import Move, Plan
from moacs_operator.policy.reserve.disabled import may_still_disable
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

_MOST_SHOWN = 8


class UnsafePlan(MoacsError):
    def __init__(self, heading: str, faults: list[str], cure: str) -> None:
        more = len(faults) - _MOST_SHOWN
        lines = faults[:_MOST_SHOWN] + [f"and {more} more"] * (more > 0)
        self.lines = [heading, *(f"  - {line}" for line in lines), cure]
        super().__init__(" ".join(self.lines))


def replay(plan: Plan, rules: Rules) -> tuple[CloudState, list[str]]:
    """The cloud after the plan, and everything that is wrong with the plan."""
    state = CloudState(rules)
    faults = []
    for name in plan.wake:
        host = state.hosts.get(name)
        if host and host.disabled_by_us and rules.in_scope(host):
            state.hosts[name] = host.woken()
        elif not (host and host.enabled):
            faults.append(f"{name} is not a host that moacs disabled, so it cannot be woken")
    for step, move in enumerate(plan.migrations):
        if fault := _fault(state, step, move):
            faults.append(f"move {step + 1}: {fault}")
        if move.server in state.where and move.destination in state.hosts:
            state.move(move.server, move.destination)
    return state, faults + list(_end_faults(plan, state))


def _fault(state: CloudState, step: int, move: Move) -> str | None:
    server = state.servers.get(move.server)
    if not server:
        return f"server {move.name or move.server} is gone"
    if move.destination not in state.hosts:
        return f"host {move.destination} is gone"
    if state.where[server.id] != move.source:
        return f"{server.label} is on {state.where[server.id]}, not {move.source}"
    if move.source == move.destination or any(other >= step for other in move.waits_for or ()):
        return "it goes nowhere, or waits for a later move"
    if server.status in ("ACTIVE", "PAUSED", "SHUTOFF") and move.kind != server.move_kind:
        return f"{server.label} is {server.status}, so it cannot have a {move.kind} migration"
    reason = state.why_not(server.id, move.destination)
    return reason.text if reason else None


def _end_faults(plan: Plan, state: CloudState) -> Iterator[str]:
    to_disable = set(plan.to_disable)
    if (most := may_still_disable(state.cloud, len(plan.wake))) is not None and len(
        to_disable
    ) > most:
        yield f"it disables {len(to_disable)} hosts, and [budget] max_disabled_hosts leaves {most}"
    for name in dict.fromkeys((*plan.released, *plan.to_disable)):
        host = state.hosts.get(name)
        if not host:
            yield f"host {name} is gone"
        elif state.residents[name]:
            yield f"{name} would still hold {next(iter(state.residents[name].values())).label}"
        elif host.leaked:
            yield f"{name} has an allocation in Placement for {min(host.leaked)}"
        elif reason := state.rules.off_limits(host) or (
            (state.rules.why_protected(host) or state.rules.must_stay(host))
            if name in to_disable
            else None
        ):
            yield reason.text
