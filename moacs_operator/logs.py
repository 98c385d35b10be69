"""Logs go to standard error: readable on a terminal, JSON anywhere else."""

import logging
import os
import sys
import uuid
import warnings
from typing import Any

import structlog

from adapters.errors import without_secrets
from moacs_operator.text import printable


def configure() -> None:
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
        colors=colors, pad_level=False, pad_event_to=0, sort_keys=False,
        exception_formatter=structlog.dev.plain_traceback,  # the default prints local variables
    )  # fmt: skip
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("%H:%M:%S" if readable else "iso", utc=not readable),
            structlog.processors.format_exc_info,
            scrub,
            console if readable else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *_: _Stderr(),
    )
    # The libraries' own lines repeat our errors, in a form that is neither of ours.
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.simplefilter("ignore")


def silence() -> None:
    """For a simulation, whose weeks of routine would bury its result."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))


class _Stderr:
    def _write(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # a full disk or a closed pipe must not stop a drain halfway

    info = warning = error = critical = _write
