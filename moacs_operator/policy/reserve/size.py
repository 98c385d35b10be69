"""How large a reserve is now and why, for `moacs status` and `moacs explain`."""

from adapters.text import count
from moacs_operator.config.options import Config
from moacs_operator.policy.cloud.outlook import ReserveSize
from moacs_operator.policy.cloud.resources import MEMORY_LOAD, amount
from moacs_operator.policy.reserve.forecast import SHORTEST_HISTORY_HOURS, covered_percent
from moacs_operator.policy.reserve.reserve import Reserve
from moacs_operator.policy.reserve.spare import Spare


def sizes_of(reserve: Reserve, config: Config) -> list[ReserveSize]:
    """The spare for all servers, and then the spare of each trait or resource class."""
    spares = (reserve.spare, *reserve.kinds) if reserve.is_on and reserve.hosts else ()
    return [_size(spare, reserve, config) for spare in spares]


def _size(spare: Spare, reserve: Reserve, config: Config) -> ReserveSize:
    amounts = {r: max(n, spare.learned(r)) for r, n in spare.least.items() if r != MEMORY_LOAD}
    hosts = {r: n / max(spare.largest[r], 1) for r, n in amounts.items()}
    learned = [r for r in amounts if spare.learned(r) > spare.least[r]]
    return ReserveSize(
        name=spare.name,
        neighborhoods=tuple(reserve.pools),
        hosts=round(max(hosts.values()), 1),
        amounts={r: round(n) for r, n in amounts.items()},
        is_learned=bool(learned),
        history_hours=reserve.forecast.hours,
        why=_why_learned(spare, reserve, max(learned, key=hosts.__getitem__))
        if learned
        else _why_fixed(reserve, config),
    )


def _why_learned(spare: Spare, reserve: Reserve, resource: str) -> str:
    forecast, growth = reserve.forecast, spare.growth[resource]
    wait = f"Another host takes up to {count(forecast.lead_minutes, 'minute')} to be ready"
    if forecast.boot_seconds is not None:
        wait += f", with a measured boot time of {forecast.boot_seconds:.0f} s"
    parts = [f"moacs learned this from {_duration(forecast.hours)} of demand.", f"{wait}."]
    if recurring := growth.recurs(spare.slot):
        parts.append(
            f"At this time of day, demand usually rises by {amount(resource, recurring)} during "
            "that wait."
        )
    if growth.bursts:
        parts.append(
            f"Unexpected bursts {'add' if recurring else 'during that wait take'} up to "
            f"{amount(resource, growth.bursts)} in {covered_percent(forecast.hours)}% of the hours."
        )
    return " ".join(parts)


def _why_fixed(reserve: Reserve, config: Config) -> str:
    forecast, fixed = reserve.forecast, "[reserve] spare_hosts and spare_percent give this size."
    if not config.reserve.learn:
        return f"{fixed} [reserve] learn is false."
    if not forecast.hours:
        return f"{fixed} There is no history of demand yet. Each cycle adds to the history."
    if forecast.growth is None:
        return (
            f"{fixed} moacs needs {_duration(SHORTEST_HISTORY_HOURS)} of history to learn from, "
            f"and has {_duration(forecast.hours)}."
        )
    return f"{fixed} The last {_duration(forecast.hours)} show no need for more at this time."


def _duration(hours: int) -> str:
    return count(hours, "hour") if hours < 48 else count(hours // 24, "day")
