"""CSV as people export it: any usual separator, a title above the header, either decimal mark."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NoReturn

from adapters.errors import InputError, brief
from adapters.files import MIB, read_text

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-"})
_GROUPED = re.compile(r"[1-9]\d{0,2}([ '\u00a0\u202f]\d{3})+([.,]\d+)?")
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_LINES_BEFORE_HEADER = 20
_LONGEST_LINE = 16 * MIB


@dataclass(frozen=True)
class Row:
    table: "Table"
    line: int
    cells: list[str]

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.table.path}, line {self.line}: {problem}")

    def text(self, column: str) -> str:
        place = self.table.columns.get(column, len(self.cells))
        return self.cells[place].strip() if place < len(self.cells) else ""

    def number(self, column: str, most: float, *, small: bool = False) -> float:
        """NaN if the cell is empty. `small` numbers have no thousands, so 1.234 is a decimal."""
        text = self.text(column)
        if text.isascii() and text.isdigit() and (value := float(text)) <= most:
            return value
        if text.lower() in _MISSING:
            return math.nan
        if not small and _AMBIGUOUS.fullmatch(text):
            self.fail(
                f"{column} is {text}, which can be read in two ways. Save the number without a "
                "thousands separator."
            )
        plain = re.sub(r"[^\d.,]", "", text) if _GROUPED.fullmatch(text) else text
        try:
            value = float(plain.removesuffix("%").replace(",", "."))
        except ValueError:
            value = math.nan
        if not 0 <= value <= most:
            self.fail(
                f"{column} is {brief(text, 40)!r}, but must be a number from 0 to {most:.0f}."
            )
        return value

    def size(self, column: str) -> int:
        value = self.number(column, 10**8)
        if not (value > 0 and value.is_integer()):
            self.fail(f"{column} is {self.text(column)!r}, but must be a whole number above 0.")
        return int(value)


class Table:
    def __init__(self, path: Path, needed: set[str]) -> None:
        self.path, self._text = path, read_text(path)
        for number, line in enumerate(islice(self._lines(), _LINES_BEFORE_HEADER), 1):
            for separator in ",;\t|":
                names = [_name(cell) for cell in line.split(separator)]
                if needed <= set(names):
                    self._header_line, self._separator = number, separator
                    self._read_header(line)
                    return
        raise InputError(
            f"{path}: the first {_LINES_BEFORE_HEADER} lines have no header with the columns "
            f"{' and '.join(sorted(needed))}. See docs/formats.md."
        )

    def limit_rows(self, most: int) -> None:
        if self._text.count("\n") > most + _LINES_BEFORE_HEADER:
            raise InputError(
                f"{self.path}: the file is over the limit of {most:,} rows. Use only part of it."
            )

    def rows(self) -> Iterator[Row]:
        stream = islice(self._lines(), self._header_line, None)
        for line, cells in self._records(stream, self._header_line):
            row = Row(self, line, cells)
            # Skip comments. A #DIV/0! or a server called #1 is not a comment: other cells follow
            # it.
            if not "".join(cells).strip() or re.match(r"\s*#(\s|#|[^\0]*\0*$)", "\0".join(cells)):
                continue
            if "".join(cells[self.width :]).strip():
                row.fail(
                    "this row has more cells than the header. Check the separator and the decimal "
                    "mark."
                )
            # Joined exports repeat the header.
            if cells[0].isdigit() or list(map(_name, cells[:4])) != self._names[:4]:
                yield row

    def _lines(self) -> Iterator[str]:
        for number, found in enumerate(re.finditer(r"[^\n]+\n?|\n", self._text), 1):
            if found.end() - found.start() > _LONGEST_LINE:
                raise InputError(
                    f"{self.path}, line {number}: this line is over the limit of "
                    f"{_LONGEST_LINE // MIB} MiB. Use fewer columns."
                )
            yield found[0]

    def _read_header(self, line: str) -> None:
        _, cells = next(self._records([line], self._header_line - 1))
        self._names = names = list(map(_name, cells))
        self.columns = {name: place for place, name in enumerate(names) if name}
        self.width = max(self.columns.values(), default=0) + 1
        if len(self.columns) < sum(map(bool, names)):
            twice = next(
                name for place, name in enumerate(names) if name and self.columns[name] != place
            )
            raise InputError(f"{self.path}: the column {twice!r} appears twice. Keep only one.")

    def _records(self, stream: Iterable[str], offset: int) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(stream, delimiter=self._separator, skipinitialspace=True)
        try:
            for cells in reader:
                yield offset + reader.line_num, cells
        except csv.Error as error:
            line = offset + reader.line_num
            raise InputError(
                f"{self.path}, line {line}: invalid CSV ({error}). Correct that line."
            ) from None


def _name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().strip('"').strip().lower())
