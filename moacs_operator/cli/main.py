"""The commands and their flags. Each imports its work only when it runs, so --help is quick."""

import atexit
import gc
from typing import Any

import click

from adapters.errors import InputError
from moacs_operator.cli.command import Commands, examples_text
from moacs_operator.cli.flags import (
    FILE,
    Number,
    cloud_option,
    common,
    config_option,
    hosts_argument,
    log_option,
    moving_options,
    output_option,
    period,
    port_option,
    price_option,
    snapshot_option,
    solver_options,
    stack,
    targets_option,
)

_TRY = "Try moacs without a cloud"
_SET_UP = "Set up and check"
_LOOK = "See what moacs would do"
_SAVE = "Save power"
_MAINTAIN = "Maintain hosts"
_CAPACITY = "Plan capacity"
_WATCH = "See what moacs did"
_STOP = "Stop and undo"


@click.group(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=examples_text(
        ["demo", "plan --os-cloud prod", "run --os-cloud prod --once --no-dry-run"]
    ),
)
@click.version_option(package_name="moacs-operator", message="moacs-operator %(version)s")
def moacs() -> None:
    """Save power in an OpenStack cloud: empty compute hosts with few migrations, and power them
    off until they are needed.

    Only `apply`, `drain`, `wake`, `roll`, `make-room`, `prove-power`, `restore` and `run` change a
    cloud. `run` does so only with `--no-dry-run`, or with `dry_run = false` in the configuration.

    The exit status is 0 for success, 1 if something failed, and 2 for bad usage or input.
    """


@moacs.command(task=_TRY, examples=["demo", "demo --web", "demo --snapshot cloud.json"])
@click.option(
    "--web",
    is_flag=True,
    help="Run the daemon and its web page on a fake cloud with busy tenants, until Ctrl-C.",
)
@stack(port_option, snapshot_option, config_option, log_option, output_option())
def demo(*, web: bool, port: int, **flags: Any) -> bool:
    """Consolidate a fake cloud, and show before and after."""
    if web and flags["config_files"]:
        raise InputError("`moacs demo --web` has its own settings. Leave out the configuration.")
    if port and not web:
        raise InputError("--port is for the web page. Add --web.")
    if web:
        from moacs_operator.cli.demo_web import demo_web

        demo_web(snapshot=flags["snapshot"], port=port, output=flags["output"])
        return True
    from moacs_operator.cli import rehearse

    return rehearse.demo(**flags)


@moacs.command(
    task=_TRY,
    examples=[
        "simulate --os-cloud prod --replay-days 21",
        "simulate --trace week.csv --hosts 16 --host-memory-gb 576",
    ],
)
@click.option("--snapshot", type=FILE, metavar="FILE", help="Start from the cloud in this file.")
@click.option(
    "--trace",
    type=FILE,
    metavar="PATH",
    help="Replay this workload: a CSV file of usage or of arrivals, or a folder with one file "
    "for each server. [default: a daily pattern]",
)
@click.option(
    "--replay-days",
    type=Number(0.1, 90),
    metavar="N",
    help="Replay the last N days of your own cloud, from Nova's records. This changes nothing.",
)
@click.option(
    "--hosts",
    type=click.IntRange(1, 10_000),
    metavar="N",
    help="The number of hosts. [default: enough for the peak]",
)
@click.option(
    "--host-cores",
    type=click.IntRange(1, 10**4),
    default=64,
    metavar="N",
    help="The CPU cores of each host. [default: 64]",
)
@click.option(
    "--host-memory-gb",
    type=click.IntRange(1, 10**5),
    default=256,
    metavar="N",
    help="The memory of each host. [default: 256]",
)
@click.option(
    "--cpu-ratio",
    type=Number(0.1, 100),
    default=4.0,
    metavar="X",
    help="The CPU allocation ratio. [default: 4]",
)
@click.option(
    "--sample-seconds",
    type=Number(1, 86_400),
    default=300.0,
    metavar="S",
    help="The time between two columns of a usage trace. [default: 300]",
)
@click.option(
    "--boot-seconds",
    type=Number(0, 86_400),
    default=480.0,
    metavar="S",
    help="The time from a power-on until nova-compute reports. [default: 480]",
)
@click.option(
    "--shutdown-seconds",
    type=Number(0, 86_400),
    default=60.0,
    metavar="S",
    help="The time that a host needs to shut down. [default: 60]",
)
@click.option(
    "--copy-seconds",
    type=Number(0, 1000),
    default=1.0,
    metavar="S",
    help="The time that a migration needs for each GiB. [default: 1]",
)
@click.option(
    "--from-hour",
    type=Number(0, 10**5),
    default=0.0,
    metavar="H",
    help="Leave earlier hours out of the results.",
)
@click.option("--to-hour", type=Number(0, 10**5), metavar="H", help="Stop at this hour.")
@click.option(
    "--plugin/--no-plugin",
    default=True,
    help="Pack new servers as the scheduler plugin does, or spread them. [default: pack]",
)
@common
def simulate(**flags: Any) -> None:
    """Try settings on a workload, in simulated time."""
    from moacs_operator.cli import rehearse

    rehearse.simulate(**flags)


@moacs.command("fake-cloud", task=_TRY, examples=["fake-cloud --snapshot cloud.json"])
@snapshot_option
@port_option
def fake_cloud(**flags: Any) -> None:
    """Serve a fake cloud, to practice the other commands on."""
    from moacs_operator.cli import rehearse

    rehearse.fake_cloud(**flags)


@moacs.command(task=_SET_UP, examples=["samples ./moacs-samples"])
@click.argument("directory", type=FILE)
def samples(**flags: Any) -> None:
    """Write the sample configuration and systemd units."""
    from moacs_operator.cli import files

    files.samples(**flags)


@moacs.command("check-config", task=_SET_UP, examples=["check-config --config-file moacs.conf"])
@config_option
def check_config(**flags: Any) -> None:
    """Check the configuration, without a cloud."""
    from moacs_operator.cli import files

    files.check_config(**flags)


@moacs.command(
    task=_SET_UP, examples=["doctor --os-cloud prod", "doctor --nova-conf /etc/nova/nova.conf"]
)
@click.option(
    "--nova-conf",
    type=FILE,
    metavar="FILE",
    multiple=True,
    help="Also check this nova.conf of a scheduler or a compute host. You can repeat the flag.",
)
@common
def doctor(**flags: Any) -> bool:
    """Check the credentials, the services and the settings.

    This command changes nothing in the cloud.
    """
    from moacs_operator.cli import look

    return look.doctor(**flags)


@moacs.command("prove-power", task=_SET_UP, examples=["prove-power cmp012"])
@hosts_argument
@common
def prove_power(**flags: Any) -> bool:
    """Power an empty host off and on, to verify its BMC.

    This shows that the configured BMC belongs to this host. If you name several hosts, moacs
    verifies one at a time, and stops at the first failure.
    """
    from moacs_operator.cli import requests

    return requests.ask("prove-power", **flags)


@moacs.command(
    task=_SET_UP, examples=["completion bash > ~/.local/share/bash-completion/completions/moacs"]
)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print a script for shell completion."""
    from click.shell_completion import get_completion_class

    script: Any = get_completion_class(shell)
    click.echo(script(moacs, {}, "moacs", "_MOACS_COMPLETE").source())


@moacs.command(
    task=_LOOK,
    examples=[
        "plan --os-cloud prod --report plan.html",
        "plan --snapshot cloud.json -f json > plan.json",
    ],
)
@click.option("--report", type=FILE, metavar="FILE.html", help="Also write the plan as a web page.")
@click.option("--all", "every_move", is_flag=True, help="List every migration of a large plan.")
@stack(price_option, snapshot_option, common, solver_options)
def plan(**flags: Any) -> None:
    """Show which hosts moacs would empty, and how.

    This command changes nothing.
    """
    from moacs_operator.cli import look

    look.plan(**flags)


@moacs.command(task=_LOOK, examples=["explain cmp012", "explain web-3 --snapshot cloud.json"])
@click.argument("name", metavar="HOST|SERVER")
@stack(snapshot_option, common, solver_options)
def explain(**flags: Any) -> None:
    """Say what the plan does with a host or server, and why."""
    from moacs_operator.cli import look

    look.explain(**flags)


@moacs.command(
    task=_LOOK, examples=["snapshot > cloud.json", "snapshot --anonymize > bug-report.json"]
)
@click.option("--anonymize", is_flag=True, help="Replace every name, for a bug report.")
@stack(snapshot_option, cloud_option, config_option, log_option, output_option("json"))
def snapshot(**flags: Any) -> None:
    """Print the cloud as a file for `moacs plan --snapshot`."""
    from moacs_operator.cli import look

    look.snapshot(**flags)


@moacs.command(
    task=_SAVE, examples=["run --once", "run --once --no-dry-run", "run --config-file moacs.conf"]
)
@click.option("--once", is_flag=True, help="Run one cycle, and then exit.")
@click.option(
    "--dry-run/--no-dry-run", default=None, help="Override [run] dry_run, whose default is true."
)
@common
def run(**flags: Any) -> bool:
    """Run the daemon. By default, this is a dry run."""
    from moacs_operator.cli import act

    return act.run(**flags)


@moacs.command(task=_SAVE, examples=["plan -f json > plan.json", "apply plan.json"])
@click.argument("plan_file", metavar="PLAN", type=FILE)
@common
def apply(**flags: Any) -> bool:
    """Carry out a saved plan, if it still fits the cloud."""
    from moacs_operator.cli import act

    return act.apply(**flags)


@moacs.command(task=_SAVE, examples=["status", "approve 3f9c01ab"])
@click.argument("plan_id", metavar="[PLAN]", required=False)
@common
def approve(**flags: Any) -> None:
    """Let the next cycle carry out the plan that is waiting.

    Give the id that `moacs status` shows. Then the command fails if a newer plan has replaced the
    plan that you have read.
    """
    from moacs_operator.cli import control

    control.approve(**flags)


@moacs.command(task=_SAVE, examples=["reject", "reject 3f9c01ab"])
@click.argument("plan_id", metavar="[PLAN]", required=False)
@common
def reject(**flags: Any) -> None:
    """Discard the plan that is waiting.

    You can also reject a plan that is approved, until a cycle begins it. The next cycle makes a
    new plan, which can have the same migrations.
    """
    from moacs_operator.cli import control

    control.reject(**flags)


@moacs.command(
    task=_MAINTAIN,
    examples=[
        'drain cmp012 --reason "new disks"',
        "drain rack-3 --dry-run",
        "drain 'cmp01*' --to rack-4",
        "drain cmp007 --urgent",
    ],
)
@hosts_argument
@click.option("--reason", default="", help="Put this text into the disabled reason of the hosts.")
@click.option("--dry-run", is_flag=True, help="Show the migrations, and change nothing.")
@click.option("--partial", is_flag=True, help="If some servers cannot migrate, migrate the others.")
@click.option(
    "--urgent",
    is_flag=True,
    help="For failing hardware: disable the hosts at once, even during a pause. Override opt-outs "
    "and load targets, migrate what can migrate, and list the rest.",
)
@click.option(
    "--to",
    metavar="HOST",
    multiple=True,
    help="Migrate only to these hosts. You can repeat the flag.",
)
@stack(moving_options, common)
def drain(**flags: Any) -> bool:
    """Empty and disable hosts for maintenance.

    HOST is a host, a host aggregate or a pattern. The hosts stay disabled until you run
    `moacs wake`. If the servers do not fit, moacs first migrates other servers aside.
    """
    from moacs_operator.cli import requests

    return requests.drain(**flags)


@moacs.command(task=_MAINTAIN, examples=["wake cmp012", "wake rack-3"])
@hosts_argument
@common
def wake(**flags: Any) -> bool:
    """Power on and enable hosts that moacs disabled or drained."""
    from moacs_operator.cli import requests

    return requests.ask("wake", **flags)


@moacs.command(
    task=_MAINTAIN,
    examples=["roll rack-3 --dry-run", "roll 'cmp*' --exec ./patch-and-reboot --at-once 2"],
)
@hosts_argument
@click.option(
    "--exec",
    "command",
    metavar="COMMAND",
    help="Run this for each empty host, with the host's name as its last argument. It runs in your "
    "environment, with no shell. It must return only when the host has rebooted.",
)
@click.option(
    "--at-once",
    type=click.IntRange(1, 1000),
    default=1,
    metavar="N",
    help="Take up to N hosts at the same time, if the reserve allows it. [default: 1]",
)
@click.option("--dry-run", is_flag=True, help="Show the waves and blocked hosts. Change nothing.")
@click.option(
    "--partial", "skips_blocked", is_flag=True, help="Leave out the hosts that cannot be emptied."
)
@click.option(
    "--restart", is_flag=True, help="Also take the hosts that an unfinished roll has done."
)
@stack(moving_options, common)
def roll(**flags: Any) -> bool:
    """Patch hosts in turn: empty, run a command, and enable.

    The roll stops at the first failure, and leaves that host disabled. To continue it, run the
    same command again.
    """
    from moacs_operator.cli.roll import roll

    return roll(**flags)


@moacs.command(task=_CAPACITY, examples=["hosts", "hosts --snapshot cloud.json -f json"])
@stack(snapshot_option, common)
def hosts(**flags: Any) -> None:
    """List each host with its state, the reason, and its use."""
    from moacs_operator.cli.capacity import hosts

    hosts(**flags)


@moacs.command(
    task=_CAPACITY, examples=["capacity", "capacity --flavor 8x65536", "capacity --lose rack-3"]
)
@click.option(
    "--flavor",
    metavar="FLAVOR",
    help="Count only this flavor. Give its name, or a size as VCPUSxMEMORY_MB.",
)
@click.option(
    "--lose",
    metavar="HOST...",
    multiple=True,
    help="Say whether all servers would still fit if these hosts or aggregates failed.",
)
@click.argument("more_hosts", metavar="", nargs=-1)
@stack(snapshot_option, common)
def capacity(**flags: Any) -> None:
    """Show what is used and free, and what would still fit."""
    from moacs_operator.cli.capacity import capacity

    capacity(**flags)


@moacs.command(
    "make-room",
    task=_CAPACITY,
    examples=[
        "make-room 64x262144 --dry-run",
        "make-room m1.small --count 300 --at 2027-01-12T09:00+02:00 --for 3h",
    ],
)
@click.argument("flavor")
@click.option(
    "--count",
    "servers",
    type=click.IntRange(1, 100_000),
    default=1,
    metavar="N",
    help="The number of servers that must fit at once. [default: 1]",
)
@click.option("--zone", metavar="NAME", help="Make the room in this availability zone.")
@click.option(
    "--at",
    metavar="TIME",
    help="Have the room ready at this time, such as 2027-01-12T09:30 (UTC), or 3h for in three "
    "hours. The daemon does the work. [default: now]",
)
@click.option(
    "--for",
    "duration",
    metavar="DURATION",
    help="Keep the room for this long, such as 90m or 2d, or until the servers have booted. "
    "[default: 1h]",
)
@click.option("--dry-run", is_flag=True, help="Show the plan, and change nothing.")
@stack(targets_option, common)
def make_room(**flags: Any) -> bool:
    """Enable hosts and migrate servers, so that new servers fit.

    FLAVOR is the name of a flavor, or a size as VCPUSxMEMORY_MB.
    """
    from moacs_operator.cli.make_room import make_room

    return make_room(**flags)


@moacs.command(task=_WATCH, examples=["status", "status --clear cmp012", "status --clear breaker"])
@click.option(
    "--clear",
    metavar="NAME",
    multiple=True,
    help="Clear the holds on this host or server id. `breaker` closes the circuit breaker. `all` "
    "clears every hold, but does not end a pause. `daemon` forgets a daemon that died. `cloud` "
    "forgets which cloud the journal belongs to. The id of a roll or a make-room cancels it.",
)
@common
def status(**flags: Any) -> bool:
    """Show the daemon, its cycles, and what needs attention.

    The exit status is 1 if the daemon died or cannot do its job, if the last cycle failed, or if
    there is an alarm, such as a quarantine, a faulty host or an open circuit breaker.
    """
    from moacs_operator.cli import control

    return control.status(**flags)


@moacs.command(
    task=_WATCH, examples=["history --server web-3 --since 7d", "history -f csv > history.csv"]
)
@click.option("--server", metavar="NAME", help="Show only this server. Give its id or name.")
@click.option("--host", metavar="NAME", help="Show only this host.")
@click.option("--project", metavar="ID", help="Show only the servers of this project.")
@stack(period, cloud_option, config_option, log_option, output_option("table", "csv"))
def history(**flags: Any) -> None:
    """List migrations, host changes, commands and alarms."""
    from moacs_operator.cli import records

    records.history(**flags)


@moacs.command(task=_WATCH, examples=["savings --since 30d --price 0.25 --report savings.html"])
@price_option
@click.option("--carbon", type=Number(0, 10), metavar="KG", help="The CO2 of one kWh, in kg.")
@click.option("--report", type=FILE, metavar="FILE.html", help="Also write a web page with a plot.")
@stack(period, common)
def savings(**flags: Any) -> None:
    """Show the host-hours, energy and money that were saved."""
    from moacs_operator.cli import records

    records.savings(**flags)


@moacs.command(task=_STOP, examples=['pause --reason "storage upgrade"'])
@click.option("--reason", default="", help="A text that `moacs status` shows.")
@common
def pause(**flags: Any) -> None:
    """Stop migrating, disabling and powering off.

    Migrations that are running finish. moacs still powers on and enables hosts when the reserve
    needs them.
    """
    from moacs_operator.cli import control

    control.pause(**flags)


@moacs.command(task=_STOP, examples=["resume"])
@common
def resume(**flags: Any) -> None:
    """End a pause."""
    from moacs_operator.cli import control

    control.resume(**flags)


@moacs.command(task=_STOP, examples=["restore --os-cloud prod"])
@common
def restore(**flags: Any) -> bool:
    """Power on and enable every host that moacs disabled.

    The command also removes the hosts from the host aggregates of moacs. Drained hosts stay
    disabled until you run `moacs wake`.
    """
    from moacs_operator.cli import act

    return act.restore(**flags)


def main() -> None:
    # A cloud is millions of small objects with no cycles, which the default would scan many times.
    gc.set_threshold(100_000, 10, 10)
    atexit.register(gc.freeze)  # and once more at the end
    moacs(prog_name="moacs")
