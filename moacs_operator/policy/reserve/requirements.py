"""What new servers may need in a neighborhood: traits, resource classes and space on one host."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

from adapters.snapshot import DISK_GB, MEMORY_MB, VCPU, Host, Resources, Server
from moacs_operator.policy.cloud.names import matches
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.reserve.room import Gap, Room, gap_for
from moacs_operator.policy.rules.rulebook import Rules

COMMON = (VCPU, MEMORY_MB, DISK_GB)


@dataclass(frozen=True)
class HostKind:
    """The hosts that have a resource class or a trait, or that lack a trait."""

    name: str
    hosts: frozenset[str]
    wish: Gap  # the smallest request that only these hosts can satisfy
    is_used: bool


def kinds_of(
    cloud: CloudView, hosts: Collection[Host], flavors: Collection[Gap], asked: Gap
) -> Iterator[HostKind]:
    """`flavors` are in use on these hosts. `asked` has the traits that any server names."""
    having: dict[str, set[str]] = defaultdict(set)
    offering: dict[str, set[str]] = defaultdict(set)
    for host in hosts:
        for trait in host.traits:
            having[trait].add(host.name)
        for resource in (r for r, size in host.resources.items() if size and r not in COMMON):
            offering[resource].add(host.name)
    everyone, ignored = {host.name for host in hosts}, cloud.config.reserve.ignore_traits
    custom = {t for t in having if t.startswith("CUSTOM_") and not matches(t, ignored)}
    wishes = [(offering[r], Gap(_with(r), {r: 1})) for r in sorted(offering)]
    wishes += [
        (having[trait], Gap(_with(trait), {}, required=frozenset([trait])))
        for trait in sorted(t for t in having if t in custom or t in asked.required)
    ]
    wishes += [
        (everyone - having[trait], Gap(_without(trait), {}, forbidden=frozenset([trait])))
        for trait in sorted(t for t in having if t in asked.forbidden)
    ]
    resources = {resource for flavor in flavors for resource, n in flavor.size.items() if n > 0}
    required = {trait for flavor in flavors for trait in flavor.required}
    forbidden = {trait for flavor in flavors for trait in flavor.forbidden}
    for names, wish in wishes:
        if names and (wish.size or names != everyone):
            is_used = (
                wish.size.keys() <= resources
                and wish.required <= required
                and wish.forbidden <= forbidden
            )
            yield HostKind(f"hosts {wish.purpose}", frozenset(names), wish, is_used)


def needs_of(server: Server) -> list[str]:
    """The purposes of the kinds of host that the server needs."""
    wanted = (*(r for r, amount in server.resources.items() if amount), *server.required_traits)
    return [*map(_with, wanted), *map(_without, server.forbidden_traits)]


def _with(name: str) -> str:
    return f"with {name}"


def _without(trait: str) -> str:
    return f"without {trait}"


def traits_asked(servers: Collection[Server]) -> Gap:
    required = frozenset(trait for server in servers for trait in server.required_traits)
    forbidden = frozenset(trait for server in servers for trait in server.forbidden_traits)
    return Gap("", {}, required, forbidden)


def flavors_of(rules: Rules, servers: Iterable[Server]) -> list[Gap]:
    """One gap for each size and set of traits, the largest first."""
    distinct = {
        (
            s.memory_mb,
            s.vcpus,
            s.disk_gb,
            tuple(sorted(s.resources.items())) if s.resources else (),
            s.required_traits,
            s.forbidden_traits,
        ): s
        for s in servers
    }
    return [gap_for(rules, distinct[key]) for key in sorted(distinct, reverse=True)]


def essential(flavors: list[Gap], empty: Room) -> list[Gap]:
    """Drop each gap that is implied by a larger gap that fits on exactly the same hosts."""
    kept: dict[bytes, list[Gap]] = defaultdict(list)
    for gap in flavors:
        peers = kept[empty.fitting(gap).tobytes()]
        if not any(peer.implies(gap) for peer in peers):
            peers.append(gap)
    return [gap for peers in kept.values() for gap in peers]


def common_sizes(flavors: Iterable[Gap]) -> list[Resources]:
    """The distinct sizes of the flavors, in order, in the resources that every host has."""
    sizes = ({r: needed for r, needed in gap.size.items() if r in COMMON} for gap in flavors)
    return list({frozenset(size.items()): size for size in sizes}.values())


def first_server_of(kind: HostKind, sizes: Iterable[Resources], empty: Room) -> Gap:
    """The server's size is unknown, so assume the largest size in use that such a host can hold."""
    purpose, wish = f"a first server that needs {kind.name}", kind.wish
    for size in sizes:
        if empty.fitting(gap := replace(wish, purpose=purpose, size={**size, **wish.size})).size:
            return gap
    return replace(wish, purpose=purpose, size={MEMORY_MB: 1, **wish.size})


def group_gaps(rules: Rules) -> dict[str, list[Gap]]:
    """The gaps by reserve. An anti-affinity group can grow wherever it has a member."""
    cloud = rules.cloud
    gaps: dict[str, list[Gap]] = defaultdict(list)
    for group in cloud.snapshot.server_groups:
        by_reserve: dict[str, list[Server]] = defaultdict(list)
        for id_ in group.members if group.policy == "anti-affinity" else ():
            if server := cloud.servers.get(id_):
                by_reserve[cloud.reserves.of[server.host]].append(server)
        purpose = f"another member of anti-affinity group {group.name}"
        members, most = frozenset(group.members), group.max_server_per_host
        for reserve, servers in by_reserve.items():
            wanted = flavors_of(rules, servers)
            if most > 1:  # the host that fails could be the only host with free capacity
                wanted += [replace(gap_for(rules, s), evacuated=s.id) for s in servers]
            gaps[reserve] += [
                replace(gap, purpose=purpose, members=members, most_per_host=most) for gap in wanted
            ]
    return gaps
