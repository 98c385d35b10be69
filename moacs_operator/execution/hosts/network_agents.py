"""A host stays disabled while its network agent is down, because each boot on it would fail."""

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
    """The alarm ends when the agent is alive, or when the host is drained or disabled by others."""
    why = f"{agent_is_down(host, agent)}, so the host was not enabled. Start the agent"
    why += ". If you ran `moacs wake` or `moacs restore` for this host, run the command again"
    log.error("A host that is needed has no network agent", host=host, why=why)
    records.hold(Kind.AGENT_DOWN, host, why, None)
