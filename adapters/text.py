"""Helpers for text: safe names for a terminal, counts and short lists."""

from collections.abc import Sequence
from datetime import UTC, datetime


def printable(text: object) -> str:
    """Show control characters as escapes, so that they cannot move the cursor or forge a line."""
    plain = str(text)
    if plain.isprintable():
        return plain
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in plain)


def storable(text: str) -> str:
    """A path or an argument may hold bytes that are not UTF-8, which no database accepts."""
    return text.encode(errors="replace").decode()


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def utc(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M} UTC"
