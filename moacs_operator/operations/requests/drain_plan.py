"""Plan a drain. An operator is waiting, so measure as few servers as possible."""

from collections.abc import Collection, Iterator

from msgspec import Struct
from msgspec.structs import replace

from adapters.errors import MoacsError
from adapters.snapshot import Snapshot
from adapters.text import count
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.requests import Request
from moacs_operator.plan import Plan
from moacs_operator.policy.cloud.holds import Holds
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.planner import decide_drain
from moacs_operator.policy.rules.plan_options import PlanOptions
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.same_cell import SameCell
from moacs_operator.policy.rules.state import CloudState

_MOST_LINES = 20
_FIRST_SERVERS = 40  # servers of other hosts to measure first: two seconds at the default rate


class DrainPlan(Struct, frozen=True):
    plan: Plan
    after: CloudState
    blockers: list[str]  # the reasons why the drain cannot finish
    notes: list[str]
    moves_all: bool  # all servers migrate, but an orphaned allocation may remain


def plan_drain(
    context: ReadContext,
    snapshot: Snapshot,
    holds: Holds,
    request: Request,
    *,
    untouched: Collection[str] = (),
    cycle: str | None = None,
) -> DrainPlan:
    """`snapshot` has no measurements. The `untouched` hosts are sent no server.

    A server that is not measured counts in full, so a plan that fits needs no further samples.
    """
    options = PlanOptions(
        draining=frozenset(request.hosts),
        untouched=frozenset(untouched),
        also_move=request.also_move,
    )

    def tell(progress: str) -> None:
        if cycle:
            context.journal.describe_cycle(cycle, progress)

    def rules_with(measured: Collection[str]) -> Rules:
        cloud = CloudView(context.observe(snapshot, only=measured), context.config, holds)
        return Rules(context.foresee(cloud), options)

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
        tell(f"Measuring the servers of {count(len(hosts), 'host')}, to find free capacity.")
        found = _plan(context, rules_with(hosts))
    return found


def _require_drainable(rules: Rules, hosts: Collection[str]) -> None:
    cloud = rules.cloud
    for name in hosts:
        if name not in cloud.hosts:
            raise MoacsError(f"Nothing was changed: moacs cannot read host {name} from the cloud.")
        if why := rules.why_protected(cloud.hosts[name], to_drain=True):
            raise MoacsError(f"Nothing was changed: {why.text}.")


def _if_the_unmeasured_are_idle(rules: Rules) -> Rules:
    cloud = rules.cloud
    servers = (replace(s, cpu_used=s.cpu_used or 0) for s in cloud.full_snapshot.servers)
    idle = replace(cloud.full_snapshot, servers=tuple(servers))
    return Rules(
        CloudView(idle, cloud.config, cloud.holds).with_outlook(cloud.outlook), rules.options
    )


def _is_better(one: Plan, other: Plan) -> bool:
    return len(one.migrations) > len(other.migrations) or len(one.wake) < len(other.wake)


def _ever_more_hosts(rules: Rules) -> Iterator[set[str]]:
    """Growing sets of hosts: the hosts to drain, plus their neighbors, least allocated first."""
    cloud = rules.cloud
    pool_of = cloud.neighborhoods.pool_of
    pools = {pool_of[name] for name in rules.options.draining}

    def allocated(name: str) -> float:
        return sum(s.vcpus for s in cloud.residents[name]) / max(cloud.hosts[name].vcpus, 1)

    usable = (name for name, host in cloud.hosts.items() if host.enabled or host.disabled_by_us)
    neighbors = (
        name for name in usable if pool_of.get(name) in pools and name not in rules.options.draining
    )
    hosts, servers, enough = set(rules.options.draining), 0, _FIRST_SERVERS
    for name in sorted(neighbors, key=allocated):
        if servers >= enough:
            yield set(hosts)
            enough *= 3
        hosts.add(name)
        servers += sum(server.cpu_used is None for server in cloud.residents[name])
    yield hosts


def _plan(context: ReadContext, rules: Rules) -> DrainPlan:
    cloud = rules.cloud
    plan, after, blockers = decide_drain(rules, lambda: not context.control.keep_going())
    hosts, moves_all = (
        [cloud.hosts[name] for name in sorted(rules.options.draining)],
        not blockers,
    )
    blockers += [
        f"{host.name} cannot be emptied: Placement has an allocation there for {min(host.leaked)}. "
        "If a migration or resize is running, wait until it ends. Otherwise, run "
        "`nova-manage placement audit`."
        for host in hosts
        if host.leaked
    ]
    notes = rules.notes(SameCell) if blockers else []
    for host in hosts:
        for server in cloud.host_servers[host.name]:
            notes.append(f"{server.label} belongs to {server.host}, and stays there.")
        if needed := rules.stays_on(host):
            notes.append(f"{needed.text}. A drain only migrates the servers of the host.")
    if (more := len(blockers) - _MOST_LINES) > 0:
        blockers = [*blockers[:_MOST_LINES], f"The list omits {count(more, 'more problem')}."]
    return DrainPlan(plan, after, blockers, notes, moves_all)
