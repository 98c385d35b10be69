"""Mistakes that no single option shows, and that need no cloud to find."""

import os
import shlex
import shutil
from importlib import metadata

from adapters.errors import InputError, did_you_mean
from moacs_operator.config.options import Config
from moacs_operator.config.times import ever_within

USAGE_SOURCES = "moacs.usage_sources"
_BUILT_IN = ("diagnostics", "prometheus", "none")


def require_usage_source(config: Config) -> None:
    source = config.usage.source
    if source.lower() not in _BUILT_IN:
        names = [*_BUILT_IN, *metadata.entry_points(group=USAGE_SOURCES).names]
        if source not in names:
            cure = did_you_mean(source, names, f"Choose from {', '.join(names)}.")
            raise InputError(f"[usage] source: nothing is called {source!r}. {cure}")


def warnings(config: Config) -> list[str]:
    run, found = config.run, []
    if run.cron and not ever_within(run.cron, run.windows):
        found.append("[run] cron never falls within [run] windows, so no server is ever migrated.")
    if config.power.driver == "command" and not shutil.which(shlex.split(config.power.command)[0]):
        found.append("[power] command names no program that can be run here.")
    for option in ("secret_file", "ca_file", "client_cert_file"):
        path = getattr(config.prometheus, option)
        if path.startswith("/") and not os.access(path, os.R_OK):
            found.append(f"[prometheus] {option} cannot be read here.")
    return found
