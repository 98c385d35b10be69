"""Checks of the configuration that go beyond a single value, and do not need a cloud."""

import os
import shlex
import shutil
from importlib import metadata

from adapters.errors import InputError, brief, did_you_mean
from moacs_operator.config.options import BUILT_IN_DRIVERS, Config
from moacs_operator.config.times import ever_within

USAGE_SOURCES, POWER_DRIVERS = "moacs.usage_sources", "moacs.power_drivers"
_BUILT_IN_SOURCES = ("diagnostics", "prometheus", "gnocchi", "none")


def require_usage_source(config: Config) -> None:
    _require("[usage] source", config.usage.source, _BUILT_IN_SOURCES, USAGE_SOURCES)


def require_power_driver(config: Config) -> None:
    _require("[power] driver", config.power.driver, BUILT_IN_DRIVERS, POWER_DRIVERS)


def _require(option: str, name: str, built_in: tuple[str, ...], group: str) -> None:
    if name.lower() not in built_in:
        names = [*built_in, *metadata.entry_points(group=group).names]
        if name not in names:
            cure = did_you_mean(name, names, f"Choose from {', '.join(names)}.")
            raise InputError(f"{option}: {brief(name, 60)!r} is not a known name. {cure}")


def warnings(config: Config) -> list[str]:
    run, found = config.run, []
    if run.cron and not ever_within(run.cron, run.windows):
        found.append(
            "No time of [run] cron is inside [run] windows, so moacs never migrates a server."
        )
    if config.load.by_time_of_day and not config.plans_by_time_of_day:
        found.append(
            "[load] by_time_of_day has no effect, because moacs could not spread the servers again "
            "before their peak. It needs a cycle at least every 30 minutes, a [load] "
            "cpu_limit_percent above 0, and no [run] cron, windows or approval."
        )
    if config.power.driver == "command" and not shutil.which(shlex.split(config.power.command)[0]):
        found.append("The program in [power] command cannot be run on this machine.")
    if config.power.ca_file and not os.access(config.power.ca_file, os.R_OK):
        found.append("[power] ca_file cannot be read on this machine.")
    for option in ("secret_file", "ca_file", "client_cert_file"):
        path = getattr(config.prometheus, option)
        if path.startswith("/") and not os.access(path, os.R_OK):
            found.append(f"[prometheus] {option} cannot be read on this machine.")
    api, notify = config.api, config.notify
    is_local = api.listen.startswith(("127.", "localhost:", "[::1]:"))
    if api.listen and not (is_local or api.cert_file or api.url.startswith("https:")):
        found.append(
            "Passwords and tokens reach [api] listen without encryption. Set [api] cert_file, or "
            "use a reverse proxy with TLS and set [api] url."
        )
    if notify.summary_time and not (notify.webhook or notify.urls):
        found.append("[notify] summary_time has no effect without `webhook` or `urls`.")
    return found
