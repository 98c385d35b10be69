"""The stage on real libvirt, where a fault is caused by killing a service."""

import time
from contextlib import contextmanager, suppress

from adapters.openstack.other_services import dead_backends
from tests.lab.common import LabError, eventually
from tests.lab.hypervisors import guests, services
from tests.lab.hypervisors.nodes import Node
from tests.support.stages import NovaStage

HOSTS = 4


class HypervisorStage(NovaStage):
    """Use it within `controller.network()`."""

    networks = "auto"

    def __init__(self, folder, hosts=HOSTS):
        super().__init__(hosts, folder / "etc" / "clouds.yaml")
        self.controller = Node(folder, "ctl")
        self.nodes = {name: Node(folder, name) for name in self.hosts}
        self._killed = set()

    def boot(self, host=None, vcpus=1, memory_mb=128, group=None, fault=None, numa=False):
        assert fault in (None, "stuck"), "kill a service instead"
        server = super().boot(host, vcpus, memory_mb, group, numa=numa)
        node = self._node_of(server)
        guests.next_line(node, server)
        if fault:  # 64 MiB at 1 MiB a second outlasts any wait of a test, and costs no CPU
            guests.tell(node, server, "dirty")
            guests.next_line(node, server)
            guests.tell(node, server, "idle")
            node.run("virsh", "migrate-setspeed", server, 1)
        return server

    def await_copy(self, server):
        record, node = super().await_copy(server), self._node_of(server)
        eventually(lambda: "Memory processed" in node.run("virsh", "domjobinfo", server))
        return record

    def hurry(self, server):
        """Once the abort or the force-complete has reached libvirt, or the copy would win."""
        events = (
            "instance_actions a JOIN instance_actions_events e ON e.action_id = a.id "
            f"WHERE instance_uuid = '{server}' AND e.finish_time IS NOT NULL "
            "AND event IN ('compute_live_migration_abort', 'compute_live_migration_force_complete')"
        )
        eventually(lambda: self._count(events), 120)
        time.sleep(2)  # a force-complete waits for Nova's next look at the copy
        with suppress(LabError):  # the guest may have left
            self.let_copy_end(server)

    def let_copy_end(self, server):
        self._node_of(server).run("virsh", "migrate-setspeed", server, 10_000)

    def kill(self, host, service):
        log = self.nodes[host].log("nova-compute")
        seen = log.stat().st_size
        self.nodes[host].kill(service)
        self._killed.add((host, service))
        if service == "libvirtd":
            eventually(lambda: b"Connection event '0'" in log.read_bytes()[seen:])
            time.sleep(1)  # for nova-compute to act on it
            assert not _libvirt_answers(self.nodes[host]), "so the wait in `start` proves nothing"

    def start(self, host, service):
        node, before = self.nodes[host], self.reader.services()[host].heartbeat
        seen = node.log(service).stat().st_size
        ready = {
            "libvirtd": lambda: _libvirt_answers(node),
            "nova-compute": lambda: self.reader.services()[host].heartbeat != before,
            "ovn-controller": lambda: not self.reader.dead_agents([host]),
            "cinder-volume": lambda: not dead_backends(self.api),
            "neutron-agent": lambda: b"Daemon Started" in node.log(service).read_bytes()[seen:],
        }
        services.start(node, service)
        self._killed.remove((host, service))
        eventually(ready[service], 180, what=f"{service} on {host}")

    def runs_on(self, server):
        return [name for name, node in self.nodes.items() if server in _domains(node)]

    def line_of(self, server):
        """A line that the guest prints from now on, where Nova says that it is."""
        return guests.next_line(self._node_of(server), server)

    def faults_of(self, server):
        """The API shows only the last, and only in ERROR."""
        return self._count(f"instance_faults WHERE instance_uuid = '{server}'")

    def tell(self, server, mode):
        guests.tell(self._node_of(server), server, mode)

    def clear(self):
        for host, service in sorted(self._killed):
            self.start(host, service)
        eventually(lambda: all(service.up for service in self.reader.services().values()))
        super().clear()
        for node in self.nodes.values():  # guests that Nova has lost track of
            for domain in _domains(node):
                node.run("virsh", "destroy", domain)
        eventually(lambda: all(service.enabled for service in self.reader.services().values()))

    def _count(self, rows):
        client = "mariadb", "--no-defaults", "-S/run/mysql.sock", "-Dnova"
        return int(self.controller.run(*client, "-Ne", f"SELECT COUNT(*) FROM {rows}"))

    def _node_of(self, server):
        return self.nodes[self.reader.whereabouts(server).host]


def _libvirt_answers(node):
    """By the exit status, because virsh prints an empty line even when it cannot connect."""
    with suppress(LabError):
        _domains(node)
        return True
    return False


def _domains(node):
    return node.run("virsh", "list", "--uuid", "--state-running").split()


@contextmanager
def real_hypervisors(folder):
    services.up(folder, HOSTS)
    try:
        yield HypervisorStage(folder)
    finally:
        services.down(folder)
