"""The stage with Ceph, Cinder, OVN and two cells: on the lab, and on the fake cloud."""

import re
import shlex
import subprocess
import sys
import time
from contextlib import contextmanager

from adapters.clock import SystemClock
from adapters.fake.cloud import Fault
from adapters.openstack.agents import OVN_GATEWAY
from tests.lab.common import Admin, eventually, write_ini
from tests.lab.hypervisors import guests, linux, servers, services, settings
from tests.lab.hypervisors.nodes import ENVIRONMENT
from tests.lab.hypervisors.power import switch
from tests.support.hypervisors import HypervisorStage
from tests.support.stages import FakeStage

HOSTS = 5
A, B, C = "cmp001", "cmp002", "cmp003"  # these run nothing else
GATEWAY, LAST = "cmp004", "cmp005"  # the last is a gateway too, runs cinder-volume, and is cell 2
PING_SECONDS = 0.1


class _FastClock(SystemClock):
    """Cinder and Neutron take over a minute to notice a dead service."""

    def now(self):
        return 100 * time.monotonic()


class FakeProductionStage(FakeStage):
    network_agent = "neutron-agent"

    def __init__(self):
        super().__init__(HOSTS, _FastClock(), migrate_seconds=20)
        cloud = self.cloud
        cloud.cell_of[LAST], cloud.dependencies.volume_host = "cell2", LAST
        cloud.change_host(GATEWAY, services=(OVN_GATEWAY,))
        cloud.change_host(LAST, services=(OVN_GATEWAY, "cinder-volume"))
        for host in self.hosts:
            cloud.change_host(host, disk_gb=100, disk_available_gb=94)
            cloud.disks.pool_of[host] = "vms"

    def boot_guest(self, host, *, disk_gb=1, from_volume=False):
        server = self.boot(host, 1, 128)
        self.cloud.change_server(
            server, disk_gb=disk_gb * (not from_volume), volume_backed=from_volume
        )
        self.cloud.release(host, server)
        self.cloud.allocate(host, server, self.cloud.servers[server].allocation())
        return server

    def boot_busy_guest(self, host):
        self.cloud.faults[server := self.boot_guest(host, disk_gb=10)] = Fault("busy")
        return server

    def use_local_disks(self, host):
        self.cloud.change_host(host, disk_gb=251, disk_available_gb=75)
        del self.cloud.disks.pool_of[host]

    def hard_reboot(self, server):
        return "ERROR" if server in self.cloud.disks.lost else "ACTIVE"

    def reserved_attachments(self, server):
        return self.cloud.dependencies.left_attachments[server]


class ProductionStage(HypervisorStage):
    network_agent = "ovn-controller"

    def __init__(self, folder):
        super().__init__(folder, HOSTS)
        self._folder, self._local = folder, set()
        with self.controller.network():
            self.admin = Admin(settings.URLS, settings.PASSWORD)

    @property
    def power_settings(self):
        command = [sys.executable, "-m", "tests.lab.hypervisors", "--dir", self._folder, "power"]
        return f"[power]\ndriver = command\ncommand = {shlex.join(map(str, command))}\n"

    def boot_guest(self, host, image="guest", memory_mb=128, **options):
        server = servers.boot(self.admin, image, host, image, memory_mb, **options)
        guests.next_line(self.nodes[host], server)
        return server

    def boot_busy_guest(self, host):
        """It rewrites 64 MiB several times a second, and its link carries 16 MiB."""
        server = self.boot_guest(host, disk_gb=10)
        self.tell(server, "dirty")
        self.nodes[host].run("virsh", "migrate-setspeed", server, 16)
        return server

    def use_local_disks(self, host):
        self._local.add(host)
        self._set_images_type(host, "qcow2")

    def nova_conf(self, host):
        """In one file, as a deployment tool writes it."""
        path = self._folder / f"{host}.conf"
        path.write_text("".join(p.read_text() for p in services.nova_files(self.nodes[host])[1::2]))
        return path

    def declare_cells(self):
        for name, hosts in (("cell1", self.hosts[:-1]), ("cell2", [LAST])):
            made = self.call("POST", "/os-aggregates", {"aggregate": {"name": name}})
            path = f"/os-aggregates/{made['aggregate']['id']}/action"
            self.call("POST", path, {"set_metadata": {"metadata": {"cell": name}}})
            for host in hosts:
                self.call("POST", path, {"add_host": {"host": host}})

    def hard_reboot(self, server):
        """The server's status afterwards."""
        self.call("POST", f"/servers/{server}/action", {"reboot": {"type": "HARD"}})
        eventually(lambda: not self.reader.whereabouts(server).task)
        return self.reader.whereabouts(server).status

    def reserved_attachments(self, server):
        listed = self.admin.call("GET", "volumev3", f"/attachments?instance_id={server}")
        return sum(each["status"] == "reserved" for each in listed["attachments"])

    def start_cinder_api(self):
        services.start(self.controller, "cinder-api")
        services.wait_for_port(self.controller, settings.PORTS["volumev3"])

    def powered_off(self):
        return {name for name, node in self.nodes.items() if switch(node, "status") == "off"}

    def written_by(self, server):
        """The counters that a Linux guest has written to its root volume."""
        found = self.call("GET", f"/servers/{server}")["server"]
        (volume,) = found["os-extended-volumes:volumes_attached"]
        return linux.written(self.controller, f"volumes/volume-{volume['id']}")

    @contextmanager
    def pinging(self, server):
        """Its floating address, from outside. Yields a list that gets (number, time) of replies."""
        address, replies = servers.expose(self.admin, server), []
        self.controller.run("ping", "-c", 3, "-w", 60, address)
        log = self._folder / f"ping-{server}"
        # In the controller's network already, so that this is the very process that is ended.
        command = ["ping", "-D", "-n", "-i", str(PING_SECONDS), "-w", "1500", address]
        with log.open("w") as output:
            process = subprocess.Popen(command, stdout=output, env=ENVIRONMENT)
        try:
            yield replies
            self.controller.run("ping", "-c", 3, "-w", 10, address)
        finally:
            process.terminate()
            process.wait()
        found = re.findall(r"\[([\d.]+)\] 64 bytes .* icmp_seq=(\d+)", log.read_text())
        replies += sorted({int(number): float(at) for at, number in found}.items())

    def clear(self):
        for node in self.nodes.values():
            switch(node, "on")
        super().clear()
        while self._local:
            self._set_images_type(self._local.pop(), "rbd")
        eventually(lambda: not self.reader.dead_agents(self.hosts), 180, "the network agents")

    def _set_images_type(self, host, kind):
        def size():
            return self.reader.snapshot([host]).hosts[0].disk_gb

        before = size()
        self.kill(host, "nova-compute")
        write_ini(self.nodes[host].root / "etc/nova.conf", {"libvirt": {"images_type": kind}})
        self.start(host, "nova-compute")
        eventually(lambda: size() != before, what=f"{host} to report its new disks")


@contextmanager
def real_production(folder):
    services.up(folder, HOSTS, services.Stack(ceph=True, ovn=True, cells=True))
    try:
        yield ProductionStage(folder)
    finally:
        services.down(folder)
