"""Consolidation must not undo a roll, a drain or `moacs make-room` between their steps."""

from functools import cached_property

from adapters.snapshot import Host
from moacs_operator.policy.cloud.holds import Hold, Holds, Kind
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


def kept_room(holds: Holds, host: str) -> Hold | None:
    return next((hold for hold in holds.on(host) if hold.kind == Kind.KEPT_ROOM), None)


class RequestsUnderWay(Rule):
    def applies(self) -> bool:
        return any(h.kind in (Kind.UNDER_MAINTENANCE, Kind.KEPT_ROOM) for h in self.cloud.holds.all)

    def keeps(self, host: Host) -> Reason | None:
        hold = kept_room(self.cloud.holds, host.name)
        return Reason(Code.KEPT_ROOM, f"{host.name} {hold.reason}") if hold else None

    def leaves_out(self, host: Host) -> Reason | None:
        if hold := self._under_maintenance.get(self.cloud.reserves.of[host.name]):
            return Reason(Code.MAINTENANCE, f"consolidation waits, because {hold.reason}")
        return self.keeps(host)

    @cached_property
    def _under_maintenance(self) -> dict[str, Hold]:
        reserve_of, holds = self.cloud.reserves.of, self.cloud.holds.of_kind(Kind.UNDER_MAINTENANCE)
        return {reserve_of[hold.subject]: hold for hold in holds if hold.subject in reserve_of}
