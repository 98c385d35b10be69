"""Logs go to standard error: readable on a terminal, JSON anywhere else."""

import logging
import os
import sys
import uuid
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import structlog

from adapters.errors import without_secrets
from adapters.text import printable

_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}  # syslog's
_asked: list[str] = []  # the level on the command line, which overrides the configuration's


def configure(level: str | None = None) -> None:
    _asked[:] = [level] if level else []
    readable = sys.stderr.isatty()
    colors = readable and not os.environ.get("NO_COLOR")
    # Lines outside any cycle carry an id of the process's own.
    outside = uuid.uuid4().hex[:8]

    def scrub(_: object, __: str, event: Any) -> Any:
        event.setdefault("cycle", outside)
        for key, value in event.items():
            if isinstance(value, str):
                value = without_secrets(value)  # noqa: PLW2901
                event[key] = printable(value) if readable and key != "exception" else value
        return event

    console = structlog.dev.ConsoleRenderer(
        colors=colors,
        pad_level=False,
        pad_event_to=0,
        sort_keys=False,
        exception_formatter=structlog.dev.plain_traceback,  # the default prints local variables
    )
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("%H:%M:%S" if readable else "iso", utc=not readable),
            structlog.processors.format_exc_info,
            scrub,
            console if readable else structlog.processors.JSONRenderer(),
        ],
        logger_factory=lambda *_: _Stderr(),
    )
    use_level("info")
    # The libraries' own lines repeat moacs's errors, and are in neither of its log formats.
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.simplefilter("ignore")


def use_level(level: str) -> None:
    (level,) = _asked or [level]
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(level))


def silence() -> None:
    """For a simulation, whose weeks of routine log lines would hide its result."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))


def write(level: str, line: str) -> None:
    """One line, with the prefix from which journald takes its priority."""
    try:
        stream = os.fstat(2)
        to_journald = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
        prefix = f"<{_PRIORITIES[level]}>" if to_journald else ""
        sys.stderr.write(prefix + line + "\n")
        sys.stderr.flush()
    except OSError:
        pass  # a full disk or a closed pipe must not stop a drain halfway


class _Stderr:
    def __getattr__(self, level: str) -> Callable[[str], None]:
        return partial(write, level)
