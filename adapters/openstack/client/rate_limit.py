"""`Retry-After`: when a service asks for a pause, every thread waits."""

import math
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime

import requests
import structlog

from adapters.errors import Unavailable

log = structlog.get_logger()

TOO_MANY_REQUESTS, UNAVAILABLE = 429, 503
LONGEST_PAUSE_SECONDS = 60  # the service is asked again after this, whatever it said
PATIENCE_SECONDS = 120  # for one call, and for a service that serves no call at all
_SHORTEST_PAUSE_SECONDS = 1
_STEP_SECONDS = 0.2
_CURES = {
    TOO_MANY_REQUESTS: "Raise the rate limit for moacs, or lower [cloud] concurrency.",
    UNAVAILABLE: "Check that it is up.",
}


class RateLimited(Unavailable):
    """The call cannot wait for the end of the pause, and had no effect."""


@dataclass(frozen=True)
class _Pause:
    status: int
    asked_seconds: float
    until: float
    refused_since: float


class RateLimit:
    """Each service has its own pause, so that a busy Cinder does not delay a call to Nova."""

    def __init__(self) -> None:
        self.keep_going: Callable[[], bool] = lambda: True
        self._pauses: dict[str, _Pause] = {}
        self._lock = threading.Lock()

    def call(
        self, service: str, send: Callable[[], requests.Response], waits_for: Collection[int]
    ) -> requests.Response:
        """After a status in `waits_for`, it waits and sends again. Other pauses fail the call."""
        began = time.monotonic()
        while True:
            self._wait(service, waits_for, began)
            reply = send()
            if not self._starts_a_pause(service, reply) or reply.status_code not in waits_for:
                return reply

    def _wait(self, service: str, waits_for: Collection[int], began: float) -> None:
        while (pause := self._pauses.get(service)) and (left := pause.until - time.monotonic()) > 0:
            if (
                pause.status not in waits_for
                or pause.asked_seconds > LONGEST_PAUSE_SECONDS
                or pause.until > min(began, pause.refused_since) + PATIENCE_SECONDS
                or not self.keep_going()
            ):
                raise RateLimited(
                    f"{service} answered {pause.status} and asked moacs to wait "
                    f"{math.ceil(pause.asked_seconds):,} s. {_CURES[pause.status]}"
                )
            time.sleep(min(left, _STEP_SECONDS))

    def _starts_a_pause(self, service: str, reply: requests.Response) -> bool:
        asked = _asked_seconds(reply) if reply.status_code in _CURES else None
        with self._lock:
            now, earlier = time.monotonic(), self._pauses.get(service)
            is_paused = earlier is not None and earlier.until > now
            if asked is None:
                if not is_paused:  # or else this call was sent before the pause began
                    self._pauses.pop(service, None)
                return False
            until = now + min(asked, LONGEST_PAUSE_SECONDS)
            if not earlier or until > earlier.until:
                is_recent = earlier and now < earlier.until + LONGEST_PAUSE_SECONDS
                since = earlier.refused_since if earlier and is_recent else now
                self._pauses[service] = _Pause(reply.status_code, asked, until, since)
        if not is_paused:
            log.info("A service asked moacs to wait", service=service, seconds=math.ceil(asked))
        return True


def _asked_seconds(reply: requests.Response) -> float | None:
    """None if the header is missing or malformed."""
    header = reply.headers.get("Retry-After", "")
    try:
        seconds = float(header)
    except ValueError:
        if (then := _timestamp(header)) is None:
            return None
        # The service's clock may differ from the local clock.
        seconds = then - (_timestamp(reply.headers.get("Date", "")) or time.time())
    return max(seconds, _SHORTEST_PAUSE_SECONDS) if math.isfinite(seconds) else None


def _timestamp(http_date: str) -> float | None:
    with suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(http_date)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None
