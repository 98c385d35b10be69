"""Calls to a driver in threads, so that a slow BMC delays no other host."""

import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

from adapters.errors import CloudError, Unclear, brief
from adapters.power import Power
from adapters.threads import in_thread

_WAIT_SECONDS = 1
_IMPATIENT_SECONDS = 20  # do not wait again after a timeout: many BMCs may be equally slow
_FRESH_SECONDS = 900  # how long a late answer stays valid for the next check


@dataclass
class _Line:
    """The calls to one BMC, which gets one call at a time."""

    call: Future[Any] | None = None  # the last call, until its result is collected
    name: str = ""
    began: float = 0
    error: CloudError | None = None  # kept until a call succeeds


class InBackground:
    """A slow call continues in the background. Meanwhile, the power state is unknown.

    A slow power-on or power-off returns a Future. Only the Future reports its result.
    """

    def __init__(self, driver: Power) -> None:
        self._driver, self._lines = driver, defaultdict[str, _Line](_Line)
        self._impatient_until = 0.0

    def is_on(self, host: str) -> bool | None:
        line = self._lines[host]
        if line.call and line.call.done() and line.name != "is_on":
            line.call = None
        if line.call and line.call.done():
            is_fresh = time.monotonic() < line.began + _FRESH_SECONDS
            answer: bool | None = self._collect(line)
            if is_fresh:
                return answer
        if not line.call:
            self._start(line, "is_on", host)
        answer = self._collect(line) if line.name == "is_on" else None
        if line.error:
            raise line.error
        return answer

    def turn_on(self, host: str) -> Future[Any] | None:
        return self._switch("turn_on", host)

    def turn_off(self, host: str) -> Future[Any] | None:
        return self._switch("turn_off", host)

    def _switch(self, name: str, host: str) -> Future[Any] | None:
        line = self._lines[host]
        if not (line.call and line.name == name and not line.call.done()):
            self._start(line, name, host)
            self._collect(line)
        return line.call

    def _start(self, line: _Line, name: str, host: str) -> None:
        earlier = line.call
        method: Callable[[str], object] = getattr(self._driver, name)

        def work() -> object:
            wait([earlier] if earlier else [])
            try:
                return method(host)
            except CloudError:
                raise
            except Exception as error:  # a driver from another package may raise anything
                raise Unclear(f"The power driver failed for {host}: {brief(error)}") from None

        line.name, line.began = name, time.monotonic()
        # The process must not end before a power-on or a power-off has been sent.
        line.call = call = in_thread(work, must_end=name != "is_on")
        may_wait = not (line.error or earlier or time.monotonic() < self._impatient_until)
        if may_wait and wait([call], _WAIT_SECONDS).not_done:
            self._impatient_until = time.monotonic() + _IMPATIENT_SECONDS

    def _collect(self, line: _Line) -> Any:
        call = line.call
        if not (call and call.done()):
            return None
        line.call = line.error = None
        try:
            return call.result()
        except CloudError as error:
            line.error = error
            raise
