"""What the daemon asks of the cloud, in bytes and calls, and how much diagnostics measure."""

import dataclasses
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec.structs import replace

from adapters.clock import SimulatedClock, SystemClock
from adapters.fake import CLOUD_NAME
from adapters.fake.cloud import FakeCloud
from adapters.fake.sample import sample_cloud
from adapters.fake.server import FakeServer
from adapters.openstack.reader import OpenStackReader
from adapters.snapshot import Host, ServerGroup, Snapshot
from adapters.usage.diagnostics import Diagnostics
from benchmarks.measure import MOACS, Rows, run
from moacs_operator.config.options import Budget, Config, Migration, Usage
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.journal.database import IN_MEMORY, Database
from moacs_operator.journal.store import Journal
from moacs_operator.operations.cycle import run_cycle
from moacs_operator.policy.reserve.disabled import IDLE
from moacs_operator.runtime.control import Control
from moacs_operator.wiring import Site, usage_context


def with_groups(hosts: int) -> Snapshot:
    """Four servers on each host, and one group of two for each host."""
    cloud = sample_cloud(hosts, 4 * hosts, 50)
    ids = [server.id for server in cloud.servers]
    pairs = enumerate(zip(ids[: 2 * hosts : 2], ids[1 : 2 * hosts : 2], strict=True))
    groups = (ServerGroup(name=f"g{n}", policy="anti-affinity", members=pair) for n, pair in pairs)
    return replace(cloud, server_groups=tuple(groups))


@contextmanager
def _daemon(cloud: FakeCloud) -> Iterator[tuple[FakeServer, Actor]]:
    config = Config(
        usage=Usage(source="none"),
        budget=Budget(max_migrations=24),
        migration=Migration(poll_seconds=0.05),
    )
    with FakeServer(cloud) as server:
        journal = Journal(Database(IN_MEMORY), SystemClock())
        site = Site(config, None, Control(), api=server.api(), journal=journal)
        yield server, site.actor(lambda: True)


def kb_for_each_migration(hosts: int) -> float:
    """All that a cycle is sent beyond its reading, so with marking and disabling the hosts."""
    with _daemon(FakeCloud(with_groups(hosts), SystemClock(), 0.15)) as (server, actor):
        actor.read()
        reading = server.bytes_sent
        moved = len(run_cycle(actor).outcome.moved)
        return (server.bytes_sent - 2 * reading) / moved / 1000


def cost_of_checks(hosts: int) -> list[tuple[float, int]]:
    """kB and calls for candidates: of a check with no change, and then of one after a change."""
    snapshot = with_groups(hosts)
    idle = Host(name="idle", vcpus=8, memory_mb=8192, enabled=False, disabled_reason=IDLE)
    cloud = FakeCloud(replace(snapshot, hosts=(*snapshot.hosts, idle)), SystemClock())
    with _daemon(cloud) as (server, actor):
        actor.reserve_check.check()
        found = []
        for _ in range(2):
            server.bytes_sent, server.calls = 0, []
            actor.reserve_check.check()
            found.append((server.bytes_sent / 1000, sum("candidates" in c for c in server.calls)))
            cloud.delete_server(next(iter(cloud.servers)))
        return found


def kb_of_agents(hosts: int) -> float:
    with FakeServer(cloud := FakeCloud(with_groups(hosts), SystemClock())) as server:
        OpenStackReader(server.api()).dead_agents(cloud.hosts)
        return server.bytes_sent / 1000


def api() -> Rows:
    small, large = map(kb_for_each_migration, (100, 1000))
    yield (
        "API replies for each migration, at 100 and 1,000 hosts",
        f"{small:.0f} and {large:.0f} kB",
    )
    kinds = "An idle check at 1,000 hosts", "A check after a change, and every fourth idle one"
    for kind, (size, calls) in zip(kinds, cost_of_checks(1000), strict=True):
        yield kind, f"{size:.0f} kB; calls of `allocation_candidates`: {calls}"
    yield "The list of network agents, at every fourth check", f"{kb_of_agents(1000):.0f} kB more"


def first_plan() -> Rows:
    cloud = FakeCloud(sample_cloud(500, 5000, 50), SystemClock())
    with FakeServer(cloud) as server, tempfile.TemporaryDirectory() as name:
        server.write_clouds_yaml(clouds := Path(name, "clouds.yaml"))
        env = {"OS_CLIENT_CONFIG_FILE": str(clouds), "STATE_DIRECTORY": name}
        done = run([*MOACS, "plan", "--os-cloud", CLOUD_NAME, "-f", "json"], env=env)
    plan = json.loads(done.output)
    measured = plan["servers"] - plan["unmeasured_cpu"]
    yield (
        "A first `moacs plan` on 5,000 servers, by default",
        f"{done.seconds:.0f} s; {measured} measured, {len(plan['released'])} hosts released",
    )


def measured_in_two_hours(servers: int, per_second: float = 20) -> tuple[int, float]:
    """The servers that are measured then, and the calls a second, on the daemon's timetable."""
    cloud = FakeCloud(sample_cloud(servers // 25, servers, 50), clock := SimulatedClock())
    calls, began, snapshot = [], clock.now(), cloud.snapshot()
    context = dataclasses.replace(usage_context(Config(), cloud, clock), state_directory=None)
    source = Diagnostics(context, per_second, progress=lambda *_: calls.append(1))
    for turn in range(24):
        clock.sleep(max(0, began + 300 * turn - clock.now()))
        source.sample(snapshot)
    rate = len(calls) / (clock.now() - began)
    return len(source.measure(snapshot).servers), rate


def diagnostics() -> Rows:
    measured, rate = measured_in_two_hours(25_000)
    yield (
        "Diagnostics on 25,000 servers, after two simulated hours",
        f"{measured:,} measured, at {rate:.1f} calls a second",
    )
