"""Servers that come and go, and how busy they are."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

DAY = 86_400


@dataclass(frozen=True, kw_only=True)
class Workload:
    seconds: float
    vcpus: Ints
    memory_mb: Ints
    arrives: Floats  # -inf for a server that is there from the start
    leaves: Floats
    step: float = 300
    cpu: Floats | None = None  # [server, sample], as a share of its size; NaN is missing
    memory: Floats | None = None


def daily_pattern(days: int = 3) -> Workload:
    """A steady fleet that is busier by day, and short-lived servers in working hours."""
    rng, steady, visitors = np.random.default_rng(0), 200, 250 * days
    count = steady + visitors
    hours = rng.normal(12, 2.5, visitors).clip(0, 23) + 24 * rng.integers(days, size=visitors)
    arrives = np.concatenate([np.full(steady, -np.inf), hours * 3600])
    leaves = np.concatenate([np.full(steady, np.inf), (hours + rng.uniform(1, 8, visitors)) * 3600])
    daylight = (1 - np.cos(2 * np.pi * (np.arange(days * 288) / 288 - 1 / 12))) / 2
    cpu = rng.uniform(0.1, 0.5, (count, 1)) * (0.3 + 0.7 * daylight)
    vcpus = rng.choice([1, 2, 4, 8], count, p=[0.25, 0.35, 0.25, 0.15])
    return Workload(
        seconds=days * DAY,
        vcpus=vcpus,
        memory_mb=vcpus * 4096,
        arrives=arrives,
        leaves=leaves,
        cpu=(cpu * rng.lognormal(0, 0.2, cpu.shape)).clip(0, 1),
    )
