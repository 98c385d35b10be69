"""Placement's inventories and allocations."""

from bisect import bisect
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from adapters.snapshot import DISK_GB, Host, Server
from moacs_operator.policy.cloud.resources import UNLIMITED, amount
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule

Amounts = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class _Limits:
    """Limits are equal if they admit the same servers, because max_unit differs by host size."""

    max_unit: Amounts = field(compare=False)
    sizes_admitted: Amounts


_NO_LIMITS = _Limits((), ())


class Allocation(Rule):
    def capacity(self, host: Host) -> dict[str, int]:
        room = {DISK_GB: UNLIMITED} | host.capacity()
        for held in host.leaked.values():
            for resource, taken in held.items():
                room[resource] = room.get(resource, 0) - taken
        return room

    def singles_out(self) -> Iterable[str]:
        return ()

    def demand(self, server: Server) -> dict[str, int]:
        return server.allocation()

    def keeps(self, host: Host) -> Reason | None:
        if not host.leaked:
            return None
        return Reason(
            Code.ORPHANED_ALLOCATION,
            f"Placement has an orphaned allocation on {host.name} for {min(host.leaked)}, which is "
            "not a server on that host. If no migration is running, "
            "try `nova-manage placement audit`",
        )

    def of_server(self, server: Server) -> Amounts:
        return tuple(server.allocation().items()) if self._has_limits else ()

    def of_destination(self, host: Host) -> _Limits:
        if not host.max_unit:
            return _NO_LIMITS
        limits, sizes = tuple(sorted(host.max_unit.items())), self.cloud.sizes()
        return _Limits(limits, tuple((r, bisect(sizes.get(r, ()), most)) for r, most in limits))

    def refuses(self, server: Amounts, source: None, destination: _Limits) -> Reason | None:
        for resource, most in destination.max_unit:
            if dict(server).get(resource, 0) > most:
                return Reason(Code.MAX_UNIT, f"allows at most {amount(resource, most)} per server")
        return None

    @cached_property
    def _has_limits(self) -> bool:
        return any(host.max_unit for host in self.cloud.snapshot.hosts)
