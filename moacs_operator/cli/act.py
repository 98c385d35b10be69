"""The commands that can change a cloud: run, apply and restore."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
from msgspec.structs import replace

from moacs_operator.cli import terminal, views
from moacs_operator.config.file import load_config
from moacs_operator.config.options import Config
from moacs_operator.cycle import Cycle, Eyes, apply_plan, record, run_cycle
from moacs_operator.daemon.service import Daemon
from moacs_operator.execution import recovery
from moacs_operator.execution.keeper import Keeper
from moacs_operator.lock import open_lock
from moacs_operator.plan import read_plan
from moacs_operator.pulse import Pulse
from moacs_operator.signals import stop_on_signals
from moacs_operator.wiring import Site


def run(
    *, os_cloud: str | None, config_file: Path | None, output: str, once: bool, dry_run: bool | None
) -> bool:
    def read_config() -> Config:
        config = load_config(config_file)
        return (
            config if dry_run is None else replace(config, run=replace(config.run, dry_run=dry_run))
        )

    if not once:
        Daemon(read_config, os_cloud).run()
        return True
    config = read_config()
    if config.run.dry_run:
        return show_cycle(output, run_cycle(Site(config, os_cloud, Pulse()).eyes, None))
    with _acting(config, os_cloud) as (eyes, keeper):
        return show_cycle(output, run_cycle(eyes, keeper, then=keeper.check_and_wait))


def apply(*, plan_file: Path, os_cloud: str | None, config_file: Path | None, output: str) -> bool:
    plan = read_plan(plan_file)
    with _acting(load_config(config_file), os_cloud) as (eyes, keeper):
        cycle = apply_plan(eyes, keeper, plan)
    return show_cycle(output, cycle) and cycle.outcome.status != "stopped"


def restore(*, os_cloud: str | None, config_file: Path | None, output: str) -> bool:
    with _acting(load_config(config_file), os_cloud) as (eyes, keeper):
        cycle = record(eyes.journal, "restore", lambda c: recovery.restore(keeper, c.outcome))
    return show_cycle(output, cycle)


def show_cycle(output: str, cycle: Cycle) -> bool:
    """As JSON it is the plan, where there was one, with the outcome added."""
    outcome = cycle.outcome
    document = msgspec.to_builtins(cycle.plan or {}) | {"cycle": cycle.id, "outcome": outcome}
    if cycle.plan or outcome.woken or not outcome.errors or output == "json":
        terminal.show(output, document, lambda: views.cycle(cycle.plan, outcome))
    terminal.complain(outcome.errors)
    return outcome.status != "failed"


@contextmanager
def _acting(config: Config, os_cloud: str | None) -> Iterator[tuple[Eyes, Keeper]]:
    pulse = Pulse()
    site, lock = Site(config, os_cloud, pulse), open_lock(config)
    with lock.exclusively():
        stop_on_signals(pulse)
        yield site.eyes, Keeper(site.hands(lock.is_held))
