"""Enable hosts that must stay on, that the reserve needs, or that a server needs to migrate."""

from adapters.snapshot import Host, Server
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.goals.draft import Draft
from moacs_operator.policy.reserve.disabled import wakeable
from moacs_operator.policy.rules.state import CloudState


def wake(draft: Draft) -> None:
    state = draft.state
    # An earlier release may have disabled such a host, or its service or setting may be new.
    needed = (host for host in state.hosts.values() if state.rules.stays_on(host))
    for host in wakeable(state.rules, needed):
        # Each attempt delays consolidation in the neighborhood, so do not retry in a power fault.
        if host.up or all(h.kind != Kind.POWER_FAULT for h in state.cloud.holds.on(host.name)):
            draft.add_wake(host.name, f"{host.name} must stay on")
    for reserve in draft.candidates.reserves.values():
        if hosts := wakeable(state.rules, (state.hosts[name] for name in reserve.hosts)):
            for name in reserve.to_wake(reserve.room(state), (host.name for host in hosts)):
                draft.add_wake(name, "the reserve needs more free capacity")


def wake_if_better(
    draft: Draft, state: CloudState, server: Server, found: str | None, why: str, hosts: list[Host]
) -> str | None:
    """Enable one of `hosts` for the server, and take it off that list.

    `found` is the best enabled host. It will do, unless a soft group would have to give way.
    """
    if found and not state.broken_wishes(server, found):
        return None
    for host in sorted(hosts, key=lambda host: state.drawbacks(server, server.host, host.name)):
        state.hosts[host.name] = host.woken()
        is_better = not (found and state.broken_wishes(server, host.name))
        if is_better and not state.no_entry(server, server.host, host.name):
            draft.add_wake(host.name, why)
            hosts.remove(host)
            return host.name
        state.hosts[host.name] = host
    return None
