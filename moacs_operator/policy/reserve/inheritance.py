"""The history of demand is kept by neighborhood, but operators move hosts between aggregates."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from moacs_operator.policy.cloud.view import CloudView

Span = tuple[int, int]  # the first hour of a history, and the hour after its last


def inherit(
    cloud: CloudView, spans: Mapping[str, Span], earlier: Mapping[str, str]
) -> tuple[dict[str, Span], dict[str, str]]:
    """The span of each neighborhood, and the heir of each neighborhood that no longer exists.

    `earlier` has the neighborhood that each host was in. A new neighborhood gets no span if its
    reserve has none of its history, and must then read Nova's records.
    """
    pools, found = cloud.neighborhoods.pools, dict(spans)
    went_to, came_from = (
        defaultdict[str, Counter[str]](Counter),
        defaultdict[str, Counter[str]](Counter),
    )
    for host, pool in cloud.neighborhoods.pool_of.items():
        if (old := earlier.get(host, pool)) != pool and old in spans:
            went_to[old][pool] += 1
            came_from[pool][old] += 1
    heirs = {old: new.most_common(1)[0][0] for old, new in went_to.items() if old not in pools}
    reserve_of = {pool: name for name, own in cloud.reserves.pools.items() for pool in own}
    for pool in came_from.keys() - spans.keys():
        ((donor, _),) = came_from[pool].most_common(1)
        if reserve_of[heirs.get(donor, donor)] == reserve_of[pool]:
            found[pool] = spans[donor]
    return {pool: span for pool, span in found.items() if pool not in heirs}, heirs
