"""The cloud as it is now, for a plan that is partly done."""

import random
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import TypeVar

from msgspec.structs import replace

from adapters.errors import Unavailable
from adapters.snapshot import Host, Server, Snapshot
from moacs_operator.execution.context import ReadContext
from moacs_operator.policy.cloud.holds import ROUTINE, Kind
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve.disabled import is_being_drained
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

_BINDING = tuple(kind for kind in Kind if kind not in ROUTINE)
_HOSTS_TO_COMPARE = 2
Answer = TypeVar("Answer")


class HostUnreadable(Unavailable):
    """One host, or a server on it, cannot be read while others can."""

    def __init__(self, host: str, what: str, cause: Unavailable) -> None:
        super().__init__(f"{what} cannot be read: {str(cause).rstrip('.')}")
        self.host = host


def look(
    context: ReadContext,
    rules: Rules,
    hosts: Collection[str],
    arriving: Mapping[str, tuple[Server, str]],
) -> CloudState:
    """These hosts, with each server that is on its way to one of them counted once."""
    rules = rules.with_holds(context.journal.holds(*_BINDING))
    view = _read(context, rules.cloud, hosts)
    state = CloudState(rules, as_planned(view, arriving))
    for server, destination in arriving.values():
        if destination in state.hosts and state.where.get(server.id) != destination:
            state.charge(server, destination)
    return state


def about_server(read: Callable[[str], Answer], server: Server, others: Iterable[str]) -> Answer:
    """Raises HostUnreadable if `read` fails for this server, but works for another server."""
    try:
        return read(server.id)
    except Unavailable:
        if not (other := max((id_ for id_ in others if id_ != server.id), default=None)):
            raise
    read(other)
    try:
        return read(server.id)
    except Unavailable as error:
        raise HostUnreadable(server.host, server.label, error) from None


def as_planned(snapshot: Snapshot, arriving: Collection[str]) -> Snapshot:
    """Hide what moacs itself caused: hosts disabled first, and allocations of its migrations."""

    def seen(host: Host) -> Host:
        return replace(
            host,
            enabled=host.enabled or is_being_drained(host.disabled_reason),
            leaked={who: held for who, held in host.leaked.items() if who not in arriving},
        )

    return replace(snapshot, hosts=tuple(map(seen, snapshot.hosts)))


def _read(context: ReadContext, cloud: CloudView, hosts: Collection[str]) -> Snapshot:
    def can_read(host: str) -> bool:
        with suppress(Unavailable):
            return bool(context.reader.snapshot([host]))
        return False

    try:
        return context.reader.snapshot(set(hosts))
    except Unavailable as error:
        others = [name for name in cloud.hosts if name not in hosts]
        # Pick other hosts at each try, because many are unreadable when a cell is down.
        pick = random.Random(context.clock.now()).sample
        if any(map(can_read, pick(others, min(len(others), _HOSTS_TO_COMPARE)))):
            for host in hosts:
                if not can_read(host):
                    raise HostUnreadable(host, host, error) from None
        raise
