"""A plan in a few sentences, for the terminal and the report alike."""

from moacs_operator.plan import Plan
from moacs_operator.text import count, some


def headline(plan: Plan) -> str:
    if plan.released:
        bound = "" if plan.released_bound is None else f" of at most {plan.released_bound:,}"
        hosts = "host" if (plan.released_bound or len(plan.released)) == 1 else "hosts"
        return f"Releases {len(plan.released):,}{bound} {hosts}, with {count(len(plan.migrations), 'migration')}."
    if plan.migrations:
        sources = {move.source for move in plan.migrations}
        return f"Relieves {count(len(sources), 'host')}, with {count(len(plan.migrations), 'migration')}."
    if not plan.blockers:
        return "No migrations: no enabled host has a server to move."
    main = plan.blockers[0]
    return (
        f"No migrations. The main reason is '{main.rule}', which keeps {count(main.keeps, 'host')}."
    )


def particulars(plan: Plan) -> list[str]:
    lines = []
    if plan.solver:
        lines.append(f"Cloud: {count(plan.hosts, 'host')}, {count(plan.servers, 'server')}.")
    if plan.to_disable:
        lines.append(f"Disables {len(plan.to_disable):,}: {some(sorted(plan.to_disable), 8)}.")
    if plan.wake:
        lines.append(f"Wakes {len(plan.wake):,}: {some(plan.wake, 8)}.")
    if plan.saving_watts > 0:
        kilowatts = plan.saving_watts / 1000
        lines.append(
            f"Saves about {kilowatts:,.2f} kW, or {kilowatts * 24:,.0f} kWh a day, once those are powered off."
        )
    if plan.unmeasured_cpu or plan.unmeasured_memory:
        lines.append(
            f"Not measured, so counted in full: CPU of {count(plan.unmeasured_cpu, 'server')}, "
            f"memory of {plan.unmeasured_memory:,}."
        )
    return lines
