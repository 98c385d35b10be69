"""The flags that several commands share."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from moacs_operator.config.solver_names import Objective, SolverName

Function = TypeVar("Function", bound=Callable[..., Any])

CONFIG_FLAGS = ("--config-file", "--config-dir")
COMMON_FLAGS = ("--os-cloud", "--os-region-name", *CONFIG_FLAGS, "--log-level", "-f", "--format")
FILE = click.Path(path_type=Path, readable=False)


class Number(click.FloatRange):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("nan is not a number.", param, ctx)
        return number


class SolverOption(click.Option):
    """The help lists it under a heading of its own."""


def stack(*options: Callable[[Function], Function]) -> Callable[[Function], Function]:
    def apply(function: Function) -> Function:
        for option in reversed(options):
            function = option(function)
        return function

    return apply


def output_option(default: str = "table", *others: str) -> Callable[[Function], Function]:
    return click.option(
        "-f",
        "--format",
        "output",
        type=click.Choice(["table", "json", *others], case_sensitive=False),
        default=default,
        show_default=True,
        help="The format of the output.",
    )


config_option = stack(
    click.option(
        "--config-file",
        "config_files",
        type=FILE,
        metavar="FILE",
        multiple=True,
        help="Read this configuration file. You can repeat the flag, and a later file overrides "
        "the options that it sets. "
        "[default: /etc/moacs/moacs.conf, then /etc/moacs/moacs.conf.d/*.conf]",
    ),
    click.option(
        "--config-dir",
        "config_dirs",
        type=FILE,
        metavar="DIR",
        multiple=True,
        help="Also read the *.conf files of this folder, in the order of their names.",
    ),
)
cloud_option = stack(
    click.option(
        "--os-cloud", metavar="NAME", help="Use this cloud from clouds.yaml. [env: OS_CLOUD]"
    ),
    click.option(
        "--os-region-name",
        metavar="NAME",
        expose_value=False,
        callback=lambda _, __, name: name is None or os.environ.update(OS_REGION_NAME=name),
        help="Use this region of the cloud. [env: OS_REGION_NAME]",
    ),
)
snapshot_option = click.option(
    "--snapshot", type=FILE, metavar="FILE", help="Use this snapshot file instead of a cloud."
)
log_option = click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    help="Override [run] log_level, whose default is info.",
)
common = stack(cloud_option, config_option, log_option, output_option())
price_option = click.option(
    "--price",
    type=Number(0, 10**6),
    metavar="X",
    help="The price of one kWh. [default: [power] price_per_kwh]",
)
port_option = click.option(
    "--port",
    type=click.IntRange(0, 65_535),
    default=0,
    metavar="N",
    help="Listen on this port of 127.0.0.1. [default: any free port]",
)
hosts_argument = click.argument("hosts", metavar="HOST...", nargs=-1, required=True)
targets_option = click.option(
    "--ignore-load-targets",
    is_flag=True,
    help="Fill hosts beyond the targets in [load], as far as Placement allows.",
)
moving_options = stack(
    click.option(
        "--also-move",
        metavar="WORDS",
        multiple=True,
        help="Also migrate these kinds of server: stopped, numa or locked. "
        "They are added to [scope] also_move.",
    ),
    targets_option,
)
period = stack(
    click.option(
        "--since",
        metavar="TIME",
        help="The start of the period, such as 2027-01-12, 2027-01-12T09:30 (UTC), or 7d for "
        "seven days ago.",
    ),
    click.option("--until", metavar="TIME", help="The end of the period. [default: now]"),
)
solver_options = stack(
    click.option(
        "--objective",
        cls=SolverOption,
        type=click.Choice(get_args(Objective), case_sensitive=False),
        help="Minimise the watts, or the number of hosts. [default: power]",
    ),
    click.option(
        "--solver",
        cls=SolverOption,
        type=click.Choice(get_args(SolverName)),
        metavar="NAME",
        help=f"Use this solver: {', '.join(get_args(SolverName))}. [default: moacs]",
    ),
    click.option(
        "--seed",
        cls=SolverOption,
        type=click.IntRange(0, 2**63),
        metavar="N",
        help="The seed of the search. The same seed gives the same plan.",
    ),
    click.option(
        "--time-limit",
        cls=SolverOption,
        type=Number(0, 10**6),
        metavar="SECONDS",
        help="Stop the search after this time, and use the best plan so far.",
    ),
)
