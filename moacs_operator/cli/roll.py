"""`moacs roll`."""

from functools import partial

from adapters.errors import InputError
from adapters.text import count, some
from moacs_operator.cli.display import terminal, views
from moacs_operator.cli.display.terminal import say, table
from moacs_operator.cli.requests import Submitter
from moacs_operator.cli.settings import settings
from moacs_operator.config.layers import Sources
from moacs_operator.journal.processes import this_process
from moacs_operator.journal.requests import Request, Step
from moacs_operator.operations.requests import roll as rolling
from moacs_operator.operations.requests.orders import kinds_to_move
from moacs_operator.operations.requests.roll_preview import RollReport, preview_roll
from moacs_operator.policy.cloud.names import named_hosts
from moacs_operator.policy.maintenance.duration import SECONDS_EACH, SECONDS_PER_GIB
from moacs_operator.policy.maintenance.waves import SKIP_BLOCKED
from moacs_operator.runtime.control import Control
from moacs_operator.runtime.host_command import HostCommand, parse_command
from moacs_operator.runtime.user import current_user
from moacs_operator.wiring import Site


def roll(
    *,
    hosts: tuple[str, ...],
    os_cloud: str | None,
    config_files: Sources,
    output: str,
    command: str | None,
    at_once: int,
    dry_run: bool,
    restart: bool,
    skips_blocked: bool,
    also_move: tuple[str, ...],
    ignore_load_targets: bool,
) -> bool:
    if command is None and not dry_run:
        raise InputError("Give the command for each host with `--exec`, or add `--dry-run`.")
    words = [] if command is None else parse_command(command)
    kinds, site = (
        kinds_to_move(also_move),
        Site(settings(config_files), os_cloud, Control(), is_awaited=dry_run),
    )
    context, quiet = site.context, site.control.display
    with terminal.progress("Planning") as site.control.display:
        snapshot = context.read()
        request = Request(
            action="roll",
            hosts=named_hosts(snapshot, hosts),
            partial=skips_blocked,
            also_move=kinds,
            ignores_load_targets=ignore_load_targets,
            user=current_user(),
        )
        if dry_run:
            site.check_journal()
            report = preview_roll(context, snapshot, request, at_once=at_once, restart=restart)
    if not dry_run:
        site.control.display = quiet  # a progress bar would garble the output of the command
        tools = rolling.Tools(partial(HostCommand, words), Submitter(site).submit, this_process())
        report = rolling.roll(context, request, tools, at_once=at_once, restart=restart)
    terminal.show(output, report, partial(_show_preview if dry_run else _show_result, report))
    terminal.complain(report.outcome.errors)
    return not report.outcome.errors


def _show_preview(report: RollReport) -> None:
    hosts = sum(len(wave.hosts) for wave in report.waves)
    say(
        f"The roll would take {count(hosts, 'host')} in {count(len(report.waves), 'wave')}, with "
        f"{count(len(report.migrations), 'migration')}.",
        "bold",
    )
    if report.waves:
        say(
            f"That takes about {_minutes(report.seconds or 0)}, plus the time of the command in "
            f"each wave. This assumes {SECONDS_EACH} s for each migration, and {SECONDS_PER_GIB} s "
            "for each GiB of memory."
        )
    rows = []
    for number, wave in enumerate(report.waves, 1):
        first = [
            f"{verb} {some(names, 4)}"
            for verb, names in (("power on", wave.power_on), ("enable", wave.wake))
            if names
        ]
        rows.append(
            (
                number,
                some(wave.hosts, 8),
                wave.migrations,
                _minutes(wave.seconds or 0),
                "; ".join(first),
            )
        )
    table("Waves", (">Wave", "Hosts", ">Migrations", ">Time", "First"), rows)
    if report.migrations:
        say("`-f json` lists every migration.")
    say()
    if report.blocked:
        say(f"Blocked: {', '.join(report.blocked)}. {SKIP_BLOCKED}", "bold")
    say("This was a dry run.")
    views.notes(report.outcome.notes)


def _show_result(report: RollReport) -> None:
    done = sum(step == Step.DONE for step in report.hosts.values())
    outcome, moves = report.outcome, count(len(report.outcome.moved), "migration")
    say(
        f"{outcome.status.capitalize()}: the roll has finished {done:,} of "
        f"{count(len(report.hosts), 'host')}, with {moves}.",
        "bold",
    )
    views.leftovers(outcome)


def _minutes(seconds: float) -> str:
    minutes = max(1, round(seconds / 60))
    return f"{minutes} min" if minutes < 120 else f"{minutes / 60:,.1f} h"
