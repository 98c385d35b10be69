"""Nova allows a migration between a host with RBD and a host with local disks, and loses data."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from adapters.snapshot import Host, Server
from adapters.text import some
from moacs_operator.policy.cloud.storage import Store
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule

HOW_TO_DECLARE = (
    "Declare in [nova] storage where these hosts store disks, "
    "for example `storage = HOST:local, *:ceph`"
)


class SameStorage(Rule):
    def singles_out(self) -> Iterable[str]:
        return ()

    def of_server(self, server: Server) -> bool:
        return server.has_host_disks

    def of_source(self, host: Host) -> Store:
        return self.cloud.storage.of(host.name)

    def of_destination(self, host: Host) -> Store:
        return self.of_source(host)

    def refuses(self, server: bool, source: Store, destination: Store) -> Reason | None:
        if not server or source == destination:
            return None
        facts = f"it has {destination.name}, and the source has {source.name}"
        if source.is_known and destination.is_known:
            return Reason(Code.STORAGE, f"uses different storage: {facts}")
        return Reason(Code.UNKNOWN_STORAGE, f"may use different storage: {facts}. {HOW_TO_DECLARE}")

    def notes(self, hosts: Sequence[Host]) -> list[str]:
        found = []
        by_pool: dict[str, dict[Store, list[str]]] = defaultdict(lambda: defaultdict(list))
        pool_of = self.cloud.neighborhoods.pool_of
        for host in hosts:
            by_pool[pool_of[host.name]][self.of_source(host)].append(host.name)
        for members in by_pool.values():
            if len(members) > 1 and not all(store.is_known for store in members):
                parts = [f"{some(names, 3)} ({store.name})" for store, names in members.items()]
                found.append(
                    "These hosts may use different storage, so moacs migrates no disk between "
                    f"them: {'; '.join(parts[:5])}. {HOW_TO_DECLARE}."
                )
        return found
