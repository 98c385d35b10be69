"""Planning the drain that an operator waits for, with no more measuring than it needs."""

from collections.abc import Callable, Collection, Iterator

from msgspec import Struct
from msgspec.structs import replace

from adapters.errors import MoacsError
from adapters.snapshot import Snapshot
from adapters.text import count
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.requests import Request
from moacs_operator.plan import Plan
from moacs_operator.policy.cloud.holds import Holds
from moacs_operator.policy.planner import decide_drain
from moacs_operator.policy.rules import Rules
from moacs_operator.policy.rules.protection import why_protected
from moacs_operator.policy.rules.same_cell import SameCell
from moacs_operator.policy.rules.state import CloudState

_MOST_LINES = 20
_FIRST_SERVERS = 40  # to measure, beyond those that must move: two seconds at the default rate


class DrainPlan(Struct, frozen=True):
    plan: Plan
    after: CloudState
    blockers: list[str]  # whatever keeps it from finishing
    notes: list[str]
    moves_all: bool  # every server, though an orphaned allocation may remain


def plan_drain(
    context: ReadContext,
    snapshot: Snapshot,
    holds: Holds,
    request: Request,
    *,
    untouched: Collection[str] = (),
    tell: Callable[[str], object] = lambda _: None,
) -> DrainPlan:
    """`snapshot` has no measurements. The `untouched` hosts are sent no server.

    A server that is not measured counts in full, so a plan that fits needs no further samples.
    """
    scope = context.config.scope
    scope = replace(
        scope,
        also_move=(*scope.also_move, *request.also_move),
        exclude_hosts=(*scope.exclude_hosts, *untouched),
    )
    config = replace(context.config, scope=scope)

    def rules_with(measured: Collection[str]) -> Rules:
        return Rules(context.observe(snapshot, only=measured), config, holds, request.hosts)

    rules = rules_with(())
    _require_drainable(rules, request.hosts)
    tell("Planning the drain.")
    found = _plan(context, rules)
    if not (context.measures_slowly and (found.blockers or found.plan.wake)):
        return found
    at_best = _plan(context, _if_the_unmeasured_are_idle(rules))
    if at_best.blockers and not request.partial:
        return replace(found, blockers=at_best.blockers)
    for hosts in _ever_more_hosts(rules):
        if context.control.stop_reason or not _is_better(at_best.plan, found.plan):
            break
        tell(f"Measuring the servers of {count(len(hosts), 'host')}, to find room.")
        found = _plan(context, rules_with(hosts))
    return found


def _require_drainable(rules: Rules, hosts: Collection[str]) -> None:
    for name in hosts:
        if name not in rules.hosts:
            raise MoacsError(f"Nothing was changed: {name} cannot be read.")
        if why := why_protected(rules, rules.hosts[name], to_drain=True):
            raise MoacsError(f"Nothing was changed: {why.text}.")


def _if_the_unmeasured_are_idle(rules: Rules) -> Rules:
    servers = (replace(s, cpu_used=s.cpu_used or 0) for s in rules.reading.servers)
    idle = replace(rules.reading, servers=tuple(servers))
    return Rules(idle, rules.config, rules.holds, rules.draining)


def _is_better(one: Plan, other: Plan) -> bool:
    return len(one.migrations) > len(other.migrations) or len(one.wake) < len(other.wake)


def _ever_more_hosts(rules: Rules) -> Iterator[set[str]]:
    """Those to drain, and then their neighbors, the least allocated first. Each set is a step."""
    pool_of = rules.neighborhoods.pool_of
    pools = {pool_of[name] for name in rules.draining}

    def allocated(name: str) -> float:
        return sum(s.vcpus for s in rules.residents[name]) / max(rules.hosts[name].vcpus, 1)

    usable = (name for name, host in rules.hosts.items() if host.enabled or host.disabled_by_us)
    neighbors = (
        name for name in usable if pool_of.get(name) in pools and name not in rules.draining
    )
    hosts, servers, enough = set(rules.draining), 0, _FIRST_SERVERS
    for name in sorted(neighbors, key=allocated):
        if servers >= enough:
            yield set(hosts)
            enough *= 3
        hosts.add(name)
        servers += sum(server.cpu_used is None for server in rules.residents[name])
    yield hosts


def _plan(context: ReadContext, rules: Rules) -> DrainPlan:
    plan, after, blockers = decide_drain(rules, lambda: not context.control.keep_going())
    hosts, moves_all = [rules.hosts[name] for name in sorted(rules.draining)], not blockers
    blockers += [
        f"{host.name} cannot be emptied: Placement has an allocation there for {min(host.leaked)}. "
        "Let its migration or resize end; if there is none, try `nova-manage placement audit`."
        for host in hosts
        if host.leaked
    ]
    notes = SameCell(rules).notes() if blockers else []
    for host in hosts:
        for server in rules.host_servers[host.name]:
            notes.append(f"{server.label} belongs to {server.host}, and stays there.")
        if needed := rules.stays_on(host):
            notes.append(f"{needed.text}. A drain moves only its servers.")
    more = [f"And {len(blockers) - _MOST_LINES} more."] * (len(blockers) > _MOST_LINES)
    return DrainPlan(plan, after, [*blockers[:_MOST_LINES], *more], notes, moves_all)
