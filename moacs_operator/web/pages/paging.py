"""One page of a long list."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

ROWS = 100
Number = Annotated[int, Meta(ge=1, le=10**6)]


@dataclass(frozen=True)
class Paged:
    rows: Sequence[object]
    number: int
    pages: int
    first: int  # the position of its first row, from 1
    total: int


def paged(rows: Sequence[object], number: int) -> Paged:
    """A page that no longer exists gives the last page."""
    pages = max(math.ceil(len(rows) / ROWS), 1)
    start = (min(number, pages) - 1) * ROWS
    return Paged(rows[start : start + ROWS], min(number, pages), pages, start + 1, len(rows))
