"""Compile the kernels ahead of a timed search."""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numba.core import event

from solver.exchange import new_market
from solver.local_search import improve, new_search
from solver.neighborhood import split
from solver.packing import new_packing
from solver.problem import Params, Problem
from solver.solving import solve

# Best-fit cannot release the first host, so the search needs every kernel.
_TIGHT = Problem([[10]] * 3, [[6], [3], [3], [4], [4]], [0, 1, 1, 2, 2], releasable=[1, 0, 0])


def warm_up(solver: str = "moacs", *, announce: Callable[[], object] = lambda: None) -> None:
    """Load a solver's kernels. If they have to be compiled, call `announce` first."""
    helpers: list[subprocess.Popen[bytes]] = []

    def on_first_compile() -> None:
        announce()
        if solver == "moacs":
            # numba compiles on one core, so let a second process cache the largest kernel.
            code = "from solver.warm_up import _load_local_search as load; load()"
            folder = Path(__file__).parents[1]
            helpers.append(subprocess.Popen([sys.executable, "-c", code], cwd=folder))

    with event.install_listener("numba:compile", _Once(on_first_compile)):
        try:
            solve(_TIGHT, solver=solver, params=Params(local_search=False))
            for process in helpers:
                process.wait()
        finally:
            for process in helpers:
                process.kill()
        if solver == "moacs":
            _load_local_search()


def _load_local_search() -> None:
    layout = next(split(_TIGHT)).layout
    parts = new_packing(layout), new_market(1), new_search(layout), np.ones(1, np.uint64)
    improve(layout, *parts, np.ones(3, np.bool_), np.ones(1, np.bool_), 0, 0, 0, 0.0)


class _Once(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], None]) -> None:
        self._pending = [action]

    def on_start(self, _: object) -> None:
        if self._pending:
            self._pending.pop()()

    def on_end(self, _: object) -> None:
        pass
