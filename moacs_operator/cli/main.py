"""The commands and their flags. Each imports its work only when it runs."""

import atexit
import gc
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from adapters.errors import InputError, MoacsError
from adapters.text import printable
from moacs_operator.config.layers import Folder

Command = TypeVar("Command", bound=Callable[..., Any])

# Spelled out here, because importing the solver takes a second.
SOLVERS = ("moacs", "moacs-paper", "acs", "feller-aco", "best-fit")
_CONFIG_FLAGS = ("--config-file", "--config-dir")
_COMMON_FLAGS = ("--os-cloud", "--os-region-name", *_CONFIG_FLAGS, "--log-level", "-f", "--format")
FILE = click.Path(path_type=Path, readable=False)


class Number(click.FloatRange):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("nan is not a number.", param, ctx)
        return number


class Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Common flags may come before the command too, as with the `openstack` client."""
        # click keeps the order of one flag's values, but not the order between two flags.
        ctx.meta["flags"] = [word.partition("=")[0] for word in args]
        end = 0
        while end < len(args) and args[end].partition("=")[0] in _COMMON_FLAGS:
            end += 1 if "=" in args[end] else 2
        if 0 < end < len(args):
            args = [args[end], *args[:end], *args[end + 1 :]]
        return super().parse_args(ctx, args if end < len(args) else [])


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  moacs {line}" for line in lines)


def stack(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def output_option(default: str = "table", *others: str) -> Callable[[Command], Command]:
    choices = click.Choice(["table", "json", *others], case_sensitive=False)
    return click.option(
        "-f", "--format", "output", type=choices, default=default, show_default=True
    )


config_option = stack(
    click.option(
        "--config-file",
        "config_files",
        type=FILE,
        metavar="FILE",
        multiple=True,
        help="May be repeated: a later file overrides the options that it sets. "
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
    click.option("--os-cloud", metavar="NAME", help="A cloud in clouds.yaml. [env: OS_CLOUD]"),
    click.option(
        "--os-region-name",
        metavar="NAME",
        expose_value=False,
        callback=lambda _, __, name: name is None or os.environ.update(OS_REGION_NAME=name),
        help="One of its regions. [env: OS_REGION_NAME]",
    ),
)
snapshot_option = click.option(
    "--snapshot", type=FILE, metavar="FILE", help="Use this snapshot instead of a cloud."
)
log_option = click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    help="Overrides [run] log_level, which is info.",
)
common = stack(cloud_option, config_option, log_option, output_option())
solving = stack(
    snapshot_option,
    click.option("--solver", type=click.Choice(SOLVERS), metavar="NAME", help=", ".join(SOLVERS)),
    click.option(
        "--seed", type=click.IntRange(0, 2**63), metavar="N", help="Same seed, same plan."
    ),
    click.option(
        "--time-limit",
        type=Number(0, 10**6),
        metavar="SECONDS",
        help="Then take the best plan so far.",
    ),
)


@click.group(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=examples("demo", "plan --os-cloud prod", "run --os-cloud prod --once --no-dry-run"),
)
@click.version_option(package_name="moacs-operator", message="moacs-operator %(version)s")
def moacs() -> None:
    """Empty OpenStack compute hosts with the fewest live migrations.

    Only `apply`, `drain`, `wake`, `prove-power`, `restore` and `run --no-dry-run` change a cloud.
    Exit status: 0 done, 1 something failed, 2 bad usage or input.
    """


@moacs.command(epilog=examples("demo", "demo --snapshot cloud.json"))
@stack(snapshot_option, config_option, log_option, output_option())
def demo(**flags: Any) -> None:
    """Consolidate a fake cloud, and show before and after."""
    _run("rehearse", "demo", flags)


@moacs.command(epilog=examples("doctor --os-cloud prod", "doctor --nova-conf /etc/nova/nova.conf"))
@common
@click.option(
    "--nova-conf",
    type=FILE,
    metavar="FILE",
    multiple=True,
    help="Also check the scheduler's and a compute host's settings. May be repeated.",
)
def doctor(**flags: Any) -> None:
    """Check credentials, services and settings. Sends no write."""
    _run("look", "doctor", flags)


@moacs.command(
    epilog=examples(
        "plan --os-cloud prod --report plan.html", "plan --snapshot cloud.json -f json > plan.json"
    )
)
@stack(common, solving)
@click.option("--report", type=FILE, metavar="FILE.html", help="Also write a self-contained page.")
@click.option("--all", "every_move", is_flag=True, help="List every move of a large plan.")
def plan(**flags: Any) -> None:
    """Print the proposed migrations. Sends no write."""
    _run("look", "plan", flags)


@moacs.command(epilog=examples("explain cmp012", "explain web-3 --snapshot cloud.json"))
@click.argument("name", metavar="HOST|SERVER")
@stack(common, solving)
def explain(**flags: Any) -> None:
    """Say why a host or server is released, kept or pinned."""
    _run("look", "explain", flags)


@moacs.command(epilog=examples("snapshot > cloud.json", "snapshot --anonymize > bug-report.json"))
@stack(cloud_option, config_option, log_option, output_option("json"), snapshot_option)
@click.option("--anonymize", is_flag=True, help="Replace every name, for a bug report.")
def snapshot(**flags: Any) -> None:
    """Print the cloud as a file that `plan` can replay."""
    _run("look", "snapshot", flags)


@moacs.command(epilog=examples("plan -f json > plan.json", "apply plan.json"))
@click.argument("plan_file", metavar="PLAN", type=FILE)
@common
def apply(**flags: Any) -> None:
    """Carry out a saved plan, unless it has gone stale."""
    _run("act", "apply", flags)


@moacs.command(
    epilog=examples("run --once", "run --once --no-dry-run", "run --config-file moacs.conf")
)
@common
@click.option("--once", is_flag=True, help="Run one cycle and exit.")
@click.option(
    "--dry-run/--no-dry-run", default=None, help="Overrides [run] dry_run, which is true."
)
def run(**flags: Any) -> None:
    """The daemon. A dry run, unless told otherwise."""
    _run("act", "run", flags)


@moacs.command(
    epilog=examples('drain cmp012 --reason "new disks"', "drain rack-3 --dry-run", "drain 'cmp01*'")
)
@click.argument("hosts", metavar="HOST...", nargs=-1, required=True)
@common
@click.option("--reason", default="", help="Goes into the hosts' disabled_reason.")
@click.option("--dry-run", is_flag=True, help="Show the moves, and change nothing.")
@click.option("--partial", is_flag=True, help="Move what can move, though some servers cannot.")
@click.option(
    "--also-move",
    metavar="WORDS",
    multiple=True,
    help="Any of stopped, numa and locked, besides those of [scope] also_move.",
)
def drain(**flags: Any) -> None:
    """Empty and disable hosts for maintenance, now.

    A pattern or an aggregate names many. They stay disabled until `moacs wake`.
    """
    _run("requests", "drain", flags)


@moacs.command(epilog=examples("wake cmp012", "wake rack-3"))
@click.argument("hosts", metavar="HOST...", nargs=-1, required=True)
@common
def wake(**flags: Any) -> None:
    """Power on and enable hosts that moacs disabled or drained."""
    _run("requests", "wake", flags)


@moacs.command(epilog=examples("status", "status --clear cmp012", "status --clear breaker"))
@common
@click.option(
    "--clear",
    metavar="NAME",
    multiple=True,
    help="Lift the holds on a host or server id; or `breaker`, or `all` but the pause. "
    "`daemon` forgets one that died, and `cloud` which cloud the journal belongs to.",
)
def status(**flags: Any) -> None:
    """Show the daemon, its cycles, and what needs attention.

    Exits with 1 if the daemon died or cannot do its job, if the last cycle failed,
    or on a quarantine, a faulty host or an open breaker.
    """
    _run("control", "status", flags)


@moacs.command(epilog=examples('pause --reason "storage upgrade"'))
@common
@click.option("--reason", default="", help="Shown by `moacs status`.")
def pause(**flags: Any) -> None:
    """Start no more migrations. Hosts are still woken."""
    _run("control", "pause", flags)


@moacs.command(epilog=examples("resume"))
@common
def resume(**flags: Any) -> None:
    """End a pause."""
    _run("control", "resume", flags)


@moacs.command(epilog=examples("status", "approve 3f9c01ab"))
@click.argument("plan_id", metavar="[PLAN]", required=False)
@common
def approve(**flags: Any) -> None:
    """Let the next cycle carry out the plan that waits.

    With the id that `moacs status` shows, it refuses if another has taken its place.
    """
    _run("control", "approve", flags)


period = stack(
    click.option(
        "--since", metavar="TIME", help="Such as 2027-01-12, 2027-01-12T09:30 (UTC) or 7d."
    ),
    click.option("--until", metavar="TIME", help="The same. [default: now]"),
)


@moacs.command(epilog=examples("history --server web-3 --since 7d", "history -f csv > history.csv"))
@stack(cloud_option, config_option, log_option, output_option("table", "csv"), period)
@click.option("--server", metavar="NAME", help="Its id or name.")
@click.option("--host", metavar="NAME")
@click.option("--project", metavar="ID")
def history(**flags: Any) -> None:
    """List migrations, disabling, wakes and power changes."""
    _run("records", "history", flags)


@moacs.command(epilog=examples("savings --since 30d --price 0.25 --report savings.html"))
@stack(common, period)
@click.option("--price", type=Number(0, 10**6), metavar="X", help="Of one kWh.")
@click.option("--carbon", type=Number(0, 10), metavar="KG", help="Of CO2 for one kWh.")
@click.option("--report", type=FILE, metavar="FILE.html", help="Also write a page with a plot.")
def savings(**flags: Any) -> None:
    """Show the host-hours, energy and money saved."""
    _run("records", "savings", flags)


@moacs.command("prove-power", epilog=examples("prove-power cmp012"))
@click.argument("hosts", metavar="HOST...", nargs=-1, required=True)
@common
def prove_power(**flags: Any) -> None:
    """Power-cycle an empty host, to prove that its BMC is its own.

    Several are done one at a time, up to the first that fails.
    """
    _run("requests", "prove_power", flags)


@moacs.command(epilog=examples("restore --os-cloud prod"))
@common
def restore(**flags: Any) -> None:
    """Enable every host that moacs disabled; remove its marks."""
    _run("act", "restore", flags)


@moacs.command(
    epilog=examples("simulate", "simulate --trace week.csv --hosts 16 --host-memory-gb 576")
)
@stack(config_option, output_option())
@click.option("--snapshot", type=FILE, metavar="FILE", help="Start from this cloud.")
@click.option(
    "--trace",
    type=FILE,
    metavar="PATH",
    help="CSV of use or arrivals, or a folder of servers. [default: a daily pattern]",
)
@click.option(
    "--hosts", type=click.IntRange(1, 10_000), metavar="N", help="[default: enough for the peak]"
)
@click.option(
    "--host-cores", type=click.IntRange(1, 10**4), default=64, metavar="N", help="[default: 64]"
)
@click.option(
    "--host-memory-gb",
    type=click.IntRange(1, 10**5),
    default=256,
    metavar="N",
    help="[default: 256]",
)
@click.option("--cpu-ratio", type=Number(0.1, 100), default=4.0, metavar="X", help="[default: 4]")
@click.option(
    "--sample-seconds",
    type=Number(1, 86_400),
    default=300.0,
    metavar="S",
    help="Between a usage trace's columns. [default: 300]",
)
@click.option(
    "--boot-seconds",
    type=Number(0, 86_400),
    default=180.0,
    metavar="S",
    help="For a host. [default: 180]",
)
@click.option(
    "--copy-seconds",
    type=Number(0, 1000),
    default=1.0,
    metavar="S",
    help="For each GiB migrated. [default: 1]",
)
@click.option(
    "--from-hour",
    type=Number(0, 10**5),
    default=0.0,
    metavar="H",
    help="Leave earlier hours out of the figures.",
)
@click.option("--to-hour", type=Number(0, 10**5), metavar="H", help="Stop here.")
@click.option(
    "--plugin/--no-plugin", default=True, help="Whether new servers are packed or spread."
)
def simulate(**flags: Any) -> None:
    """Try settings on a trace, in simulated time."""
    _run("rehearse", "simulate", flags)


@moacs.command("fake-cloud", epilog=examples("fake-cloud --snapshot cloud.json"))
@snapshot_option
@click.option(
    "--port",
    type=click.IntRange(0, 65_535),
    default=0,
    metavar="N",
    help="On 127.0.0.1. [default: any]",
)
def fake_cloud(**flags: Any) -> None:
    """Serve a copy of a cloud on loopback, to rehearse on."""
    _run("rehearse", "fake_cloud", flags)


@moacs.command("check-config", epilog=examples("check-config --config-file moacs.conf"))
@config_option
def check_config(**flags: Any) -> None:
    """Check a configuration file. Needs no cloud."""
    _run("files", "check_config", flags)


@moacs.command(epilog=examples("samples ./moacs-samples"))
@click.argument("directory", type=FILE)
def samples(**flags: Any) -> None:
    """Write out the sample configuration and systemd units."""
    _run("files", "samples", flags)


@moacs.command(
    epilog=examples("completion bash > ~/.local/share/bash-completion/completions/moacs")
)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print a script for shell completion."""
    from click.shell_completion import get_completion_class

    script: Any = get_completion_class(shell)
    click.echo(script(moacs, {}, "moacs", "_MOACS_COMPLETE").source())


def _in_order(files: tuple[Path, ...], folders: tuple[Path, ...]) -> list[Path | Folder]:
    """As they came on the command line."""
    of_flag: dict[str, list[Path | Folder]] = dict(
        zip(_CONFIG_FLAGS, ([*files], [*map(Folder, folders)]), strict=True)
    )
    flags = click.get_current_context().meta["flags"]
    return [of_flag[flag].pop(0) for flag in flags if of_flag.get(flag)]


def _run(module: str, function: str, flags: dict[str, Any]) -> None:
    from importlib import import_module

    from moacs_operator.runtime import logs

    logs.configure(flags.pop("log_level", None))
    if "config_files" in flags:
        flags["config_files"] = _in_order(flags["config_files"], flags.pop("config_dirs"))
    try:
        succeeded = getattr(import_module(f"moacs_operator.cli.{module}"), function)(**flags)
        sys.stdout.flush()
    except MoacsError as error:
        for line in getattr(error, "lines", [f"Error: {error}"]):
            logs.write("error", printable(line))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        raise  # click ends quietly
    except OSError as error:
        place = error.filename or "the output"
        logs.write("error", printable(f"Error: cannot use {place}: {error.strerror}."))
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the last flush fails again
        sys.exit(1)
    sys.exit(1 if succeeded is False else 0)


def main() -> None:
    # A cloud is millions of small objects with no cycles, which the default would scan many times.
    gc.set_threshold(100_000, 10, 10)
    atexit.register(gc.freeze)  # and once more at the end
    moacs(prog_name="moacs")
