"""How kernels are compiled and cached, and the random numbers that they draw."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Random = NDArray[np.uint64]

# numba compiles a helper again for each literal and each width of integer that it is given.
plain: Callable[[Any], int] = np.int64  # type: ignore[assignment]

# Kernels allocate nothing, so they can do without reference counts, which would
# otherwise cost more than the search itself.
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy"}
_HERE = Path(__file__).parent
_SHARED = (*sorted(_HERE.glob("*.py")), _HERE.parent / "model" / "neighborhood.py")
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SHARED)).hexdigest()[:8]
uncached: set[str] = set()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk."""
    # numba checks only the kernel's own file for changes, and names its cache after
    # __qualname__. The digest makes it notice a change in a helper's file too.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write a cache
        uncached.add(function.__name__)
        return cast(Function, numba.njit(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, into each of them."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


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
