"""Why a server cannot leave a host that is being drained, and what removes the cause."""

from collections import defaultdict
from collections.abc import Iterable

from adapters.snapshot import Host, Server
from adapters.text import count, some
from moacs_operator.policy.cloud.cells import HOW_TO_DECLARE
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.policy.maintenance.remedies import remedy_for
from moacs_operator.policy.reserve.disabled import wakeable
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.state import CloudState

Blocked = dict[str, Reason]  # by server

# In rising order. Every other code comes between the first two.
_MOST_TELLING = {
    Code.NOT_NAMED: -1,
    Code.ANTI_AFFINITY: 1,
    Code.NO_CAPACITY: 2,
    Code.NETWORK_AGENT: 3,
    Code.UNKNOWN_STORAGE: 4,
}
# The texts of these codes differ in an amount or a group, but one line for each code is enough.
_ONE_LINE = (Code.NO_CAPACITY, Code.AFFINITY, Code.ANTI_AFFINITY)


def why_cannot_leave(state: CloudState, server: Server) -> Reason | None:
    """Whatever the destination."""
    if source := state.rules.off_limits(state.hosts[server.host]):
        return source.as_cause_of(server.label, "cannot migrate")
    return state.why_not_movable(server)


def why_stays(state: CloudState, server: Server) -> Reason | None:
    """Why no migration of other servers would help."""
    if why := why_cannot_leave(state, server):
        return why
    rules, source = state.rules, state.hosts[server.host]
    for host in _neighbors(state, server):
        is_open = not rules.closed(host) or wakeable(rules, [host])
        if is_open and not rules.mismatch(server, source, host):
            return None
    return why_nowhere(state, server)


def why_nowhere(state: CloudState, server: Server) -> Reason:
    """The most telling of the reasons for which each host refuses the server."""
    cloud, rules, hosts = state.cloud, state.rules, _neighbors(state, server)
    reasons = []
    for host in hosts:
        if wakeable(rules, [host]):
            state.hosts[host.name] = host.woken()
        why = state.no_entry(server, server.host, host.name)
        if why and (why.code == Code.NETWORK_AGENT or not rules.closed(state.hosts[host.name])):
            reasons.append(why)
        state.hosts[host.name] = host
    none_left = Reason(Code.NEIGHBORHOOD, "no other host in its neighborhood can take servers")
    pool, declared = cloud.neighborhoods.pool_of[server.host], cloud.declared
    if len(declared.pools[declared.pool_of[server.host]]) > len(cloud.neighborhoods.pools[pool]):
        none_left = Reason(
            Code.OTHER_CELL, f"the other hosts seem to be in other cells. {HOW_TO_DECLARE}"
        )
    why = max(reasons, key=lambda why: _MOST_TELLING.get(why.code, 0), default=none_left)
    return why.as_cause_of(server.label, "has no valid destination")


def explain(cloud: CloudView, blocked: Blocked) -> list[str]:
    """One line for each cause, with its remedy."""
    alike: dict[tuple[str, ...], list[Server]] = defaultdict(list)
    for id_, why in blocked.items():
        fact = "" if why.code in _ONE_LINE else why.fact
        alike[why.code, fact, why.remedy].append(cloud.servers[id_])
    lines = []
    for servers in alike.values():
        first, *others = servers
        hosts = some(list(dict.fromkeys(server.host for server in servers)), 5)
        line = f"{hosts} cannot be emptied: {blocked[first.id].text.rstrip('.')}."
        if others:
            names = some([server.label for server in others], 5)
            line += f" The same applies to {count(len(others), 'more server')}: {names}."
        lines.append(f"{line} {remedy_for(blocked[first.id], servers)}.")
    return lines


def orphans_on(hosts: Iterable[Host]) -> list[str]:
    return [
        f"{host.name} cannot be emptied: Placement has an allocation there for {min(host.leaked)}. "
        "If a migration or resize is running, wait until it ends. Otherwise, run "
        "`nova-manage placement audit`."
        for host in hosts
        if host.leaked
    ]


def _neighbors(state: CloudState, server: Server) -> list[Host]:
    neighborhoods, draining = state.cloud.neighborhoods, state.rules.options.draining
    hosts = neighborhoods.pools[neighborhoods.pool_of[server.host]]
    return [state.hosts[host.name] for host in hosts if host.name not in draining]
