"""A rough estimate of how long migrations take."""

from collections import Counter
from collections.abc import Iterable

from moacs_operator.config.options import Config
from moacs_operator.plan import Move

SECONDS_EACH, SECONDS_PER_GIB = 15, 1  # about what a network of 10 Gbit/s gives


def migration_seconds(moves: Iterable[Move], config: Config) -> float:
    """The busiest source decides, or else the limit on all migrations. Disks are not counted."""
    by_source, limits = Counter[str](), config.migration
    for move in moves:
        by_source[move.source] += SECONDS_EACH + SECONDS_PER_GIB * (move.memory_mb or 0) // 1024
    busiest = max(by_source.values(), default=0)
    return max(busiest / limits.per_source, by_source.total() / limits.concurrent)
