"""The empty hosts that a plan for the fewest watts may fill, or keep on in place of other hosts."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

from adapters.snapshot import MEMORY_MB, VCPU, Host
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.resources import rounded_sizes
from moacs_operator.policy.problem.candidates import Candidates
from moacs_operator.policy.reserve.disabled import is_sound, wakeable
from moacs_operator.policy.reserve.preference import draw_and_cycles

_MIGRATIONS_FAIL = Kind.MISSING_PERMISSION, Kind.ONE_AT_A_TIME  # a host would be enabled in vain


class Fillable(NamedTuple):
    on: tuple[str, ...] = ()  # enabled for the reserve
    off: tuple[str, ...] = ()  # disabled, or about to be; the preferred hosts come first

    @property
    def hosts(self) -> tuple[str, ...]:
        return *self.on, *self.off


NOTHING = Fillable()


def fillable(
    candidates: Candidates, idle: Collection[str], *, even_if_alike: bool = False
) -> Fillable:
    """`idle` are the empty hosts that the plan disables. Filling an equal host gains nothing."""
    cloud, state = candidates.cloud, candidates.state
    if not cloud.config.saves_watts:
        return NOTHING
    on, off, preference = list[str](), list[str](), draw_and_cycles(cloud)
    may_wake = not any(map(cloud.holds.of_kind, _MIGRATIONS_FAIL))
    for pool in cloud.neighborhoods.pools.values():
        none_is_empty = all(cloud.residents[host.name] for host in pool)
        if none_is_empty or not (even_if_alike or _differ(candidates, pool)):
            continue
        usable = [host for host in pool if not candidates.left_out(host)]
        if not any(cloud.residents[host.name] for host in usable):
            continue
        empty = sorted((h for h in usable if not state.is_in_use(h.name)), key=preference)
        disabled = [
            host
            for host in wakeable(candidates.rules, (h for h in pool if is_sound(cloud, h)))
            if may_wake and state.is_empty(host.name) and not candidates.left_out(host.woken())
        ]
        if even_if_alike or _differ(candidates, [*usable, *disabled]):
            on += [host.name for host in empty if host.name not in idle]
            off += [
                host.name for host in (*empty, *disabled) if host.name in idle or not host.enabled
            ]
    return Fillable(tuple(on), tuple(off))


def _differ(candidates: Candidates, hosts: list[Host]) -> bool:
    planned, sizes = candidates.cloud.energy.planned, [host.capacity() for host in hosts]
    memory = rounded_sizes(size[MEMORY_MB] for size in sizes)
    kinds: set[Hashable] = {
        (planned[host.name], host.vcpus, size[VCPU], memory[size[MEMORY_MB]])
        for host, size in zip(hosts, sizes, strict=True)
    }
    return len(kinds) > 1
