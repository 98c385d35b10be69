"""A tenant and an operator, who set the stage in the same way on real Nova and on the fake."""

import json
import subprocess
import sys
import uuid
from contextlib import contextmanager

from msgspec.structs import replace

from adapters.clock import SystemClock
from adapters.cloud import ENDED, REPORT_TRAIT
from adapters.fake.cloud import FakeCloud, Fault
from adapters.fake.server import FakeServer
from adapters.openstack.client.api import Api
from adapters.openstack.client.credentials import connect
from adapters.openstack.reader import OpenStackReader
from adapters.openstack.writer import OpenStackWriter
from tests.lab.common import IMAGE, eventually
from tests.support import clouds

# Nova says `cancelled` only if it happens to ask libvirt while the aborted job still exists.
ABORTED = [(status, "ACTIVE", "cmp001") for status in ("failed", "cancelled")]
_STATUS_AFTER = {"os-stop": "SHUTOFF", "pause": "PAUSED", "lock": "ACTIVE"}
_STATUS_AFTER |= {"unpause": "ACTIVE", "os-start": "ACTIVE"}


class Stage:
    def await_copy(self, server):
        """The migration's record, once it is running."""
        return eventually(
            lambda: [m for m in self.reader.migrations(server) if m.status == "running"]
        )[0]

    def hurry(self, server):
        """After an abort or a force-complete, which only a real copy is slow to obey."""


def reaches(stage, server, states):
    def found():
        return [record for record in stage.reader.migrations(server) if record.status in states]

    return eventually(found, 180)[0]


def ending(stage, server):
    """The record's status, and the server's status and host."""
    record = reaches(stage, server, ENDED)
    eventually(lambda: not stage.reader.whereabouts(server).task)
    found = stage.reader.whereabouts(server)
    return record.status, found.status, found.host


@contextmanager
def over_http(stage):
    with FakeServer(stage.cloud) as server:
        stage.reader, stage.writer = OpenStackReader(server.api()), OpenStackWriter(server.api())
        yield stage


class FakeStage(Stage):
    def __init__(self, hosts, clock=None, migrate_seconds=0.2):
        self.hosts = [f"cmp{number + 1:03}" for number in range(hosts)]
        sizes = {"memory_mb": 65_536, "disk_gb": 1000, "cpu_allocation_ratio": 4.0, "numa_nodes": 2}
        snapshot = clouds.cloud(
            *(clouds.host(name, traits=(REPORT_TRAIT,), **sizes) for name in self.hosts)
        )
        self.cloud = FakeCloud(snapshot, clock or SystemClock(), migrate_seconds)
        self.reader = self.writer = self.cloud
        self.cloud.update_seconds = 0.2

    def boot(self, host, vcpus=1, memory_mb=1024, group=None, fault=None, numa=False):
        id_, nodes = str(uuid.uuid4()), 1 if numa else None
        self.cloud.add_server(
            clouds.server(id_, host, vcpus, memory_mb=memory_mb, disk_gb=1, numa_nodes=nodes)
        )
        if fault:
            self.cloud.faults[id_] = Fault(fault)
        if group is not None:
            old = self.cloud.groups[group]
            self.cloud.groups[group] = replace(old, members=(*old.members, id_))
        return id_

    def group(self, policy):
        self.cloud.groups.append(clouds.group(policy))
        return len(self.cloud.groups) - 1

    def act(self, server, action):
        self.cloud.change_server(server, status=_STATUS_AFTER[action], locked=action == "lock")

    def delete(self, server):
        self.cloud.delete_server(server)

    def revert(self, server):
        self.cloud.revert(server)

    def resize(self, server):
        self.cloud.resize(server, self.hosts[-1])

    def let_copy_end(self, server):
        self.cloud.finish_copy(server)

    def kill(self, host, service):
        self.cloud.kill(host, service)

    def start(self, host, service):
        self.cloud.start(host, service)

    def runs_on(self, server):
        return [self.cloud.runs_on(server)]


class NovaStage(Stage):
    networks = "none"

    def __init__(self, hosts, clouds_yaml):
        self.hosts = [f"cmp{number + 1:03}" for number in range(hosts)]
        self.clouds_yaml = clouds_yaml
        admin = json.loads(self.clouds_yaml.read_text())["clouds"]["lab-admin"]
        self.api = Api(connect(None, 60, only=admin))
        self.api.connection.session.session.trust_env = False
        self.reader, self.writer = OpenStackReader(self.api), OpenStackWriter(self.api)

    def call(self, method, path, body=None, service="compute"):
        version = {"compute": "2.87", "placement": "1.31"}.get(service)
        proxy = getattr(self.api.connection, service)
        reply = proxy.request(path, method, json=body, microversion=version, raise_exc=False)
        assert reply.ok, reply.text
        return reply.json() if reply.content else None

    def boot(self, *args, **options):
        id_ = self.try_boot(*args, **options)
        assert self.reader.whereabouts(id_).status == "ACTIVE"
        return id_

    def try_boot(
        self,
        host=None,
        vcpus=1,
        memory_mb=1024,
        group=None,
        fault=None,
        specs=None,
        hints=(),
        numa=False,
        **metadata,
    ):
        size = {"name": uuid.uuid4().hex, "vcpus": vcpus, "ram": memory_mb, "disk": 1}
        flavor = self.call("POST", "/flavors", {"flavor": size})["flavor"]["id"]
        if specs := specs or ({"hw:numa_nodes": "1"} if numa else None):
            self.call("POST", f"/flavors/{flavor}/os-extra_specs", {"extra_specs": specs})
        metadata |= {"seconds": 600} if fault == "stuck" else {"fail": fault} if fault else {}
        server = {"name": f"vm-{size['name'][:4]}", "flavorRef": flavor, "imageRef": IMAGE}
        server |= {
            "networks": self.networks,
            "metadata": {f"lab:{k}": str(v) for k, v in metadata.items()},
        }
        hints = {"os:scheduler_hints": dict(hints) | ({"group": group} if group else {})}
        body = {"server": server | ({"host": host} if host else {})} | hints
        id_ = self.call("POST", "/servers", body)["server"]["id"]
        eventually(lambda: self.reader.whereabouts(id_).status != "BUILD")
        return id_

    def group(self, policy):
        body = {"server_group": {"name": policy, "policy": policy}}
        return self.call("POST", "/os-server-groups", body)["server_group"]["id"]

    def act(self, server, action):
        self.call("POST", f"/servers/{server}/action", {action: None})
        eventually(lambda: self.reader.whereabouts(server).status == _STATUS_AFTER[action])

    def delete(self, server):
        self.call("DELETE", f"/servers/{server}")
        eventually(lambda: not self.reader.whereabouts(server))

    def revert(self, server):
        self.call("POST", f"/servers/{server}/action", {"revertResize": None})

    def resize(self, server):
        size = {"name": uuid.uuid4().hex, "vcpus": 2, "ram": 2048, "disk": 1}
        flavor = self.call("POST", "/flavors", {"flavor": size})["flavor"]["id"]
        self.call("POST", f"/servers/{server}/action", {"resize": {"flavorRef": flavor}})

    def zone(self, name, hosts):
        body = {"aggregate": {"name": name, "availability_zone": name}}
        id_ = self.call("POST", "/os-aggregates", body)["aggregate"]["id"]
        for host in hosts:
            self.call("POST", f"/os-aggregates/{id_}/action", {"add_host": {"host": host}})

    def give_trait(self, host, trait):
        found = self.call("GET", f"/resource_providers?name={host}.lab.test", service="placement")
        path = f"/resource_providers/{found['resource_providers'][0]['uuid']}/traits"
        if trait.startswith("CUSTOM_"):
            self.call("PUT", f"/traits/{trait}", service="placement")
        old = self.call("GET", path, service="placement")
        self.call("PUT", path, old | {"traits": [*{*old["traits"], trait}]}, "placement")

    def records(self):
        return self.call("GET", "/os-migrations")["migrations"]

    def clear(self):
        """Back to an empty cloud, which is much quicker than a new one."""
        for server in self.call("GET", "/servers")["servers"]:
            self.call("DELETE", f"/servers/{server['id']}")
        eventually(lambda: not self.call("GET", "/servers")["servers"])
        for host in self.reader.snapshot().hosts:
            for consumer in host.leaked:
                self.api.connection.placement.delete(f"/allocations/{consumer}")
            if not host.enabled:
                self.writer.enable(host.name)
            for aggregate in (*host.aggregates, *host.marks):
                self.writer.unmark(host.name, aggregate)


@contextmanager
def real_nova(folder, hosts, *options):
    lab = [sys.executable, "-m", "tests.lab.lab"]
    up = [*lab, "up", "--dir", folder, "--hosts", str(hosts), *options]
    subprocess.run(up, cwd=clouds.ROOT, check=True)
    try:
        yield NovaStage(hosts, folder / "run" / "clouds.yaml")
    finally:
        subprocess.run([*lab, "down", "--dir", folder], cwd=clouds.ROOT, check=True)
