"""The commands that report on the past: history and savings. They need no cloud."""

import csv
import re
import sys
from pathlib import Path

import msgspec

from adapters.text import printable
from moacs_operator.cli.control import despite_mistakes, journal_for
from moacs_operator.cli.display import terminal
from moacs_operator.cli.display.terminal import require_page, say, table
from moacs_operator.config.layers import Sources
from moacs_operator.journal.history import Filter, History, read_history
from moacs_operator.operations import savings as saved
from moacs_operator.operations import times
from moacs_operator.report.summary import sentences

_COLUMNS = (
    "time ended action server name project host source destination kind result detail reason "
    "request_id cycle"
)
_ACTIONS = {"wake": "enable"}  # JSON and CSV keep their public spelling
_MOST_HOSTS = 20


def history(
    *,
    os_cloud: str | None,
    config_files: Sources,
    output: str,
    since: str | None,
    until: str | None,
    **names: str | None,
) -> None:
    journal = journal_for(despite_mistakes(config_files), os_cloud)
    start, end = times.period(since, until, journal.clock.now())
    found = read_history(
        journal,
        Filter(
            since=start,
            until=end,
            server=names["server"],
            host=names["host"],
            project=names["project"],
        ),
    )
    if output == "csv":
        _write_csv(found)
    else:
        terminal.show(output, found, lambda: _show_history(found))


def savings(
    *,
    os_cloud: str | None,
    config_files: Sources,
    output: str,
    since: str | None,
    until: str | None,
    price: float | None,
    carbon: float | None,
    report: Path | None,
) -> None:
    require_page(report)
    config = despite_mistakes(config_files)
    journal = journal_for(config, os_cloud)
    start, end = times.period(since, until, journal.clock.now())
    found = saved.savings(journal, config.power, start, end, price=price, carbon=carbon)
    if report:
        from moacs_operator.report.savings_page import render

        hours = journal.energy.hours(found.since, found.until)
        report.write_text(render(found, hours), encoding="utf-8")
    terminal.show(output, found.document(), lambda: _show_savings(found))


def _write_csv(found: History) -> None:
    rows = [msgspec.structs.asdict(m) | {"action": "migrate"} for m in found.migrations]
    rows += map(msgspec.structs.asdict, found.hosts)
    writer = csv.DictWriter(sys.stdout, _COLUMNS.split(), quoting=csv.QUOTE_ALL)
    writer.writeheader()
    for row in sorted(rows, key=lambda row: row["time"]):
        writer.writerow({key: _as_text(printable(value or "")) for key, value in row.items()})


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a server's name as a formula, also after it splits a cell."""
    return re.sub(r"(^|[;,])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])", r"\1'", cell)


def _show_history(found: History) -> None:
    if not (found.migrations or found.hosts or found.events):
        say("The journal has no matching records.")
    moves = (
        (
            m.time,
            m.name or m.server,
            m.source,
            m.destination,
            m.kind,
            m.result,
            m.reason,
            m.detail,
            m.request_id,
        )
        for m in found.migrations
    )
    table(
        "Migrations",
        ("Time", "Server", "From", "To", "Kind", "Result", "Reason", "Detail", "Request"),
        moves,
    )
    changes = (
        (
            c.time,
            c.host,
            _ACTIONS.get(c.action, c.action),
            c.result,
            c.reason,
            c.detail,
            c.request_id,
        )
        for c in found.hosts
    )
    table("Hosts", ("Time", "Host", "Action", "Result", "Reason", "Detail", "Request"), changes)
    events = ((event.time, event.user, event.text) for event in found.events)
    table("Commands and alarms", ("Time", "User", "Event"), events)


def _show_savings(found: saved.Savings) -> None:
    first, *rest = sentences(found)
    say(first, "bold")
    for line in rest:
        say(line)
    hosts = sorted(found.hosts, key=lambda host: -host.hours_disabled)
    rows = (
        (
            h.host,
            f"{h.hours_disabled:,.1f}",
            f"{h.hours_off:,.1f}",
            f"{h.idle_watts:.0f} {h.watts_are}",
            f"{h.kwh:,.1f}",
        )
        for h in hosts[:_MOST_HOSTS]
    )
    table("Hosts", ("Host", ">Hours disabled", ">Hours powered off", ">Idle watts", ">kWh"), rows)
    if len(hosts) > _MOST_HOSTS:
        say(f"And {len(hosts) - _MOST_HOSTS:,} more. `-f json` lists all hosts.")
