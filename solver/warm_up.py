"""Compile the kernels ahead of a timed search."""

import math
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numba.core import event

from solver.kernels import compiled
from solver.kernels.exchange import new_exchanges
from solver.kernels.local_search import improve, new_search
from solver.kernels.packing import new_packing
from solver.model.neighborhood import split
from solver.model.problem import Params, Problem
from solver.model.watts import Watts
from solver.solving import solve

# Best-fit cannot release the first host, so the search needs every kernel.
_TIGHT = Problem([[10]] * 3, [[6], [3], [3], [4], [4]], [0, 1, 1, 2, 2], releasable=[1, 0, 0])


class _Cached(Exception):
    """Other processes have compiled the kernels meanwhile."""


class _Stopped(Exception):
    pass


def warm_up(
    solver: str = "moacs",
    *,
    announce: Callable[[], object] = lambda: None,
    stop: Callable[[], bool] = lambda: False,
) -> bool:
    """Load a solver's kernels. If they have to be compiled, call `announce` first.

    Returns False, with the work unfinished, as soon as `stop` says so.
    """

    def check() -> None:
        if stop():
            raise _Stopped

    def on_compile() -> None:
        announce()
        if not compiled.uncached:
            _compile_elsewhere(solver, check)
            raise _Cached

    try:
        # Where there is no cache, they are compiled here, and a stop waits for numba's next pass.
        with event.install_listener("numba:run_pass", _On(check)):
            try:
                with event.install_listener("numba:compile", _On(on_compile, times=1)):
                    _load(solver)
            except _Cached:
                _load(solver)
    except _Stopped:
        return False
    return True


def _compile_elsewhere(solver: str, check: Callable[[], None]) -> None:
    """A process can be ended at any moment, and two of them use two cores."""
    calls = [f"_load_search({solver!r})"]
    if solver == "moacs":
        calls.append("_load_local_search()")
    with ExitStack() as running:
        processes = []
        for call in calls:
            code = f"from solver.warm_up import {call.partition('(')[0]}; {call}"
            process = subprocess.Popen(
                [sys.executable, "-c", code],
                cwd=Path(__file__).parents[1],
                stderr=subprocess.DEVNULL,
            )
            processes.append(running.enter_context(process))
            running.callback(process.kill)
        while any(process.poll() is None for process in processes):
            check()
            time.sleep(0.05)


def _load(solver: str) -> None:
    _load_search(solver)
    if solver == "moacs":
        _load_local_search()


def _load_search(solver: str) -> None:
    params = Params(local_search=False)
    solve(_TIGHT, solver=solver, params=params)
    if solver == "moacs":
        solve(Problem([[2]] * 2, [[1]] * 2, [0, 1]), params=params, watts=Watts(idle=1))


def _load_local_search() -> None:
    layout = next(split(_TIGHT)).layout
    parts = new_packing(layout), new_exchanges(1), new_search(layout), np.ones(1, np.uint64)
    improve(layout, *parts, np.ones(3, np.bool_), np.ones(1, np.bool_), 0, 0, 0, 0.0)


class _On(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], None], times: float = math.inf) -> None:
        self._action, self._times = action, times

    def on_start(self, _: object) -> None:
        if self._times > 0:
            self._times -= 1
            self._action()

    def on_end(self, _: object) -> None:
        pass
