"""What gets a server off a host that must be drained.

Many of these steps interrupt the server. That can be right for maintenance, but never to save
power, so `moacs explain` does not offer them.
"""

import shlex
from collections.abc import Sequence

from adapters.snapshot import Server
from moacs_operator.policy.rules.reason import SERVER, Code, Reason

_STOP = (
    f"stop the server with `openstack server stop {SERVER}`, and drain with `--also-move stopped`"
)
_SHELVE = (
    f"shelve the server with `openstack server shelve --offload {SERVER}`, and unshelve it after "
    "the maintenance"
)
FOR_CPUS = (
    "If servers see the same CPU model on all hosts, set [scope] uniform_cpu_model = true. "
    f"Otherwise, {_STOP}"
)
_FOR_SPACE = f"If other hosts are drained too, finish with those first. Or add a host, or {_SHELVE}"
_IN_A_DRAIN = {
    Code.BLAZAR: "Remove the host from Blazar with `openstack reservation host delete`",
    Code.BUSY_SERVER: f"Try again when `openstack server show {SERVER}` shows no task",
    Code.STALLED_MIGRATION: "Start nova-compute on the hosts that `moacs status` names",
    Code.NOT_MOVABLE: "Remove `movable: false` from the snapshot",
    Code.UNMODELLED_SERVER: (
        f"Let Nova choose a host with `openstack server migrate {SERVER}`, which restarts the "
        f"server. Then run `openstack server resize confirm {SERVER}`"
    ),
    Code.AFFINITY: f"Nova migrates no member of such a group. For each member, {_SHELVE}",
    Code.ANTI_AFFINITY: _FOR_SPACE,
    Code.NO_CAPACITY: _FOR_SPACE,
    Code.STORAGE: f"{Code.STORAGE.remedy}. Add a host with the same storage, or {_SHELVE}",
    Code.HYPERVISOR: f"Upgrade the hypervisor of another host first, or {_STOP}",
    Code.CPU_FEATURES: FOR_CPUS,
    Code.CPU_MODEL: f"Add a host with the same CPU, or {_STOP}",
    Code.TRAITS: (
        "If the traits of a host are wrong, correct them with "
        f"`openstack resource provider trait set`. Otherwise, {_SHELVE}"
    ),
    Code.NUMA_NODES: f"Add a host with larger NUMA nodes, or {_SHELVE}",
    Code.HUGE_PAGES: f"Declare the pages of other hosts in [nova] huge_pages, or {_SHELVE}",
    Code.MAX_UNIT: f"Add a larger host, or {_SHELVE}",
}


def remedy_for(why: Reason, servers: Sequence[Server]) -> str:
    """For one server, the commands are ready to paste."""
    general = _IN_A_DRAIN.get(why.code) or why.code.remedy or "`moacs status` says more"
    remedy = why.own_remedy or general
    return remedy.replace(SERVER, shlex.quote(servers[0].id)) if len(servers) == 1 else remedy
