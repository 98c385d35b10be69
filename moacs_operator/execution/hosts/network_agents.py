"""A host is not enabled while Neutron would bind no port there: each boot on it would fail."""

import structlog

from adapters.cloud import dead_agents_if_known
from moacs_operator.execution.context import ReadContext
from moacs_operator.execution.hosts.records import HostRecords
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.rules.service_path import agent_is_down

log = structlog.get_logger()

SECONDS_TO_FOLLOW_NOVA = 180  # after a boot. With OVN, Neutron can take 75 s to notice the agent


def dead_agent(context: ReadContext, host: str) -> str | None:
    return dead_agents_if_known(context.reader, [host]).get(host)


def raise_alarm(records: HostRecords, host: str, agent: str) -> None:
    """It ends by itself once the agent is alive, or the host is no longer ours."""
    why = f"{agent_is_down(host, agent)}, so that host was not enabled. Start the agent"
    why += ". If you had asked for this host with `moacs wake` or `moacs restore`, ask again"
    log.error("A host that is needed has no network agent", host=host, why=why)
    records.hold(Kind.AGENT_DOWN, host, why, None)
