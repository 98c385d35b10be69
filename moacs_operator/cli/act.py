"""The commands that can change a cloud: run, apply and restore."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
from msgspec.structs import replace

from adapters.errors import InputError
from moacs_operator.cli.display import terminal, views
from moacs_operator.cli.settings import settings
from moacs_operator.config.layers import Sources
from moacs_operator.config.options import Config
from moacs_operator.daemon.notifier import Notifier
from moacs_operator.daemon.service import Daemon
from moacs_operator.execution.acting.actor import Actor
from moacs_operator.execution.cycle_record import Cycle
from moacs_operator.operations import cycle as cycles
from moacs_operator.operations.restore import restore as restore_hosts
from moacs_operator.operations.single_run import run_once
from moacs_operator.plan import read_plan
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.lock import open_lock
from moacs_operator.runtime.signals import stop_on_signals
from moacs_operator.runtime.user import current_user
from moacs_operator.wiring import Site

_NOTIFICATION_SECONDS = 30


def run(
    *, os_cloud: str | None, config_files: Sources, output: str, once: bool, dry_run: bool | None
) -> bool:
    def read_config() -> Config:
        config = settings(config_files)
        return (
            config if dry_run is None else replace(config, run=replace(config.run, dry_run=dry_run))
        )

    if not once:
        Daemon(read_config, os_cloud).run()
        return True
    config = read_config()
    site = Site(config, os_cloud, Control())
    if config.run.dry_run:
        site.claim_journal()
        with _showing_progress(site):
            cycle = cycles.dry_run(site.context)
    else:
        notifier = Notifier(site.journal, lambda: True)
        notifier.prepare(config)()
        with _acting(site) as actor:
            cycle = run_once(actor)
            notifier.send()  # with a timer, there is no daemon to do it
            notifier.wait(_NOTIFICATION_SECONDS)
    return _show_cycle(output, cycle, config)


def apply(*, plan_file: Path, os_cloud: str | None, config_files: Sources, output: str) -> bool:
    plan, site = read_plan(plan_file), Site(settings(config_files), os_cloud, Control())
    if plan.cloud and not plan.cloud.may_be(cloud := site.api.cloud()):
        raise InputError(
            f"{plan_file} is a plan for the cloud {plan.cloud}, not {cloud}. Select the plan's "
            "cloud with --os-cloud, or make a new plan."
        )
    with _acting(site) as actor:
        cycle = cycles.apply_plan(actor, plan, current_user())
    return _show_cycle(output, cycle, site.config) and cycle.outcome.status != "stopped"


def restore(*, os_cloud: str | None, config_files: Sources, output: str) -> bool:
    config = settings(config_files)
    # Restore enables every host in any case, so it does not wait for their hypervisors to report.
    config = replace(config, reserve=replace(config.reserve, confirm_seconds=0))
    with _acting(Site(config, os_cloud, Control()), only_wakes=True) as actor:
        cycle = restore_hosts(actor, current_user())
    return _show_cycle(output, cycle, config)


def _show_cycle(output: str, cycle: Cycle, config: Config) -> bool:
    """The JSON output is the plan, if the cycle made a plan, with the outcome added."""
    outcome = cycle.outcome
    document = msgspec.to_builtins(cycle.plan or {}) | {"cycle": cycle.id, "outcome": outcome}
    if cycle.plan or outcome.woken or not outcome.errors or output == "json":
        terminal.show(output, document, lambda: views.cycle(cycle.plan, outcome, config))
    terminal.complain(outcome.errors)
    return outcome.status != "failed"


@contextmanager
def _acting(site: Site, *, only_wakes: bool = False) -> Iterator[Actor]:
    site.claim_journal()
    lock = open_lock(site.config)
    with lock.exclusively(), _showing_progress(site):
        stop_on_signals(site.control)
        yield site.actor(lock.is_held, only_wakes=only_wakes)


@contextmanager
def _showing_progress(site: Site) -> Iterator[None]:
    with terminal.progress("Working") as site.control.display:
        yield
