"""A plan, or the savings, in a few sentences, for the terminal and the report alike."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from adapters.text import count, some
from moacs_operator.config.options import Config
from moacs_operator.plan import Change, Gain, Plan

if TYPE_CHECKING:
    from moacs_operator.operations.savings import Savings


def headline(plan: Plan, config: Config) -> str:
    """What the plan does, and what that saves. `particulars` has the rest."""
    moves, off = count(len(plan.migrations), "migration"), len(plan.to_disable) - len(plan.stay_on)
    has_driver = config.power.driver != "none"
    verb = "power off" if has_driver else "disable"
    saving = f", saving about {power(plan.saving_watts)}" if plan.saving_watts > 0 else ""
    if saving and not has_driver:
        saving += f" if {'it is' if off == 1 else 'they are'} powered off"

    def of_all(hosts: int) -> str:
        return f"{hosts:,} of {count(plan.hosts, 'host')}" if plan.hosts else count(hosts, "host")

    if plan.unfinished:
        begun = f"Begin to empty {some(plan.unfinished, 3)}, with {moves}. Later cycles finish this"
        return f"{begun}. Also {verb} {count(off, 'host')}." if off else f"{begun}."
    if plan.replacements:
        new, by = count(len(plan.replacements), "more efficient host"), f"with {moves}{saving}"
        later = "" if plan.saving_watts > 0 else " The saving comes in later cycles."
        return f"Enable {new}, and {verb} {of_all(off)} {by}.{later}"
    if plan.released and set(plan.released) == set(plan.to_disable) - set(plan.stay_on):
        return f"Empty and {verb} {of_all(off)} with {moves}{saving}."
    if plan.released:
        emptied = f"Empty {of_all(len(plan.released))} with {moves}"
        if off:
            return f"{emptied}, and {verb} {count(off, 'host')}{saving}."
        return f"{emptied}. This saves no power yet."
    if plan.emptied:
        first = f"Empty {of_all(len(plan.emptied))} of all but their own servers, with {moves}"
    elif plan.migrations:
        sources = {move.source for move in plan.migrations}
        first = f"Rebalance {count(len(sources), 'overloaded host')} with {moves}"
    elif off:
        return f"{verb.capitalize()} {of_all(off)} with no migrations{saving}."
    elif plan.stay_on:
        return f"Disable {of_all(len(plan.stay_on))} with no migrations. This saves no power yet."
    elif plan.wake:
        return f"Enable {count(len(plan.wake), 'disabled host')}, with no migrations."
    else:
        return _why_nothing(plan)
    return f"{first}, and {verb} {count(off, 'host')}{saving}." if off else f"{first}."


def _why_nothing(plan: Plan) -> str:
    if not plan.blockers or not plan.servers:
        return "No migrations: no enabled host has a server to migrate."
    main = plan.blockers[0]
    hosts = count(main.keeps, "host")
    return f"No migrations. The main reason is '{main.rule}', which keeps {hosts} enabled."


def power(watts: float) -> str:
    if abs(watts) >= 1000:
        return f"{watts / 1000:,.1f} kW"
    return f"{watts:.2g} W" if 0 < abs(watts) < 10 else f"{watts:.0f} W"


def power_sources(idle: Mapping[str, int], peak: Mapping[str, int]) -> str:
    """Where the figures for watts come from. The arguments count the hosts of each source."""

    def origin(hosts: Mapping[str, int], default: str) -> str:
        words = {
            "measured": "measured",
            "configured": "from [power] host_watts",
            "estimated": "estimated from measurements under load",
            "assumed": default,
        }
        if len(hosts) == 1:
            return words[next(iter(hosts))]
        return ", and ".join(
            f"{words[s]} for {count(hosts[s], 'host')}" for s in words if s in hosts
        )

    return (
        f"The idle watts are {origin(idle, 'assumed from [power] idle_watts')}. "
        f"The peak watts are {origin(peak, 'assumed')}."
    )


def particulars(plan: Plan) -> list[str]:
    """First what changes, then what it costs, and last how good the plan is."""
    lines = _ending(plan)
    if plan.solver:
        named = f"{plan.cloud}, with " if plan.cloud else ""
        size = f"{count(plan.hosts, 'host')} and {count(plan.servers, 'server')}"
        lines.append(f"Cloud: {named}{size}.")
    if plan.to_disable:
        lines.append(f"Hosts to disable: {some(sorted(plan.to_disable), 8)}.")
    if plan.stay_on:
        names = some(sorted(plan.stay_on), 8)
        lines.append(f"Hosts that stay powered on while their own servers run: {names}.")
    if kept := sorted(set(plan.released) - set(plan.to_disable)):
        lines.append(f"Hosts that are emptied, but stay enabled: {some(kept, 8)}.")
    if plan.wake:
        lines.append(f"Hosts to enable: {some(plan.wake, 8)}.")
    if plan.saving_watts > 0:
        kwh = plan.saving_watts / 1000 * 24
        daily = f"{kwh:,.0f}" if kwh >= 1 else f"{kwh:.2g}"
        lines.append(f"The saving is about {daily} kWh a day while the hosts are powered off.")
    if plan.watts_after:
        now, after = power(plan.watts_after + plan.saving_watts), power(plan.watts_after)
        then = f", and {after} after this plan" if plan.saving_watts else ""
        lines.append(f"The hosts consume about {now} now{then}, if the disabled hosts are off.")
        lines.append(power_sources(plan.idle_watts_from, plan.peak_watts_from))
    if plan.copied_gb:
        amount = f"{plan.copied_gb:,.{int(plan.copied_gb < 10)}f}"
        lines.append(f"The migrations copy at most {amount} GiB of memory and disk.")
    if cold := sum(move.kind == "cold" for move in plan.migrations):
        lines.append(
            f"The plan has {count(cold, 'cold migration')}. A stopped server stays stopped."
        )
    missing = {"CPU": plan.unmeasured_cpu, "memory": plan.unmeasured_memory}
    if parts := [f"the {what} of {count(n, 'server')}" for what, n in missing.items() if n]:
        lines.append(f"moacs has no measurement for {' and '.join(parts)}, and assumes full use.")
    return lines + _bounds(plan) + advice(() if plan.ending else plan.gains)


def _ending(plan: Plan) -> list[str]:
    if not (end := plan.ending) or (end.saving_watts <= 0 and end.hosts_on == end.hosts_on_now):
        return []
    money = f" That is about {end.money_a_year:,.0f} a year." if end.money_a_year else ""
    ends = f"{count(end.hosts_on, 'host')} on instead of {end.hosts_on_now:,}"
    saving = f", which saves {power(end.saving_watts)}.{money}" if end.saving_watts > 0 else "."
    if (end.migrations, end.saving_watts) == (len(plan.migrations), plan.saving_watts):
        return [f"The cloud then ends up with {ends}{saving}"]
    return [
        f"After more cycles and about {count(end.migrations, 'migration')} in all, the cloud ends "
        f"up with {ends}{saving}"
    ]


def change_figures(change: Change) -> tuple[str, ...]:
    """The hosts, the kW, and the money a year if a price is set."""
    money = () if change.money_a_year is None else (f"{change.money_a_year:,.0f}",)
    return f"{change.hosts:,}", f"{change.saving_watts / 1000:,.2f}", *money


def _bounds(plan: Plan) -> list[str]:
    if plan.watts_bound is None:
        return _bounds_on_hosts(plan)
    lines = _bounds_on_hosts(plan) if plan.optimal else [] if plan.ending else _limited(plan)
    # The bound is for this cycle. Cooldowns, or a host that must be enabled first, can raise it.
    if not plan.ending or plan.watts_bound <= plan.ending.watts:
        lines.append(f"No plan can bring the hosts below {power(plan.watts_bound)} at present.")
    return lines


def _bounds_on_hosts(plan: Plan) -> list[str]:
    if not plan.released or plan.released_bound is None:
        return []
    host = "empty hosts" if plan.objective == "hosts" else "empty hosts that could be powered off"
    unless = f"unless it migrates servers to {host}"
    if plan.optimal and plan.migrations_bound is not None:
        optimal = "optimal within [budget]" if _limited(plan) else "optimal"
        lines = [
            f"This plan is {optimal}. No plan empties more hosts or needs fewer migrations, "
            f"{unless}."
        ]
    else:
        lines = [f"No plan can empty more than {count(plan.released_bound, 'host')} in this cycle."]
        if plan.migrations_bound is not None:
            fewest = count(plan.migrations_bound, "migration")
            hosts = count(len(plan.released), "host")
            lines.append(f"To empty {hosts}, a plan needs at least {fewest}, {unless}.")
    return lines + _limited(plan)


def _limited(plan: Plan) -> list[str]:
    if (plan.reachable_bound or 0) <= (plan.released_bound or 0):
        return []
    more = count((plan.reachable_bound or 0) - len(plan.released), "more host")
    return [f"[budget] limits this plan. Without it, moacs could empty at most {more}."]


def advice(gains: Sequence[Gain]) -> list[str]:
    return [
        f"With `also_move = {', '.join(gain.also_move)}` under [scope], moacs could "
        + (
            f"empty up to {count(gain.hosts, 'more host')}."
            if gain.hosts
            else "not empty more hosts."
        )
        for gain in gains
    ]


def sentences(saved: "Savings") -> list[str]:
    since, until = (
        f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M}" for t in (saved.since, saved.until)
    )
    lines = [
        f"Saved {saved.kwh:,.1f} kWh from {since} to {until} UTC.",
        f"Hosts were disabled for {saved.host_hours_disabled:,.1f} host-hours, and powered "
        f"off for {saved.host_hours_off:,.1f} of these hours. A host saves energy only while it "
        "is powered off.",
    ]
    if round(saved.host_hours_off_unconfirmed, 1):
        lines.append(
            "The power driver has not yet confirmed the last "
            f"{saved.host_hours_off_unconfirmed:,.1f} powered-off host-hours. moacs subtracts a "
            "host's unconfirmed hours if it finds the host powered on."
        )
    if saved.kwh:
        lines.append(
            f"{saved.kwh_measured:,.1f} kWh is based on measured idle power, and "
            f"{saved.kwh - saved.kwh_measured:,.1f} kWh on settings under [power] or on "
            "estimates."
        )
    if saved.money is not None:
        lines.append(f"At your price, the saving is {saved.money:,.2f}.")
    if saved.co2_kg is not None:
        lines.append(f"At your carbon factor, the saving is {saved.co2_kg:,.1f} kg of CO2.")
    return lines
