"""Wake hosts that must stay on, or where the reserve is short, or a server has nowhere to go."""

from adapters.snapshot import Host, Server
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.reserve.disabled import wakeable


def wake(draft: Draft) -> None:
    state = draft.state
    # An earlier release, or a cycle before its service or its setting came, may have disabled one.
    needed = (host for host in state.hosts.values() if state.rules.stays_on(host))
    for host in wakeable(state.rules, needed):
        # Each wake holds back its neighborhood, so one that has failed waits for its alarm to end.
        if host.up or all(h.kind != Kind.POWER_FAULT for h in state.cloud.holds.on(host.name)):
            draft.add_wake(host.name, f"{host.name} must stay on, so it wakes first")
    for reserve in draft.candidates.reserves.values():
        if hosts := wakeable(state.rules, (state.hosts[name] for name in reserve.hosts)):
            for name in reserve.to_wake(reserve.room(state), (host.name for host in hosts)):
                draft.add_wake(name)


def wake_for(draft: Draft, server: Server, hosts: list[Host] | None = None) -> str | None:
    """`hosts` are those that can be woken, if the caller keeps a list of them."""
    state = draft.state
    if hosts is None:
        names = draft.candidates.reserve_of(server.host).hosts
        hosts = wakeable(state.rules, (state.hosts[name] for name in names))
    for host in hosts:
        state.hosts[host.name] = host.woken()
        if not state.no_entry(server, server.host, host.name):
            draft.add_wake(host.name)
            hosts.remove(host)
            return host.name
        state.hosts[host.name] = host
    return None
