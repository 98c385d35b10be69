"""Plan a drain. An operator is waiting, so measure as few servers as possible."""

from collections.abc import Collection, Iterator

from msgspec import Struct
from msgspec.structs import replace

from adapters.errors import MoacsError
from adapters.snapshot import VCPU, Snapshot
from adapters.text import count
from moacs_operator.execution.context import ReadContext
from moacs_operator.journal.requests import Request
from moacs_operator.plan import Plan
from moacs_operator.policy.cloud.holds import Holds
from moacs_operator.policy.cloud.resources import CPU_LOAD
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.maintenance.advice import blockers_of, notes_on
from moacs_operator.policy.maintenance.drain import Drain, decide_drain
from moacs_operator.policy.rules.plan_options import PlanOptions
from moacs_operator.policy.rules.rulebook import Rules

_FIRST_SERVERS = 40  # servers of other hosts to measure first: two seconds at the default rate


class DrainPlan(Struct, frozen=True):
    drain: Drain
    blockers: list[str]  # the reasons why the drain cannot finish
    notes: list[str]

    @property
    def plan(self) -> Plan:
        return self.drain.plan


def options_of(request: Request, untouched: Collection[str] = ()) -> PlanOptions:
    return PlanOptions(
        draining=frozenset(request.hosts),
        untouched=frozenset(untouched),
        destinations=frozenset(request.to),
        drained_later=frozenset(request.later),
        also_move=request.also_move,
        ignores_load_targets=request.ignores_load_targets or request.urgent,
        is_urgent=request.urgent,
    )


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
    options = options_of(request, untouched)

    def tell(progress: str) -> None:
        if cycle:
            context.journal.describe_cycle(cycle, progress)

    def stop() -> bool:
        return not context.control.keep_going()

    def rules_with(measured: Collection[str]) -> Rules:
        cloud = CloudView(context.observe(snapshot, only=measured), context.config, holds)
        return Rules(context.foresee(cloud), options)

    def told(drain: Drain) -> DrainPlan:
        return DrainPlan(drain, blockers_of(drain, stop), notes_on(drain))

    rules = rules_with(())
    require_drainable(rules, request.hosts)
    tell("Planning the drain.")
    if not (context.measures_slowly and _load_can_be_the_limit(rules)):
        return told(decide_drain(rules, stop))
    found = decide_drain(rules, stop, may_move_aside=False)
    if not (found.blocked or found.plan.wake):
        return told(found)
    at_best = decide_drain(_if_the_unmeasured_are_idle(rules), stop)
    if at_best.blocked and not request.partial:
        return told(at_best)  # it is only shown, and never carried out
    if _moves_aside(at_best) and not _is_better(at_best, solved := decide_drain(rules, stop)):
        return told(solved)
    for hosts in _ever_more_hosts(rules):
        if context.control.stop_reason or not _is_better(at_best, found):
            break
        tell(f"Measuring the servers of {count(len(hosts), 'host')}, to find free capacity.")
        found = decide_drain(rules := rules_with(hosts), stop, may_move_aside=False)
    return told(decide_drain(rules, stop) if found.crowded_out else found)


def _load_can_be_the_limit(rules: Rules) -> bool:
    """A slow source measures only CPU. That cannot help if each host runs out of vCPUs first."""
    is_lifted = rules.options.ignores_load_targets
    return not is_lifted and any(
        f[CPU_LOAD] < 1000 * f[VCPU] for f in rules.free_in_snapshot.values()
    )


def _moves_aside(drain: Drain) -> bool:
    draining = drain.after.rules.options.draining
    return any(move.source not in draining for move in drain.plan.migrations)


def require_drainable(rules: Rules, hosts: Collection[str]) -> None:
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


def _is_better(one: Drain, other: Drain) -> bool:
    return len(one.blocked) < len(other.blocked) or len(one.plan.wake) < len(other.plan.wake)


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
