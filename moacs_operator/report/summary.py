"""A plan, or the savings, in a few sentences, for the terminal and the report alike."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from adapters.text import count, some
from moacs_operator.plan import Gain, Plan

if TYPE_CHECKING:
    from moacs_operator.operations.savings import Savings


def headline(plan: Plan) -> str:
    moves = count(len(plan.migrations), "migration")
    if plan.released and plan.released_bound is None:
        return f"Releases {count(len(plan.released), 'host')}, with {moves}."
    if plan.released:
        most = count(plan.released_bound or 0, "host")
        return f"Releases {len(plan.released):,} of at most {most}, with {moves}.{_later(plan)}"
    if plan.emptied:
        return f"Leaves {count(len(plan.emptied), 'host')} with only their own servers, by {moves}."
    if plan.migrations:
        sources = {move.source for move in plan.migrations}
        return f"Relieves {count(len(sources), 'host')}, with {moves}."
    if not plan.blockers or not plan.servers:
        return "No migrations: no enabled host has a server to move."
    main = plan.blockers[0]
    return (
        f"No migrations. The main reason is '{main.rule}', which keeps {count(main.keeps, 'host')}."
    )


def _later(plan: Plan) -> str:
    if (plan.reachable_bound or 0) <= (plan.released_bound or 0):
        return ""
    more = (plan.reachable_bound or 0) - len(plan.released)
    return f" Further cycles can release at most {more:,} more, which [budget] holds back."


def power(watts: float) -> str:
    return f"{watts:.2g} W" if 0 < abs(watts) < 10 else f"{watts / 1000:,.2f} kW"


def particulars(plan: Plan) -> list[str]:
    lines = []
    if plan.solver:
        named = f"{plan.cloud}, with " if plan.cloud else ""
        lines.append(f"Cloud: {named}{count(plan.hosts, 'host')}, {count(plan.servers, 'server')}.")
    if plan.released and plan.migrations_bound is not None:
        fewest = count(plan.migrations_bound, "migration")
        host = "empty host" if plan.objective == "hosts" else "empty host that could be off"
        lines.append(
            f"It is optimal, in hosts and in migrations, among plans that fill no {host}."
            if plan.optimal
            else f"No plan that fills no {host} releases as many with fewer than {fewest}."
        )
    if plan.copied_gb:
        amount = f"{plan.copied_gb:,.{int(plan.copied_gb < 10)}f}"
        lines.append(f"Copies at most {amount} GiB of memory and disk.")
    if plan.to_disable:
        lines.append(f"Disables {len(plan.to_disable):,}: {some(sorted(plan.to_disable), 8)}.")
    if plan.wake:
        lines.append(f"Wakes {len(plan.wake):,}: {some(plan.wake, 8)}.")
    if plan.saving_watts > 0:
        kwh = plan.saving_watts / 1000 * 24
        daily = f"{kwh:,.0f}" if kwh >= 1 else f"{kwh:.2g}"
        lines.append(f"Saves about {power(plan.saving_watts)} ({daily} kWh a day), if powered off.")
    if cold := sum(move.kind == "cold" for move in plan.migrations):
        lines.append(f"Cold migrations, of servers that stay stopped: {cold:,}.")
    missing = {"CPU": plan.unmeasured_cpu, "memory": plan.unmeasured_memory}
    if parts := [f"{what} of {count(n, 'server')}" for what, n in missing.items() if n]:
        lines.append(f"Not measured, so counted in full: {', '.join(parts)}.")
    return lines + advice(plan.gains)


def advice(gains: Sequence[Gain]) -> list[str]:
    return [
        f"`also_move = {', '.join(gain.also_move)}` under [scope] would release "
        + (f"up to {count(gain.hosts, 'more host')}." if gain.hosts else "no more hosts.")
        for gain in gains
    ]


def sentences(saved: "Savings") -> list[str]:
    since, until = (
        f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M}" for t in (saved.since, saved.until)
    )
    lines = [
        f"Saved {saved.kwh:,.1f} kWh from {since} to {until} UTC.",
        f"Hosts were disabled for {saved.host_hours_disabled:,.1f} host-hours, and off for "
        f"{saved.host_hours_off:,.1f} of those. Only hours off save energy.",
    ]
    if round(saved.host_hours_off_unconfirmed, 1):
        lines.append(
            "The power driver has not yet confirmed the last "
            f"{saved.host_hours_off_unconfirmed:,.1f} host-hours off. moacs takes them back if it "
            "finds a host powered on."
        )
    if saved.kwh:
        lines.append(
            f"{saved.kwh_measured:,.1f} kWh is by measured idle watts, and "
            f"{saved.kwh - saved.kwh_measured:,.1f} by those that [power] idle_watts assumes."
        )
    if saved.money is not None:
        lines.append(f"At your price, that is {saved.money:,.2f}.")
    if saved.co2_kg is not None:
        lines.append(f"At your carbon factor, that is {saved.co2_kg:,.1f} kg of CO2.")
    return lines
