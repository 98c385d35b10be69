"""Where the cloud ends up after many cycles, and what other settings would add to that.

Each answer comes from real plans on a copy of the cloud, with no budget and no cooldowns.
"""

import dataclasses
from collections.abc import Callable

from msgspec.structs import replace

from adapters.snapshot import Snapshot
from moacs_operator.config.options import Config
from moacs_operator.plan import Change, Ending, Plan
from moacs_operator.policy.advice.explain import Explanation
from moacs_operator.policy.advice.settings import alternatives
from moacs_operator.policy.cloud.holds import ROUTINE, Holds
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.planner import decide
from moacs_operator.policy.reserve.disabled import IDLE
from moacs_operator.policy.rules.rulebook import Rules

_MOST_CYCLES = 4
_EFFORT = 0.2
_HOURS_A_YEAR = 365 * 24
_LEAST_WATTS = 20  # a smaller difference is the luck of the search


def with_what_if(decision: Explanation, stop: Callable[[], bool]) -> Plan:
    plan, cloud, config = decision.plan, decision.cloud, decision.cloud.config
    today = _ending(cloud, config, stop, decision if _is_unhindered(decision) else None)
    changes: list[Change] = []
    for other in alternatives(decision.rules):
        then = _ending(cloud, other.applied_to(config), stop)
        saving = today.watts - then.watts
        # Several settings together are worth a row only if they do more than one of them.
        parts = (change.saving_watts for change in changes if change.setting in other.parts)
        if saving >= max(parts, default=0) + _LEAST_WATTS:
            changes.append(
                Change(
                    setting=other.name,
                    lines=other.lines,
                    hosts=today.hosts_on - then.hosts_on,
                    saving_watts=round(saving, 1),
                    money_a_year=_money(config, saving),
                    risk=other.risk,
                )
            )
    return plan if stop() else replace(plan, ending=today, changes=tuple(changes))


def _is_unhindered(decision: Explanation) -> bool:
    cloud = decision.cloud
    is_delayed = cloud.outlook.given_up or any(hold.kind in ROUTINE for hold in cloud.holds.all)
    return not (is_delayed or decision.postponed)


def _ending(
    cloud: CloudView, config: Config, stop: Callable[[], bool], first: Explanation | None = None
) -> Ending:
    config = replace(
        config,
        budget=replace(config.budget, max_migrations=0, max_hosts=0),
        solver=replace(config.solver, effort=min(config.solver.effort, _EFFORT)),
    )
    holds = Holds(hold for hold in cloud.holds.all if hold.kind not in ROUTINE)
    demand = dataclasses.replace(cloud.outlook, given_up={})

    def view(snapshot: Snapshot) -> CloudView:
        """Joined neighborhoods have a reserve with a new name, and it keeps what was learned."""
        now = CloudView(snapshot, config, holds)
        heirs = {now.reserves.of[host]: name for host, name in cloud.reserves.of.items()}
        learned = {n: demand.forecasts[old] for n, old in heirs.items() if old in demand.forecasts}
        return now.with_outlook(dataclasses.replace(demand, forecasts=learned))

    now, plans = view(cloud.full_snapshot), list[Plan]()
    # The reserve can delay a step by a cycle: a host is enabled first, or keeps a gap for a time.
    for _ in range(_MOST_CYCLES):
        decision, first = first or decide(Rules(now), stop, is_quiet=True), None
        plans.append(decision.bare_plan)
        if decision.bare_plan.is_empty:
            break
        now, plan = view(_after(decision)), decision.bare_plan
        was_resting = plan.needed_wakes or any(move.relief for move in plan.migrations)
        if not (config.reserve.is_on or was_resting):
            break
    saving = sum(plan.saving_watts for plan in plans)
    return Ending(
        hosts_on=len(now.hosts_on()),
        hosts_on_now=len(cloud.hosts_on()),
        watts=plans[-1].watts_after or 0,
        saving_watts=round(saving, 1),
        migrations=sum(len(plan.migrations) for plan in plans),
        money_a_year=_money(config, saving),
    )


def _after(decision: Explanation) -> Snapshot:
    """A host's own measurement would still include the servers that have left it."""
    state, snapshot, plan = decision.after, decision.cloud.full_snapshot, decision.bare_plan
    sources, hosts = {move.source for move in plan.migrations}, dict(state.hosts)
    for name in sources:
        cpu, memory = decision.cloud.load.own(name)
        unloaded = {"cpu_sustained": None, "memory_sustained_mb": None, "cpu_highest": None}
        hosts[name] = replace(hosts[name], cpu_used=cpu, memory_used_mb=memory, **unloaded)
    for name in plan.to_disable:
        hosts[name] = replace(hosts[name], enabled=False, disabled_reason=IDLE)
    servers = (replace(s, host=state.where.get(s.id, s.host)) for s in snapshot.servers)
    return replace(snapshot, hosts=tuple(hosts.values()), servers=tuple(servers))


def _money(config: Config, watts: float) -> float | None:
    price = config.power.price_per_kwh
    return round(watts / 1000 * _HOURS_A_YEAR * price, 2) if price else None
