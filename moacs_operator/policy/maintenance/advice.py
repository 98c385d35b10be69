"""What a drain tells the operator: its blockers, and which single change would remove them."""

from collections.abc import Callable, Iterator

from msgspec.structs import replace

from adapters.text import count, some
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.maintenance.blockers import explain, orphans_on
from moacs_operator.policy.maintenance.drain import Drain, decide_drain
from moacs_operator.policy.maintenance.remedies import FOR_CPUS
from moacs_operator.policy.reserve.disabled import wakeable
from moacs_operator.policy.rules.reason import SOFT_GROUPS, Reason
from moacs_operator.policy.rules.requests_under_way import kept_room
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.same_cell import SameCell

_MOST_LINES = 20


def blockers_of(drain: Drain, stop: Callable[[], bool]) -> list[str]:
    cloud = drain.after.cloud
    lines = explain(cloud, drain.stuck | _with_remedy(drain, stop))
    lines += orphans_on(cloud.hosts[name] for name in sorted(drain.after.rules.options.draining))
    if (more := len(lines) - _MOST_LINES) > 0:
        return [*lines[:_MOST_LINES], f"The list omits {count(more, 'more problem')}."]
    return lines


def notes_on(drain: Drain) -> list[str]:
    rules, cloud = drain.after.rules, drain.after.cloud
    notes, draining = list(drain.notes), rules.options.draining
    if aside := sum(move.source not in draining for move in drain.plan.migrations):
        notes.append(
            f"To make space, the drain also migrates {count(aside, 'server')} of other hosts."
        )
    if drain.crowded_out:
        notes.append(
            "The servers do not fit, even if other servers migrate aside."
            if drain.is_impossible
            else "moacs found no way to make space by migrating other servers aside."
        )
    if drain.blocked:
        notes += [*_unusable_destinations(rules), *rules.notes(SameCell)]
    used = {*draining, *(move.destination for move in drain.plan.migrations)}
    if kept := [name for name in sorted(used) if kept_room(cloud.holds, name)]:
        notes.append(
            f"The drain takes room that `moacs make-room` keeps on {some(kept, 5)}. Check with "
            "`moacs capacity` that the new servers still fit."
        )
    for host in map(cloud.hosts.__getitem__, sorted(draining)):
        for server in cloud.host_servers[host.name]:
            notes.append(f"{server.label} belongs to {server.host}, and stays there.")
        if needed := rules.stays_on(host):
            notes.append(f"{needed.text}. A drain only migrates the servers of the host.")
    return notes


def _unusable_destinations(rules: Rules) -> Iterator[str]:
    cloud, options = rules.cloud, rules.options
    pool_of = cloud.neighborhoods.pool_of
    for name in sorted(options.destinations.intersection(cloud.hosts) - options.draining):
        if (why := rules.closed(cloud.hosts[name])) and not wakeable(rules, [cloud.hosts[name]]):
            yield f"`--to` names a host that cannot take servers: {why.text}."
        elif pool_of[name] not in {pool_of[host] for host in options.draining}:
            yield f"`--to` names {name}, which is in another neighborhood."


def _with_remedy(drain: Drain, stop: Callable[[], bool]) -> dict[str, Reason]:
    """A remedy is offered only after a plan has shown that it works."""
    for rules, remedy in _relaxations(drain.after.rules) if drain.crowded_out else ():
        if not decide_drain(rules, stop).crowded_out:
            reasons = drain.crowded_out.items()
            return {id_: Reason(why.code, why.fact, remedy, why.subject) for id_, why in reasons}
    return drain.crowded_out


def _relaxations(rules: Rules) -> Iterator[tuple[Rules, str]]:
    cloud, options, config = rules.cloud, rules.options, rules.cloud.config
    if options.destinations:
        remedy = "Other hosts have space. Name more hosts with `--to`, or leave that flag out"
        yield rules.with_options(destinations=frozenset()), remedy
    if not options.ignores_load_targets:
        remedy = "Only a [load] target is in the way. To override it, add `--ignore-load-targets`"
        yield rules.with_options(ignores_load_targets=True), remedy

    def with_scope(**changes: object) -> Rules:
        changed = replace(config, scope=replace(config.scope, **changes))
        return Rules(CloudView(cloud.full_snapshot, changed, cloud.holds), options)

    if config.scope.honor_soft_groups and any(g.is_soft for g in cloud.snapshot.server_groups):
        remedy = f"Only a soft server group is in the way. {SOFT_GROUPS}"
        yield with_scope(honor_soft_groups=None), remedy
    if len({rules.platform.of_source(host).cpu_features for host in cloud.hosts.values()}) > 1:
        yield with_scope(uniform_cpu_model=True), f"Hosts with older CPUs have space. {FOR_CPUS}"
