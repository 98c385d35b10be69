"""How many new servers of a flavor fit on a host. Plans and answers both count this way."""

import re
from collections.abc import Collection
from functools import cached_property

from adapters.cloud import NO_HOST, Flavor
from adapters.errors import InputError, brief, did_you_mean
from adapters.snapshot import Host, Resources, Server
from moacs_operator.policy.cloud.admission import Wish, admits
from moacs_operator.policy.reserve.room import gap_for
from moacs_operator.policy.rules.reason import Code
from moacs_operator.policy.rules.rulebook import Rules

_SIZE = re.compile(
    r"([1-9][0-9]{0,5}) ?[x\N{MULTIPLICATION SIGN}] ?([1-9][0-9]{0,8})", re.IGNORECASE
)


def _sized(text: str) -> Flavor | None:
    if not (size := _SIZE.fullmatch(text.strip())):
        return None
    vcpus, memory_mb = map(int, size.groups())
    name = f"{vcpus}x{memory_mb}"
    return Flavor(Server(id=name, host=NO_HOST, vcpus=vcpus, memory_mb=memory_mb, flavor=name))


def find_flavor(text: str, flavors: Collection[Flavor]) -> Flavor:
    """By its name or id, or else as a size."""
    text = text.strip()
    named = (flavor for flavor in flavors if text in (flavor.name, flavor.server.id))
    if found := next(named, None) or _sized(text):
        return found
    other = "Give the name of a flavor, or a size such as 8x65536, in vCPUs and MiB."
    cure = did_you_mean(text, {flavor.name for flavor in flavors}, other)
    raise InputError(f"No flavor is called {brief(text, 80)!r}. {cure}")


def takes_boots(rules: Rules, host: Host) -> bool:
    """Nova also boots servers on hosts that are outside the scope of moacs."""
    is_leased = (why := rules.off_limits(host)) and why.code == Code.BLAZAR
    is_sound = host.up and not (host.forced_down or host.dead_agent)
    return host.enabled and is_sound and not is_leased and host.hypervisor_type != "ironic"


class Fits:
    def __init__(self, rules: Rules, wish: Wish) -> None:
        self._rules, self._wish, self._server = rules, wish, wish.flavor.server

    @cached_property
    def size(self) -> Resources:
        return gap_for(self._rules, self._server).size

    def on(self, host: Host, free: Resources) -> int:
        """Whatever the state of the host."""
        server, wish, traits = self._server, self._wish, set(host.traits)
        if (
            not admits(self._rules.cloud, host, wish.zone, wish.flavor.aggregate_specs)
            or not traits.issuperset(server.required_traits)
            or traits.intersection(server.forbidden_traits)
            or any(needed > host.max_unit.get(r, needed) for r, needed in self.size.items())
        ):
            return 0
        return max(0, min((free.get(r, 0) // n for r, n in self.size.items()), default=0))

    def caveat(self) -> str | None:
        if not (features := " and ".join(self._server.unmodelled)):
            return None
        return (
            f"The flavor {self._server.flavor} asks for {features}, which Placement does not show "
            "in full. Nova may boot fewer servers."
        )
