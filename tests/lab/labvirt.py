"""The lab's hypervisor: nova's fake driver with sizes, timing and faults.

A test steers one server through its metadata:

    lab:seconds   how long its live migration runs (default: --migrate-seconds)
    lab:until     a path: its live migration also runs until that file exists
    lab:fail      precheck  the destination refuses before anything starts
                  pre       setting up the destination fails
                  rollback  the copy fails and is rolled back
                  error     the driver raises during the copy, live or cold
                  post      the guest has moved and the clean-up fails
    lab:fail_on   fail only when this host is the destination
    lab:cpu       how busy each vCPU is, 0..1, as seen in diagnostics (0.1)
"""

import json
import threading
import time
from pathlib import Path

from nova import exception, objects, thread_pool_factory
from nova.compute import manager, power_state
from nova.objects import diagnostics
from nova.virt import fake

LAB = {}
_paused = set()  # a paused guest stays paused when it changes host


def _fails(instance, stage, dest):
    meta = instance.metadata
    return meta.get("lab:fail") == stage and meta.get("lab:fail_on", dest) == dest


class LabDriver(fake.FakeDriver):
    def init_host(self, host):
        super().init_host(host)
        # As on many real clouds, the node name is not the service's host name.
        self._set_nodes([f"{host}.lab.test"])
        sizes = LAB["sizes"]
        size = sizes[(int(host.removeprefix("cmp")) - 1) % len(sizes)]
        self.vcpus, self.memory_mb, self.local_gb = size
        self.resources = fake.Resources(*size)
        self._jobs = {}
        self._clocks = {}

    def get_available_resource(self, nodename):
        """Two equal NUMA nodes."""
        found, half = super().get_available_resource(nodename), self.vcpus // 2
        cells = [
            objects.NUMACell(
                id=number,
                cpuset=set(range(number * half, (number + 1) * half)),
                pcpuset=set(),
                memory=self.memory_mb // 2,
                cpu_usage=0,
                memory_usage=0,
                pinned_cpus=set(),
                mempages=[
                    objects.NUMAPagesTopology(
                        size_kb=4, total=self.memory_mb * 128, used=0, reserved=0
                    )
                ],
                siblings=[],
                socket=number,
            )
            for number in range(2)
        ]
        cpu = json.loads(found["cpu_info"])
        cpu["topology"]["cells"] = len(cells)
        topology = objects.NUMATopology(cells=cells)._to_json()
        return found | {"numa_topology": topology, "cpu_info": json.dumps(cpu)}

    def migrate_disk_and_power_off(self, context, instance, *args, **kwargs):
        if instance.metadata.get("lab:fail") == "error":
            raise exception.MigrationError(reason="lab:fail=error")
        return super().migrate_disk_and_power_off(context, instance, *args, **kwargs)

    def get_host_ip_addr(self):
        return "127.0.0.1"

    def spawn(self, context, instance, *args, **kwargs):
        super().spawn(context, instance, *args, **kwargs)
        self._clocks[instance.uuid] = (time.monotonic(), 0.0)
        if instance.uuid in _paused:
            self.pause(instance)

    def pause(self, instance):
        _paused.add(instance.uuid)
        self.instances[instance.uuid].state = power_state.PAUSED

    def unpause(self, instance):
        _paused.discard(instance.uuid)
        self.instances[instance.uuid].state = power_state.RUNNING

    def get_instance_diagnostics(self, instance):
        """Like libvirt, give CPU time counters and no utilisation figure."""
        now = time.monotonic()
        then, busy = self._clocks.get(instance.uuid, (now, 0.0))
        busy += (now - then) * float(instance.metadata.get("lab:cpu", 0.1))
        self._clocks[instance.uuid] = (now, busy)
        report = diagnostics.Diagnostics(
            state="running",
            driver="libvirt",
            hypervisor="kvm",
            hypervisor_os="linux",
            config_drive=False,
            uptime=int(time.time() - instance.launched_at.timestamp()),
        )
        for vcpu in range(instance.flavor.vcpus):
            report.add_cpu(id=vcpu, time=int(busy * 1e9))
        report.memory_details = diagnostics.MemoryDiagnostics(
            maximum=instance.flavor.memory_mb, used=instance.flavor.memory_mb
        )
        return report

    def check_can_live_migrate_destination(self, context, instance, *args, **kwargs):
        if _fails(instance, "precheck", self._host):
            raise exception.MigrationPreCheckError(reason="lab:fail=precheck")
        return super().check_can_live_migrate_destination(context, instance, *args, **kwargs)

    def pre_live_migration(self, context, instance, *args, **kwargs):
        if _fails(instance, "pre", self._host):
            raise exception.MigrationError(reason="lab:fail=pre")
        return super().pre_live_migration(context, instance, *args, **kwargs)

    def live_migration(
        self,
        context,
        instance,
        dest,
        post_method,
        recover_method,
        block_migration=False,
        migrate_data=None,
    ):
        job = self._jobs[instance.uuid] = {"wake": threading.Event(), "aborted": False}
        end = time.monotonic() + float(instance.metadata.get("lab:seconds", LAB["migrate_seconds"]))
        until = Path(instance.metadata.get("lab:until", "/"))
        while instance.uuid in self.instances and not (time.monotonic() >= end and until.exists()):
            if job["wake"].wait(0.05):
                break
        del self._jobs[instance.uuid]
        gone = instance.uuid not in self.instances
        # libvirt does not tell an aborted copy from one that failed.
        if job["aborted"] or gone or _fails(instance, "rollback", dest):
            recover_method(context, instance, dest, migrate_data)
        elif _fails(instance, "error", dest):
            raise exception.MigrationError(reason="lab:fail=error")
        else:
            self.destroy(context, instance, None)
            post_method(context, instance, dest, block_migration, migrate_data)

    def post_live_migration_at_destination(self, context, instance, *args, **kwargs):
        super().post_live_migration_at_destination(context, instance, *args, **kwargs)
        if _fails(instance, "post", self._host):
            raise exception.MigrationError(reason="lab:fail=post")

    def live_migration_force_complete(self, instance):
        if job := self._jobs.get(instance.uuid):
            job["wake"].set()

    def live_migration_abort(self, instance):
        if job := self._jobs.get(instance.uuid):
            job["aborted"] = True
            job["wake"].set()


# Nova keeps one live-migration pool per process. All hosts share a process here,
# so give each its own: max_concurrent_live_migrations then counts per host.
_caller = threading.local()
_shared_executor = thread_pool_factory.get_executor


def _executor(kind):
    pools = getattr(_caller, "pools", None)
    if pools and kind is thread_pool_factory.ExecutorType.LIVE_MIGRATION:
        return pools.get_executor(kind)
    return _shared_executor(kind)


thread_pool_factory.get_executor = _executor


class LabComputeManager(manager.ComputeManager):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self._lab_pools = thread_pool_factory.ThreadPoolFactory()

    def _start_recorded_task(self, *args, **kwargs):
        _caller.pools = self._lab_pools
        try:
            return super()._start_recorded_task(*args, **kwargs)
        finally:
            _caller.pools = None
