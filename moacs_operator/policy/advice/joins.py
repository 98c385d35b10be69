"""Aggregates that an operator could join, because Nova makes no difference between their hosts."""

import re
from collections import defaultdict
from collections.abc import Hashable

from msgspec.structs import replace

from adapters.snapshot import BLAZAR_KEY, SEGMENT, Host
from moacs_operator.config import options
from moacs_operator.policy.cloud.names import matches
from moacs_operator.policy.cloud.neighborhoods import Neighborhoods
from moacs_operator.policy.rules.rulebook import Rules

_WRITABLE = re.compile(r"[\w.:/@-]+( [\w.:/@-]+)*")  # other names would not survive in the option


def joins(rules: Rules) -> tuple[str, ...]:
    """New entries for `[neighborhoods] equivalent`."""
    cloud, settings = rules.cloud, rules.cloud.config.neighborhoods
    plain = Neighborhoods(cloud.snapshot, options.Neighborhoods(), cloud.cells.guessed)
    alike: dict[Hashable, list[Host]] = defaultdict(list)
    for host in filter(rules.in_scope, cloud.snapshot.hosts):
        alike[_sort(plain, host)].append(host)
    by_metadata: list[set[str]] = []
    for hosts in alike.values():
        if len({cloud.neighborhoods.pool_of[host.name] for host in hosts}) > 1:
            by_metadata += _differing(rules, hosts)
    entries = tuple(dict.fromkeys(" + ".join(sorted(names)) for names in by_metadata))
    if not entries:
        return ()
    joined = replace(settings, equivalent=(*settings.equivalent, *entries))
    after = Neighborhoods(cloud.snapshot, joined, cloud.cells.guessed)
    is_safe = all(_adds_only_alike(rules, plain, hosts) for hosts in after.pools.values())
    return entries if is_safe and len(after.pools) < len(cloud.neighborhoods.pools) else ()


def _sort(plain: Neighborhoods, host: Host) -> Hashable:
    return plain.signature[host.name], host.hypervisor_type, host.shared_storage


def _differing(rules: Rules, hosts: list[Host]) -> list[set[str]]:
    """The aggregates that only some of the hosts are in, in sets that have the same metadata."""
    config, metadata = rules.cloud.config, rules.cloud.snapshot.aggregate_metadata
    memberships = [set(host.aggregates) for host in hosts]
    sets: dict[object, set[str]] = defaultdict(set)
    for name in sorted(set.union(*memberships) - set.intersection(*memberships)):
        own = metadata.get(name, {})
        is_special = name.startswith(SEGMENT) or BLAZAR_KEY in own
        is_special |= matches(name, config.reserve.separate_aggregates)
        if _WRITABLE.fullmatch(name) and not is_special:
            sets[frozenset(own.items())].add(name)
    return [names for names in sets.values() if len(names) > 1]


def _adds_only_alike(rules: Rules, plain: Neighborhoods, hosts: list[Host]) -> bool:
    """Whether a new neighborhood is an old one, or has only hosts that are the same to Nova."""
    was = {rules.cloud.neighborhoods.pool_of[host.name] for host in hosts}
    return len(was) == 1 or len({_sort(plain, host) for host in hosts}) == 1
