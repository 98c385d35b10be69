"""Threads that search while the caller's thread watches the clock and takes signals."""

import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Answer = TypeVar("Answer")


class Workers:
    def __init__(
        self, threads: int | None, time_limit: float | None, stop: Callable[[], bool] | None
    ) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.halt = np.zeros(1, np.bool_)
        # The extra thread uses a core while another thread waits for Python's global lock.
        self._pool = ThreadPoolExecutor(threads or (cores or 1) + 1, "solver")
        self._deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
        self._stop = stop or (lambda: False)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self.halt[0] = True
        self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        futures = [self._pool.submit(function, item) for item in items]
        while True:
            self.halt[0] |= time.monotonic() >= self._deadline or self._stop()
            if not wait(futures, timeout=0.05).not_done:
                return [future.result() for future in futures]
