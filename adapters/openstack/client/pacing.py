"""keystoneauth paces its calls by the time of day, even where no rate limit is set.

After the clock is set back, each call would sleep until the clock shows the old time again.
"""

import time

_LONGEST_QUEUE_SECONDS = 10


def follow_clock(proxy: object) -> None:
    pacer = getattr(proxy, "_rate_semaphore", None)
    if pacer and getattr(pacer, "_rate_last_ts", 0) > time.time() + _LONGEST_QUEUE_SECONDS:
        pacer._rate_last_ts = time.time()
