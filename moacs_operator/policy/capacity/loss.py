"""`moacs capacity --lose`: could Nova evacuate the servers of these hosts, if they failed?

An evacuation is like a drain of a simpler cloud. Nova boots each server afresh, so no limit of live
migration applies, and no setting of moacs does either.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection

from msgspec import Struct
from msgspec.structs import replace

from adapters.snapshot import CAP_KEY, DISK_GB, MEMORY_MB, VCPU, Host, Server, Snapshot
from adapters.text import count, some
from moacs_operator.config.options import Config
from moacs_operator.policy.capacity.fits import takes_boots
from moacs_operator.policy.capacity.usage import can_be_woken, driver_notes
from moacs_operator.policy.cloud.resources import amount
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.maintenance.drain import Drain, decide_drain
from moacs_operator.policy.reserve.disabled import IDLE
from moacs_operator.policy.rules.plan_options import PlanOptions
from moacs_operator.policy.rules.reason import Code
from moacs_operator.policy.rules.rulebook import Rules
from moacs_operator.policy.rules.state import CloudState

_OF_PLACEMENT = (
    *("name", "zone", "vcpus", "memory_mb", "disk_gb", "resources", "reserved", "max_unit"),
    *("cpu_allocation_ratio", "ram_allocation_ratio", "disk_allocation_ratio", "leaked", "traits"),
)
# Metadata that only says where a host stands. Otherwise, no cloud could lose a labelled rack.
_PLACE = re.compile(
    r"(rack|row|room|hall|chassis|enclosure|pdu|location|(failure|fault).?domain)(.?(id|name))?",
    re.IGNORECASE,
)
_OF_A_FLAVOR = (
    *("id", "name", "host", "vcpus", "memory_mb", "disk_gb", "resources"),
    *("required_traits", "forbidden_traits"),
)


class Loss(Struct, frozen=True, kw_only=True):
    survives: bool
    reason: str
    lost: tuple[str, ...]
    servers: int  # on the lost hosts
    wake: tuple[str, ...] = ()  # the hosts that these servers would need
    homeless: tuple[str, ...] = ()  # the servers that would find no host
    notes: tuple[str, ...] = ()


def if_lost(cloud: CloudView, lost: tuple[str, ...], stop: Callable[[], bool] = bool) -> Loss:
    servers = [server for host in lost for server in cloud.residents[host]]
    config = Config(nova=replace(cloud.config.nova, storage=(), host_passthrough=False))
    config = replace(config, reserve=replace(config.reserve, spare_hosts=0, spare_percent=0))
    options = PlanOptions(draining=frozenset(lost), ignores_load_targets=True)

    def evacuate(*, others_may_move: bool) -> Drain:
        simple = _as_nova_sees_it(cloud, set(lost), others_may_move=others_may_move)
        return decide_drain(Rules(CloudView(simple, config), options), stop)

    direct, names = evacuate(others_may_move=False), some(lost, 5)
    wake = tuple(
        h for h in direct.plan.wake if any(m.destination == h for m in direct.plan.migrations)
    )
    if not servers:
        reason = f"No server runs on {names}."
    elif not direct.blocked:
        hosts = (
            f"other hosts, once moacs has enabled {some(wake, 5)}" if wake else "the enabled hosts"
        )
        reason = f"{count(len(servers), 'server')} of {names} would fit on {hosts}."
    else:
        reason = _why_not(cloud, direct)
        if not direct.stuck and not (aside := evacuate(others_may_move=True)).blocked:
            others = sum(move.source not in lost for move in aside.plan.migrations)
            reason += f" All would fit if {count(others, 'other server')} migrated first."
    return Loss(
        survives=not direct.blocked,
        reason=reason,
        lost=lost,
        servers=len(servers),
        wake=wake,
        homeless=tuple(direct.blocked),
        notes=(*_notes(cloud, servers), *(driver_notes(Rules(cloud)) if wake else ())),
    )


def _as_nova_sees_it(cloud: CloudView, lost: set[str], *, others_may_move: bool) -> Snapshot:
    """Each host gets one aggregate for all that Nova's scheduler can tell it apart by."""
    rules, snapshot, numbers = Rules(cloud), cloud.full_snapshot, dict[object, int]()
    state, metadata = CloudState(rules), {}

    def simple_host(host: Host) -> Host:
        zone, pairs = cloud.neighborhoods.signature[host.name]
        matter = frozenset(pair for pair in pairs if not _PLACE.fullmatch(pair[0]))
        number = numbers.setdefault((zone, matter), len(numbers))
        name = f"alike {number}"
        metadata[name] = {"alike": name} | _caps(snapshot, host)
        is_ready = host.name in lost or takes_boots(rules, host)
        kept = {field: getattr(host, field) for field in _OF_PLACEMENT}
        reason = IDLE if can_be_woken(rules, host) else "it cannot take servers"
        return Host(
            **kept,
            aggregates=(name,),
            enabled=is_ready,
            disabled_reason=None if is_ready else reason,
        )

    def simple_server(server: Server) -> Server:
        kept = {field: getattr(server, field) for field in _OF_A_FLAVOR}
        may_move = others_may_move and not state.why_not_movable(server)
        return Server(**kept, cpu_used=0, movable=server.host in lost or may_move)

    own = {server.id for host in lost for server in cloud.host_servers[host]}
    servers = {s.id: simple_server(s) for s in snapshot.servers if s.id not in own}
    groups = [group for group in snapshot.server_groups if not group.is_soft]
    for group in [group for group in groups if group.policy == "affinity"]:
        members = [servers[id_] for id_ in dict.fromkeys(group.members) if id_ in servers]
        if members and all(member.host in lost for member in members):
            groups.remove(group)
            servers[members[0].id] = _as_one(members)
            for member in members[1:]:
                del servers[member.id]
    return Snapshot(
        hosts=tuple(map(simple_host, snapshot.hosts)),
        servers=tuple(servers.values()),
        server_groups=tuple(groups),
        aggregate_metadata=metadata,
    )


def _caps(snapshot: Snapshot, host: Host) -> dict[str, str]:
    caps = (snapshot.aggregate_metadata.get(name, {}).get(CAP_KEY) for name in host.aggregates)
    return {CAP_KEY: text} if (text := ",".join(filter(None, caps))) else {}


def _as_one(members: list[Server]) -> Server:
    """The members of an affinity group need one host."""
    total = Counter[str]()
    for member in members:
        total.update(member.allocation())
    sizes = {
        "vcpus": total.pop(VCPU),
        "memory_mb": total.pop(MEMORY_MB),
        "disk_gb": total.pop(DISK_GB),
    }
    return replace(members[0], **sizes, resources=dict(total))


def _why_not(cloud: CloudView, direct: Drain) -> str:
    id_, why = next(iter(direct.blocked.items()))
    start = f"{count(len(direct.blocked), 'server')} would find no host."
    if why.code == Code.NEIGHBORHOOD:
        return (
            f"{start} No other host with the zone and the aggregate metadata of "
            f"{cloud.servers[id_].host} can take servers. If the metadata does not matter to Nova, "
            "join the aggregates with [neighborhoods] equivalent."
        )
    if lacking := _lacking(direct, cloud.servers[id_].host):
        return f"{start} The hosts that could take them lack {lacking} in total."
    return f"{start} For example, {why.text}."


def _lacking(direct: Drain, host: str) -> str | None:
    before, lost = direct.candidates.state, direct.after.rules.options.draining
    hosts = [before.hosts[name] for name in direct.candidates.neighbors_of(host)]
    left = [h.name for h in hosts if h.name not in lost and (h.enabled or h.disabled_by_us)]
    servers = [s for h in hosts if h.name in lost for s in before.residents[h.name].values()]
    for resource in (MEMORY_MB, VCPU):
        free = sum(max(before.free[name][resource], 0) for name in left)
        if (short := sum(server.allocation()[resource] for server in servers) - free) > 0:
            return amount(resource, short)
    return None


def _notes(cloud: CloudView, servers: Collection[Server]) -> list[str]:
    notes = []
    if special := sum(bool(server.unmodelled) for server in servers):
        notes.append(
            f"Placement does not show all that {count(special, 'server')} of these hosts would "
            "need, such as NUMA nodes or PCI devices. Nova may find no host for such a server."
        )
    ids, groups = {server.id for server in servers}, cloud.snapshot.server_groups
    if bound := [
        g.name for g in groups if g.policy == "affinity" and len(ids.intersection(g.members)) > 1
    ]:
        notes.append(
            f"Nova's scheduler refuses to evacuate the members of an affinity group: "
            f"{some(bound, 5)}. You would have to force their host, or create them again."
        )
    if local := sum(bool(cloud.disk_gb_to_copy(server, server.host)) for server in servers):
        notes.append(f"The disks of {count(local, 'server')} seem to be local, and would be lost.")
    return notes
