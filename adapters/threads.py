"""A call that may hang, such as one to a BMC or a lock server, runs in a thread of its own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Answer = TypeVar("Answer")


def in_thread(call: Callable[[], Answer], *, must_end: bool = False) -> Future[Answer]:
    """Unlike a thread of a pool, it keeps the process from ending only with `must_end`."""
    future: Future[Answer] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=not must_end).start()
    return future
