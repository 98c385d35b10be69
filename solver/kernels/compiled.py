"""Which functions are compiled, and the random numbers that they draw.

Kernels are written in the part of Python that numba compiles. They must not allocate or raise.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from solver.native import library
from solver.native.frame import Frame

Function = TypeVar("Function", bound=Callable[..., Any])
Random = NDArray[np.uint64]

# numba compiles a helper again for each literal and each width of integer that it is given.
plain: Callable[[Any], int] = np.int64  # type: ignore[assignment]

KERNELS: list[Callable[..., Any]] = []
HELPERS: list[Callable[..., Any]] = []


def kernel(function: Function) -> Function:
    """Python calls this function as machine code, and other threads run meanwhile."""
    KERNELS.append(function)
    frame = Frame(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return frame.call(library.function(frame.name), arguments)

    return cast(Function, call)


def helper(function: Function) -> Function:
    """Kernels may call this function. It is compiled into each of them."""
    HELPERS.append(function)
    return function


def random_state(rng: np.random.Generator) -> Random:
    return rng.integers(1, 2**63, 1, dtype=np.uint64)


@helper
def uniform(random: Random) -> float:
    """A number in [0, 1), from a 64-bit linear congruential generator's top bits."""
    random[0] = random[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return float(np.int64(random[0] >> np.uint64(11))) * 2.0**-53


@helper
def below(random: Random, limit: int) -> int:
    return int(uniform(random) * limit)
