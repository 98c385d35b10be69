"""Prints to the terminal. All text is escaped here, and is never read as markup."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, SpinnerColumn, TextColumn
from rich.progress import Progress as Bar
from rich.table import Table
from rich.text import Text

from adapters.cloud import Progress
from adapters.errors import InputError
from adapters.files import to_json
from adapters.text import printable
from moacs_operator.runtime import logs

_GAP = 2
_NARROWEST_TEXT = 20


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)


def show(output: str, result: object, view: Callable[[], None]) -> None:
    if output == "json":
        print(to_json(result))
    else:
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
        view()


def say(text: str = "", style: str = "", indent: int = 0) -> None:
    console = _console()
    for line in Text(printable(text), style).wrap(console, console.width - indent):
        line.rstrip()
        console.print(Text(" " * indent) + line)


def fits(line: str) -> bool:
    return cell_len(line) <= _console().width


def require_page(report: Path | None) -> None:
    if report and (report.is_dir() or not report.parent.is_dir()):
        raise InputError(
            f"{report}: cannot write the report there. Name a file in a directory that exists."
        )
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{report}: the report is a web page. End its name with .html.")


def complain(lines: Iterable[str]) -> None:
    for line in lines:
        logs.write("error", printable(line))


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A heading that starts with > is aligned right. Cells wrap between words only."""
    names, cells = [h.lstrip(">") for h in headings], [list(map(printable, row)) for row in rows]
    if not cells:
        return
    say()
    say(title, "bold")
    widths = _widths([names, *cells], _console().width - _GAP * (len(names) - 1))
    if not widths:
        _records(names, cells)
        return
    grid = Table(
        box=None, pad_edge=False, header_style="dim", collapse_padding=True, padding=(0, _GAP, 0, 0)
    )
    for heading, name, width in zip(headings, names, widths, strict=True):
        grid.add_column(
            name, justify="left" if heading == name else "right", width=width, overflow="fold"
        )
    for row in cells:
        grid.add_row(*map(Text, row))
    _console().print(grid)


def _widths(rows: list[list[str]], room: int) -> list[int] | None:
    """Shrink the widest columns first. Returns None if a word, other than a path, does not fit."""
    columns = list(zip(*rows, strict=True))
    widths = [max(map(cell_len, column)) for column in columns]
    least = [
        max(
            min(width, _NARROWEST_TEXT),
            *(cell_len(w) for c in column for w in c.split() if "/" not in w),
            0,
        )
        for width, column in zip(widths, columns, strict=True)
    ]
    if sum(least) > room:
        return None
    while sum(widths) > room:
        widths[max(range(len(widths)), key=lambda i: (widths[i] > least[i], widths[i]))] -= 1
    return widths


def _records(names: list[str], rows: list[list[str]]) -> None:
    """Print each row on its own lines. This is for long names, such as host names with a domain."""
    width = _console().width
    for row in rows:
        lines = [""]
        for name, cell in zip(names, row, strict=True):
            part = f"{name}: {cell}" if name else cell
            if cell and lines[-1] and cell_len(lines[-1] + part) + 2 * _GAP > width:
                lines.append(part)
            elif cell:
                lines[-1] += " " * _GAP + part if lines[-1] else part
        say(lines[0])
        for line in lines[1:]:
            say(line, indent=_GAP)


@contextmanager
def progress(first: str) -> Iterator[Progress]:
    """A progress bar that appears only on a terminal, and is removed at the end."""
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}"),
        BarColumn(),
        TextColumn("{task.fields[count]}"),
    )
    console = Console(stderr=True)
    with Bar(*columns, console=console, transient=True, disable=not sys.stderr.isatty()) as bar:
        tasks = {first: bar.add_task(first, total=None, count="")}

        def show(what: str, done: int, total: int | None) -> None:
            if done == total and what != first:  # the next step has no known length
                what, done, total = first, 0, None
            if what not in tasks:
                bar.remove_task(tasks.popitem()[1])
                tasks[what] = bar.add_task(what, total=total, count="")
            count = f"{done:,} of {total:,}" if total else f"{done:,}" if done else ""
            bar.update(tasks[what], completed=done, total=total, count=count)

        yield show
