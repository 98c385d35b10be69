"""Cooldowns, so that servers do not migrate back and forth and hosts do not flap."""

from collections.abc import Iterable
from functools import cached_property

from adapters.snapshot import Host, Server
from adapters.text import utc
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule


def recently_enabled(hold: Hold) -> Reason:
    cause = f" ({hold.reason})" if hold.reason else ""
    text = f"was enabled recently{cause}, so no host of the same reserve is disabled yet"
    return Reason(Code.RECENTLY_ENABLED, f"{hold.subject} {text}")


class Cooldowns(Rule):
    def applies(self) -> bool:
        return bool(self.cloud.holds.all)

    def singles_out(self) -> Iterable[str]:
        return [hold.subject for hold in self.cloud.holds.of_kind(Kind.SERVER_COOLDOWN)]

    def rests(self, server: Server) -> Reason | None:
        if hold := self.cloud.holds.get(Kind.SERVER_COOLDOWN, server.id):
            text = "was migrated recently"
            if hold.until:
                until = utc(hold.until)
                text += f", so [budget] server_cooldown_hours keeps it in place until {until}"
            return Reason(Code.SERVER_COOLDOWN, text)
        return None

    def keeps(self, host: Host) -> Reason | None:
        if hold := self.cloud.holds.get(Kind.HOST_COOLDOWN, host.name):
            return Reason(Code.HOST_COOLDOWN, f"{host.name} is in its cooldown: {hold.reason}")
        return None

    def leaves_out(self, host: Host) -> Reason | None:
        if woken := self._woken.get(self.cloud.reserves.of[host.name]):
            return recently_enabled(woken)
        if coming := self._coming.get(self.cloud.neighborhoods.pool_of[host.name]):
            return Reason(Code.ENABLING, f"moacs waits for {coming}, which it is enabling")
        return None

    @cached_property
    def _coming(self) -> dict[str, str]:
        """A plan that left out such a host would migrate servers to the wrong hosts."""
        cloud = self.cloud
        hosts = (cloud.hosts.get(hold.subject) for hold in cloud.holds.of_kind(Kind.REPLACEMENT))
        pool_of = cloud.neighborhoods.pool_of
        return {pool_of[host.name]: host.name for host in hosts if host and host.disabled_by_us}

    @cached_property
    def _woken(self) -> dict[str, Hold]:
        reserve_of, holds = self.cloud.reserves.of, self.cloud.holds.of_kind(Kind.WOKEN)
        return {reserve_of[h.subject]: h for h in holds if h.subject in reserve_of}
