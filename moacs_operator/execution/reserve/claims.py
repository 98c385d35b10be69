"""The capacity that recently refused requests ask for. A retry is not a second request."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field

from adapters.cloud import RefusedBoot

_RECENT_SECONDS = 900  # longer than a host boots
_MOST_IN_VAIN = 3


@dataclass
class Claim:
    """One server, or the largest request of one project for one flavor."""

    boot: RefusedBoot  # the latest
    count: int = 0
    is_new: bool = False  # in this check
    hosts: set[str] = field(default_factory=set)  # that moacs is enabling for it
    counted: int = 0  # its servers that are in the history of demand
    in_vain: set[Hashable] = field(default_factory=set)  # requests that failed with capacity free

    @property
    def is_hopeless(self) -> bool:
        """A tool repeats a request that fails for another reason, so more hosts would not help."""
        return len(self.in_vain) >= _MOST_IN_VAIN


class Claims:
    def __init__(self) -> None:
        self._boots: dict[str, RefusedBoot] = {}
        self._claims: dict[Hashable, Claim] = {}

    def add(self, new: Collection[RefusedBoot], hopeless_seconds: float) -> list[Claim]:
        """The recent claims. New claims come first, and then those with the largest servers."""
        newest, new_ids = max(boot.at for boot in new), {boot.server.id for boot in new}
        since = min(boot.at for boot in new) - _RECENT_SECONDS
        self._boots = {id_: boot for id_, boot in self._boots.items() if boot.at > since}
        self._boots |= {boot.server.id: boot for boot in new}
        found: dict[Hashable, Claim] = {}
        for boots in _by_request(self._boots.values()):
            boot = boots[-1]  # the group is unknown until several servers have failed
            name = "" if len(boots) > 1 else boot.server.name or boot.server.id
            if (key := (boot.server.project, name, need_of(boot))) not in found:
                found[key] = self._claims.get(key) or Claim(boot)
                found[key].count, found[key].is_new = 0, False
            claim = found[key]
            claim.boot, claim.count = boot, max(claim.count, len(boots))
            claim.is_new |= not new_ids.isdisjoint(each.server.id for each in boots)
        self._claims = found | {
            key: claim
            for key, claim in self._claims.items()
            if claim.is_hopeless and claim.boot.at > newest - hopeless_seconds
        }
        return sorted(found.values(), key=lambda c: (not c.is_new, -c.boot.server.memory_mb))


def need_of(boot: RefusedBoot) -> Hashable:
    server = boot.server
    return server.flavor, server.vcpus, server.memory_mb, server.required_traits, boot.zone


def request_of(boot: RefusedBoot) -> Hashable:
    return boot.request or boot.at


def _by_request(boots: Iterable[RefusedBoot]) -> Iterable[list[RefusedBoot]]:
    """Nova fails the servers of a request one by one, so they can come in several checks."""
    found: dict[Hashable, list[RefusedBoot]] = defaultdict(list)
    for boot in sorted(boots, key=lambda boot: boot.at):
        found[request_of(boot), need_of(boot)].append(boot)
    return found.values()
