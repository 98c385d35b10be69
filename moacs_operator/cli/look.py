"""The commands that only read: plan, explain, snapshot and doctor."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import structlog
from msgspec.structs import replace

from adapters.clock import SystemClock
from adapters.errors import InputError
from adapters.snapshot import read_snapshot
from moacs_operator.cli.display import terminal, views
from moacs_operator.cli.display.explanation import show_verdict
from moacs_operator.cli.settings import settings
from moacs_operator.config.layers import Sources
from moacs_operator.config.nova_conf import NovaConf
from moacs_operator.config.options import Config
from moacs_operator.operations.planning import make_plan, observe, with_advice
from moacs_operator.policy.advice.explain import Explanation
from moacs_operator.policy.cloud.view import CloudView
from moacs_operator.report.bug_report import without_names
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.signals import stop_on_signals

log = structlog.get_logger()


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A plan keeps nearly all that it allocates until it is printed, so a scan frees nothing."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def plan(**flags: Any) -> None:
    # Each call to a cloud leaves garbage, so this is only for a file.
    with _without_garbage_collection() if flags["snapshot"] else nullcontext():
        _plan(**flags)


def _plan(*, output: str, report: Path | None, every_move: bool, **flags: Any) -> None:
    terminal.require_page(report)
    decision, stop = _decide(**flags)
    with terminal.progress("Trying other settings"):
        decision.plan = with_advice(decision, stop, in_full=bool(report))
    if report:
        from moacs_operator.report.page import render

        report.write_text(render(decision), encoding="utf-8")
        log.info("Wrote the report", file=str(report))
    result, config = decision.plan, decision.cloud.config
    del decision  # so that the text of a large plan reuses its memory
    terminal.show(output, result, lambda: views.plan(result, config, every_move=every_move))


def explain(*, name: str, output: str, **flags: Any) -> None:
    (decision, _), name = _decide(**flags), name.strip()
    verdict = decision.find(name)
    if not flags["snapshot"]:
        verdict = replace(verdict, last_change=_last_change(decision, name))
    terminal.show(output, verdict, lambda: show_verdict(verdict))


def _last_change(decision: Explanation, name: str) -> str | None:
    from moacs_operator.journal.database import JournalError
    from moacs_operator.journal.store import open_journal
    from moacs_operator.operations.last_change import last_change
    from moacs_operator.runtime.connection import require_own_journal

    journal = open_journal(decision.cloud.config, SystemClock())
    try:
        if cloud := decision.cloud.snapshot.cloud:
            require_own_journal(journal, cloud)
        return last_change(journal, decision.subject(name))
    except (JournalError, InputError) as error:
        log.warning("Earlier changes and cooldowns are unknown", error=str(error))
        return None


def snapshot(
    *,
    os_cloud: str | None,
    config_files: Sources,
    snapshot: Path | None,
    output: str,
    anonymize: bool,
) -> None:
    config = settings(config_files)
    cloud = _read(config, os_cloud, snapshot, is_awaited=False).full_snapshot
    cloud = without_names(cloud, config) if anonymize else cloud
    terminal.show(output, cloud, lambda: views.hosts(cloud))


def doctor(
    *, os_cloud: str | None, config_files: Sources, output: str, nova_conf: tuple[Path, ...]
) -> bool:
    from moacs_operator.doctor.checks import examine

    config, of_nova = settings(config_files), list(map(NovaConf, nova_conf))
    with terminal.progress("Checking") as show:
        findings = examine(config, os_cloud, Control(show), of_nova)
    terminal.show(output, findings, lambda: views.findings(findings))
    return all(check.result != "FAIL" for check in findings.checks)


def _read(
    config: Config, os_cloud: str | None, file: Path | None, *, is_awaited: bool
) -> CloudView:
    """A snapshot file must give the same plan on every machine, so the journal is not used."""
    if file:
        return CloudView(read_snapshot(file), config)
    from moacs_operator.wiring import Site

    with terminal.progress("Reading the cloud") as show:
        return observe(Site(config, os_cloud, Control(show), is_awaited=is_awaited).context)


def _decide(
    *,
    os_cloud: str | None,
    config_files: Sources,
    snapshot: Path | None,
    solver: str | None,
    objective: str | None,
    seed: int | None,
    time_limit: float | None,
    price: float | None = None,
) -> tuple[Explanation, Callable[[], bool]]:
    """Also returns the function that says whether a signal has come."""
    config = settings(config_files)
    if price is not None:
        config = replace(config, power=replace(config.power, price_per_kwh=price))
    chosen = {
        "name": solver,
        "objective": objective,
        "seed": seed,
        "time_limit_seconds": time_limit,
    }
    search = replace(config.solver, **{k: v for k, v in chosen.items() if v is not None})
    cloud = _read(replace(config, solver=search), os_cloud, snapshot, is_awaited=True)
    control = Control()
    stop_on_signals(control)

    def stop() -> bool:
        return bool(control.stop_reason)

    with terminal.progress("Solving"):
        return make_plan(cloud, stop), stop
