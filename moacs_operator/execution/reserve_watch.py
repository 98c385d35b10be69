"""How the reserve stands between cycles. It only reads, so a dry run has it too."""

from collections.abc import Collection

import structlog
from msgspec.structs import replace

from adapters.cloud import Service
from adapters.errors import CloudError
from adapters.snapshot import Host, Resources
from moacs_operator.execution.host_records import OF_HOSTS
from moacs_operator.policy.disabled import wakeable
from moacs_operator.policy.holds import Holds
from moacs_operator.policy.reserve import Reserve, Room, counts, reserves_of
from moacs_operator.policy.rules import Rules
from moacs_operator.runtime.context import ReadContext

log = structlog.get_logger()

_RELEARN_SECONDS = 3600


class ReserveNow:
    """Sizes, groups and load come from the last full reading; states and free room are fresh."""

    def __init__(
        self,
        rules: Rules,
        where: dict[str, str],
        services: dict[str, Service],
        free: dict[str, Resources],
    ) -> None:
        self._rules, self._where, self.services, self._free = rules, where, services, free

    def room(self, reserve: Reserve, booting: Collection[str] = ()) -> Room:
        hosts = (h for h in self._hosts(reserve) if h.name in booting or counts(self._rules, h))
        return Room({host.name: self._free.get(host.name, {}) for host in hosts}, self._where)

    def unread(self, hosts: Collection[str]) -> list[str]:
        """Those of them that we disabled, and that the last reading had to leave out."""
        missing = (h for h in hosts if h in self.services and h not in self._rules.hosts)
        return [host for host in missing if self.services[host].disabled_by_us]

    def wakeable(self, reserve: Reserve, off: Collection[str]) -> list[str]:
        """Nova calls a host up for a minute after it went off."""
        ours = (h for h in self._hosts(reserve) if h.disabled_by_us)
        hosts = [replace(host, up=False) if host.name in off else host for host in ours]
        return [host.name for host in wakeable(self._rules, hosts)]

    def _hosts(self, reserve: Reserve) -> list[Host]:
        return [
            replace(
                host,
                enabled=now.enabled,
                disabled_reason=now.disabled_reason,
                up=now.up,
                forced_down=now.forced_down,
            )
            for name, host in reserve.hosts.items()
            if (now := self.services.get(name))
        ]


class ReserveWatch:
    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._learned: tuple[Rules, dict[str, Reserve], dict[str, str]] | None = None
        self._learned_at = -float("inf")

    def learn(self, rules: Rules) -> None:
        where = {server.id: server.host for server in rules.snapshot.servers}
        self._learned, self._learned_at = (
            (rules, reserves_of(rules), where),
            self._context.clock.now(),
        )

    def learn_if_old(self) -> None:
        """Waking needs far less of the cloud than a full reading does, so old sizes will do."""
        context = self._context
        if context.clock.now() <= self._learned_at + _RELEARN_SECONDS:
            return
        try:
            self.learn(Rules(context.reader.snapshot(), context.config))
        except CloudError as error:
            if not self._learned:
                raise
            self._learned_at = context.clock.now()
            log.warning("The reserve goes by an old reading", error=str(error))

    def note_move(self, server: str, host: str) -> None:
        if self._learned:
            self._learned[2][server] = host

    @property
    def reserves(self) -> Collection[Reserve]:
        return self._learned[1].values() if self._learned else ()

    def reserve_of(self, host: str) -> Reserve | None:
        if not self._learned:
            return None
        rules, reserves, _ = self._learned
        reserve = reserves.get(rules.neighborhoods.pool_of.get(host, ""))
        return reserve if reserve and host in reserve.hosts else None

    def now(self, holds: Holds) -> ReserveNow:
        """Call `learn` or `learn_if_old` first."""
        assert self._learned
        (rules, _, where), reader = self._learned, self._context.reader
        return ReserveNow(rules.with_holds(holds), where, reader.services(), reader.free_capacity())

    def short(self) -> int:
        """For a dry run: the neighborhoods in which a host that we disabled ought to wake."""
        context = self._context
        services = context.reader.services()
        if not (ours := {name for name, service in services.items() if service.disabled_by_us}):
            return 0
        self.learn_if_old()
        now = self.now(context.journal.holds(*OF_HOSTS))
        return sum(
            bool(reserve.to_wake(now.room(reserve), ours & reserve.hosts.keys()))
            for reserve in self.reserves
        )
