"""Neutron's agents. Some connect their own host, and others serve other hosts."""

from collections import defaultdict
from collections.abc import Collection

from adapters.openstack.client.api import FEW, Json, NotFound, ReadApi
from adapters.openstack.host_names import HostNames

OVN_CONTROLLER, OVN_GATEWAY = "OVN Controller agent", "OVN Controller Gateway agent"
_OF_OVN = (OVN_CONTROLLER, OVN_GATEWAY)
_BIND_PORTS = (*_OF_OVN, "Open vSwitch agent", "Linux bridge agent", "Macvtap agent")
_BIND_SOME_PORTS = ("NIC Switch agent", "Calico per-host agent (felix)")
_FOR_THEIR_OWN_HOST = {*_BIND_PORTS, *_BIND_SOME_PORTS} - {OVN_GATEWAY} | {
    "Metadata agent",
    "Metering agent",
    "OVN Metadata agent",
    "OVN Neutron agent",
}
_DISTRIBUTED = ("dvr", "dvr_no_external")  # modes in which an L3 agent routes only for its host


def list_agents(api: ReadApi, **query: object) -> list[Json]:
    """There are none without Neutron, or without its agent extension."""
    if not api.offers("network"):
        return []
    try:
        return list(api.get_once("network", "/agents", None, **query)["agents"])
    except NotFound:
        if _has_no_agents(api):
            return []
        raise


def _has_no_agents(api: ReadApi) -> bool:
    """A 404 may also come from a proxy."""
    try:
        extensions = api.get_once("network", "/extensions")["extensions"]
    except NotFound:
        return "ports" in api.get_once("network", "/ports", None, limit=1, fields="id")
    return all(extension["alias"] != "agent" for extension in extensions)


def serves_other_hosts(agent: Json) -> bool:
    """Assumes that an agent of an unknown type does."""
    if agent["agent_type"] == "L3 agent":
        return (agent.get("configurations") or {}).get("agent_mode") not in _DISTRIBUTED
    return agent["agent_type"] not in _FOR_THEIR_OWN_HOST


def dead_agents(api: ReadApi, hosts: Collection[str]) -> dict[str, str]:
    """One live agent is enough, since a replaced agent leaves its record behind."""
    query: Json = {"fields": ["host", "agent_type", "alive"]}
    agents = list_agents(api, **query, host=sorted(hosts)) if 0 < len(hosts) <= FEW else []
    if _by_host(agents, hosts, _BIND_PORTS).keys() != set(hosts):
        agents = list_agents(api, **query)
    binding = _by_host(agents, hosts, _BIND_PORTS)
    dead = {
        host: own[0]["agent_type"]
        for host, own in binding.items()
        if not any(agent["alive"] for agent in own)
    }
    # An ovn-controller that is stopped removes its chassis, and Neutron may then list no agent.
    if any(agent["agent_type"] in _OF_OVN for agent in agents):
        connected = binding.keys() | _by_host(agents, hosts, _BIND_SOME_PORTS).keys()
        dead |= {host: OVN_CONTROLLER for host in hosts if host not in connected}
    return dead


def _by_host(
    agents: list[Json], hosts: Collection[str], types: Collection[str]
) -> dict[str, list[Json]]:
    names, found = HostNames(hosts), defaultdict(list)
    for agent in agents:
        for host in names.meant_by(agent["host"]) if agent["agent_type"] in types else ():
            found[host].append(agent)
    return found
