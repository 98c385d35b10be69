"""What each alarm means and what to do, in short. docs/how-to/troubleshoot.md has the details."""

from typing import NamedTuple

from moacs_operator.policy.cloud.holds import Kind


class Advice(NamedTuple):
    title: str
    remedy: str


_CLEAR = "Then clear this alarm."
_ENDS = "The alarm then ends by itself."
_FIX_THE_HOST = f"Fix the cause on the host. {_CLEAR}"

ADVICE = {
    Kind.SERVER_QUARANTINE: Advice(
        "A migration damaged a server",
        "Do not reboot the server yet. Use `virsh list` on both hosts to find out where it runs, "
        f"and check its allocations with `nova-manage placement audit`. {_CLEAR}",
    ),
    Kind.HOST_QUARANTINE: Advice(
        "A host is in quarantine",
        "Use `virsh list` to check which servers run on the host, and check its allocations with "
        f"`nova-manage placement audit`. {_CLEAR}",
    ),
    Kind.POWER_FAULT: Advice(
        "Power control failed", f"Check the machine, its BMC and its nova-compute service. {_CLEAR}"
    ),
    Kind.HYPERVISOR_FAULT: Advice(
        "A hypervisor does not report", f"Fix libvirtd on the host. {_ENDS}"
    ),
    Kind.NETWORK_FAULT: Advice(
        "A port stayed down on a host", f"Fix the Neutron agent of the host. {_CLEAR}"
    ),
    Kind.AGENT_DOWN: Advice(
        "A network agent is down", f"Start the network agent of the host. {_ENDS}"
    ),
    Kind.PORTS_DOWN: Advice(
        "A server has no network",
        "Do not reboot the server. Check the network agents and nova-compute on both hosts. The "
        "alarm ends when moacs has migrated the server again.",
    ),
    Kind.REOPENED: Advice(
        "A drained host is enabled for a moment",
        "Wait until the server has returned. moacs then disables the host again.",
    ),
    Kind.STALLED: Advice(
        "A migration cannot finish",
        f"Do not reboot anything. Start the service that the migration waits for. {_ENDS}",
    ),
    Kind.FAILING_SOURCE: Advice("Migrations from a host keep failing", _FIX_THE_HOST),
    Kind.FAILING_DESTINATION: Advice("Migrations to a host keep failing", _FIX_THE_HOST),
    Kind.OTHER_CELL: Advice(
        "Two hosts are in different cells", f"Give each cell its own host aggregate. {_ENDS}"
    ),
    Kind.MISSING_PERMISSION: Advice(
        "Nova does not allow moacs to migrate",
        f"Check the roles of the OpenStack user of moacs, and Nova's policy. {_CLEAR}",
    ),
    Kind.BREAKER: Advice(
        "The circuit breaker is open",
        f"Find out why the migrations failed, and fix the cause. {_CLEAR}",
    ),
    Kind.REFUSED_BOOT: Advice(
        "A new server failed with NoValidHost",
        "Tell its owner to create the server again. If this happens often, raise [reserve] "
        f"spare_percent. {_CLEAR}",
    ),
    Kind.COLD_FAULT: Advice(
        "A cold migration left a server in ERROR",
        f"Fix cold migration between the two hosts, and reset the state of the server. {_CLEAR}",
    ),
    Kind.WRONG_MACHINE: Advice(
        "A power-off may have reached another machine",
        "Check the BMC address of the host, and make sure that the other machine is running. "
        f"{_CLEAR}",
    ),
    Kind.LEAKED: Advice(
        "Placement has an orphaned allocation",
        "Run `nova-manage placement audit --verbose`, read its output, and run it again with "
        f"`--delete`. {_ENDS}",
    ),
    Kind.MISSING_ROOM: Advice(
        "The room for new servers is missing",
        "Remove the cause, or cancel the request with `moacs status --clear ID`. moacs tries again "
        "at least every ten minutes.",
    ),
}
