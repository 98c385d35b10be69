"""Have a request served: by this process if the lock is free, or else by the daemon."""

from collections.abc import Callable, Iterable

import msgspec
import structlog

from adapters.errors import InputError, MoacsError, brief, did_you_mean
from adapters.snapshot import Snapshot
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.journal.requests import LONGEST_WAIT_SECONDS, Request
from moacs_operator.operations.requests.serving import Result, serve
from moacs_operator.policy.cloud.names import matches
from moacs_operator.runtime.lock import Lock

log = structlog.get_logger()

_LOOK_SECONDS = 0.5


def named_hosts(snapshot: Snapshot, names: Iterable[str]) -> tuple[str, ...]:
    """Each name is tried as a host, then as an aggregate, and then as a pattern for hosts."""
    found: list[str] = []
    for name in map(str.strip, names):
        hosts = (
            [h.name for h in snapshot.hosts if name in (h.name, h.node)]
            or [h.name for h in snapshot.hosts if name in h.aggregates]
            or [h.name for h in snapshot.hosts if matches(h.name, [name])]
        )
        if not hosts:
            known = {each for host in snapshot.hosts for each in (host.name, *host.aggregates)}
            cure = did_you_mean(name, known, "`moacs snapshot -f table` lists the hosts.")
            raise InputError(f"No host or aggregate is called {brief(name, 80)!r}. {cure}")
        found += hosts
    return tuple(dict.fromkeys(found))


def submit(actor: Actor, lock: Lock, request: Request, meanwhile: Callable[[], object]) -> Result:
    """Wait until the request ends. `meanwhile` is called while another process has the lock."""
    requests, control = actor.requests, actor.control
    until, is_free = actor.clock.monotonic() + LONGEST_WAIT_SECONDS, lock.acquire()
    try:
        requests.add(request)
        if not is_free:
            log.info("Another moacs process holds the lock. The request was passed to that process")
        while not (result := requests.result(request.id)):
            if lock.acquire():
                # The daemon may have ended it just before it stopped.
                if not (requests.result(request.id) or serve(actor, request)):
                    raise MoacsError(
                        "The request is no longer in the journal. Run the command again."
                    )
                continue
            is_late = actor.clock.monotonic() > until
            if (control.stop_reason or is_late) and requests.withdraw(request.id):
                raise MoacsError("The request was withdrawn before it began. See `moacs status`.")
            if control.stop_reason:
                raise MoacsError(
                    "The daemon continues to carry out the request. To stop it, run `moacs pause`."
                )
            actor.clock.sleep(_LOOK_SECONDS)
            meanwhile()
    finally:
        lock.release()
    return msgspec.json.decode(result, type=Result)
