"""Wait until the hosts of a roll are healthy. This only reads, so the daemon goes on meanwhile."""

from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress

from adapters.cloud import Service
from adapters.errors import Unavailable
from moacs_operator.execution.context import ReadContext
from moacs_operator.policy.rules.service_path import agent_is_down


def await_health(
    context: ReadContext, hosts: Collection[str], wait: Callable[[], None], *, is_after: bool
) -> dict[str, str]:
    """Returns what is wrong with each host that is not healthy within `[power] timeout_minutes`.

    Nova shows a service as up for a minute after it has stopped, so only new reports count. A host
    that has just been told to reboot may still send a report or two.
    """
    config, clock = context.config, context.clock
    needed = 3 if is_after and config.reserve.confirm_seconds else 1
    minutes, reports = config.power.timeout_minutes, defaultdict[str, set[str | None]](set)
    until, faults = clock.monotonic() + minutes * 60, dict.fromkeys(hosts, "Nova does not answer")

    def fault_of(host: str, service: Service | None) -> str | None:
        if not service:
            return "Nova does not show its service"
        if service.forced_down or not service.up:
            reports[host] = {service.heartbeat}
            return f"its nova-compute is {'forced down' if service.forced_down else 'down'}"
        reports[host].add(service.heartbeat)
        if len(reports[host]) <= needed:
            return "its nova-compute does not send new reports"
        agent = is_after and context.reader.dead_agents([host]).get(host)
        return agent_is_down(host, agent) if agent else None

    while True:
        with suppress(Unavailable):
            found = {host: fault_of(host, context.reader.service(host)) for host in faults}
            faults = {host: fault for host, fault in found.items() if fault}
        if not faults or clock.monotonic() > until:
            after = f"is not healthy after {minutes:g} min"
            return {host: f"{host} {after}: {fault}" for host, fault in faults.items()}
        wait()
