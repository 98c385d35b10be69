"""The commands that run on a fake cloud: demo, fake-cloud and simulate."""

import os
import shlex
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
from msgspec.structs import replace

from adapters.clock import SystemClock
from adapters.errors import InputError
from adapters.fake import CLOUD_NAME
from adapters.fake.cloud import FakeCloud
from adapters.fake.sample import sample_cloud
from adapters.fake.server import FakeServer
from adapters.snapshot import Snapshot, read_snapshot
from moacs_operator.cli.display import terminal, views
from moacs_operator.cli.settings import settings
from moacs_operator.config import options
from moacs_operator.config.file import load_config
from moacs_operator.config.layers import Sources
from moacs_operator.policy.cloud.storage import Storage
from moacs_operator.runtime import logs
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.rehearsal import MARKER, on_a_fake_cloud
from moacs_operator.runtime.signals import stop_on_signals

if TYPE_CHECKING:
    from moacs_operator.simulation.workload import Workload

_BOOT_SECONDS = 5


def demo(*, snapshot: Path | None, config_files: Sources, output: str) -> bool:
    from moacs_operator.operations.cycle import run_cycle
    from moacs_operator.wiring import Site

    config = load_config(*config_files) if config_files else options.Config()
    before = read_snapshot(snapshot) if snapshot else sample_cloud()
    cloud = _copy_of(before, migrate_seconds=0.2)
    logs.use_level("warning")
    os.environ["no_proxy"] = "127.0.0.1"
    with tempfile.TemporaryDirectory() as state, FakeServer(cloud) as server:
        config = replace(
            on_a_fake_cloud(config, state),
            run=options.Run(),
            usage=options.Usage(diagnostics_per_second=500),
            migration=replace(config.migration, poll_seconds=0.1),
        )
        actor = Site(config, None, Control(), api=server.api()).actor(has_lock=lambda: True)
        with terminal.progress("Consolidating a fake cloud"):
            cycle = run_cycle(actor)
        after = actor.reader.snapshot()
    document = msgspec.to_builtins(cycle.plan or {}) | {"outcome": cycle.outcome}

    def view() -> None:
        views.cycle(cycle.plan, cycle.outcome, config)
        views.before_and_after(before, after)

    terminal.show(output, document, view)
    terminal.complain(cycle.outcome.errors)
    return cycle.outcome.status != "failed"


def fake_cloud(*, snapshot: Path | None, port: int) -> None:
    cloud = _copy_of(read_snapshot(snapshot) if snapshot else sample_cloud(), migrate_seconds=1)
    cloud.boot_seconds = _BOOT_SECONDS
    try:
        server = FakeServer(cloud, port, says_fake=True)
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {error.strerror}. Use another port."
        ) from None
    control = Control()
    stop_on_signals(control)
    with tempfile.TemporaryDirectory() as folder, server:
        clouds = Path(folder, "clouds.yaml")
        server.write_clouds_yaml(clouds)
        Path(folder, MARKER).touch()
        names = {"OS_CLIENT_CONFIG_FILE": clouds, "OS_CLOUD": CLOUD_NAME, "STATE_DIRECTORY": folder}
        names |= {"OS_REGION_NAME": ""}  # the shell may have the region of a real cloud
        print("# The fake cloud runs until you press Ctrl-C. Run this in another shell:")
        print("export", *(f"{k}={shlex.quote(str(v))}" for k, v in names.items()), flush=True)
        while not control.stop_reason:
            time.sleep(0.1)


def simulate(
    *,
    os_cloud: str | None,
    config_files: Sources,
    output: str,
    replay_days: float | None,
    trace: Path | None,
    snapshot: Path | None,
    **flags: Any,
) -> None:
    from moacs_operator.simulation.run import compare
    from moacs_operator.simulation.traces import read_trace
    from moacs_operator.simulation.workload import daily_pattern, starting_from
    from moacs_operator.simulation.world import Setup

    config, step = load_config(*config_files), flags.pop("sample_seconds")
    if snapshot and flags["hosts"]:
        raise InputError("A snapshot has its own hosts. Leave out --hosts.")
    if replay_days and (trace or snapshot or flags["hosts"]):
        raise InputError(
            "--replay-days takes its hosts and servers from the cloud. Leave out --trace, "
            "--snapshot and --hosts."
        )
    if os_cloud and not replay_days:
        raise InputError("A simulation reads a cloud only with --replay-days. Add that flag.")
    cloud = read_snapshot(snapshot) if snapshot else None
    if replay_days:
        cloud, workload = _own_past(settings(config_files), os_cloud, replay_days)
    else:
        traced = read_trace(trace, step) if trace else None
        workload = starting_from(cloud, traced) if cloud else traced or daily_pattern()
    logs.silence()
    with terminal.progress("Simulating") as show:
        comparison = compare(
            workload,
            Setup(snapshot=cloud, **flags),
            config,
            lambda share: show("Simulating", int(100 * share), 100),
        )
    terminal.show(output, comparison, lambda: views.simulation(comparison))


def _own_past(
    config: options.Config, os_cloud: str | None, days: float
) -> tuple[Snapshot, "Workload"]:
    from moacs_operator.policy.cloud.view import CloudView
    from moacs_operator.simulation.replay import LOOK_BACK_SECONDS, replay
    from moacs_operator.wiring import Site

    with terminal.progress("Reading the cloud") as show:
        context = Site(config, os_cloud, Control(show), is_awaited=True).context
        cloud, now = CloudView(context.observe(), config), context.clock.now()
        since = now - days * 86_400
        return replay(cloud, context.reader.past(since - LOOK_BACK_SECONDS), since, now)


def _copy_of(snapshot: Snapshot, migrate_seconds: float) -> FakeCloud:
    """Free space follows the servers only on disks that the snapshot shows to be local."""
    cloud = FakeCloud(snapshot, SystemClock(), migrate_seconds)
    stores = Storage(snapshot, options.Nova()).shown
    cloud.disks.pool_of = {host: store.name for host, store in stores.items() if not store.is_known}
    return cloud
