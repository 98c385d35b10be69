"""Printing. All text is escaped here, and none is read as markup."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, SpinnerColumn, TextColumn
from rich.progress import Progress as Bar
from rich.table import Table
from rich.text import Text

from adapters.cloud import Progress
from adapters.files import to_json
from moacs_operator.text import printable


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)


def show(output: str, result: object, view: Callable[[], None]) -> None:
    if output == "json":
        print(to_json(result))
    else:
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
        view()


def say(text: str = "", style: str = "") -> None:
    console = _console()
    for line in Text(printable(text), style).wrap(console, console.width):
        line.rstrip()
        console.print(line)


def complain(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A heading that starts with > is aligned right. Long cells fold; nothing is cut off."""
    grid = Table(
        box=None, pad_edge=False, header_style="dim", collapse_padding=True, padding=(0, 2, 0, 0)
    )
    for heading in headings:
        right = heading.startswith(">")
        grid.add_column(heading.lstrip(">"), justify="right" if right else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    if grid.row_count:
        say()
        say(title, "bold")
        _console().print(grid)


@contextmanager
def progress(first: str) -> Iterator[Progress]:
    """Shows on a terminal only, and is gone afterwards."""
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
            if what not in tasks:
                bar.remove_task(tasks.popitem()[1])
                tasks[what] = bar.add_task(what, total=total, count="")
            count = f"{done:,} of {total:,}" if total else f"{done:,}" if done else ""
            bar.update(tasks[what], completed=done, total=total, count=count)

        yield show
