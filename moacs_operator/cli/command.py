"""What every command shares: its logs, its errors and exit status, and its place in the help."""

import os
import sys
from pathlib import Path
from typing import Any

import click

from adapters.errors import InputError, MoacsError
from adapters.text import printable
from moacs_operator.cli.flags import COMMON_FLAGS, CONFIG_FLAGS, SolverOption
from moacs_operator.config.layers import Folder


class Command(click.Command):
    """Its function returns False if something failed."""

    def __init__(self, *args: Any, task: str, examples: list[str], **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.task, self.epilog = task, examples_text(examples)

    def invoke(self, ctx: click.Context) -> None:
        from moacs_operator.runtime import logs

        flags = ctx.params
        logs.configure(flags.pop("log_level", None))
        if "config_files" in flags:
            flags["config_files"] = _in_order(ctx, flags["config_files"], flags.pop("config_dirs"))
        try:
            succeeded = super().invoke(ctx)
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

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """The solver's flags come last, because few operators need them."""
        for title, of_solver in (("Options", False), ("Solver options", True)):
            params = (p for p in self.get_params(ctx) if isinstance(p, SolverOption) == of_solver)
            if rows := [row for param in params if (row := param.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(rows)


class Commands(click.Group):
    command_class = Command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Common flags may come before the command too, as with the `openstack` client."""
        # click keeps the order of one flag's values, but not the order between two flags.
        ctx.meta["flags"] = [word.partition("=")[0] for word in args]
        end = 0
        while end < len(args) and args[end].partition("=")[0] in COMMON_FLAGS:
            end += 1 if "=" in args[end] else 2
        if 0 < end < len(args):
            args = [args[end], *args[:end], *args[end + 1 :]]
        return super().parse_args(ctx, args if end < len(args) else [])

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """By task, and in the order in which they are declared."""
        tasks: dict[str, list[tuple[str, str]]] = {}
        width = max(map(len, self.commands))
        for name, command in self.commands.items():
            assert isinstance(command, Command)
            summary = (command.help or "").partition("\n")[0]
            tasks.setdefault(command.task, []).append((name.ljust(width), summary))
        for task, rows in tasks.items():
            with formatter.section(task):
                formatter.write_dl(rows)


def examples_text(lines: list[str]) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  moacs {line}" for line in lines)


def _in_order(
    ctx: click.Context, files: tuple[Path, ...], folders: tuple[Path, ...]
) -> list[Path | Folder]:
    """As they came on the command line."""
    of_flag: dict[str, list[Path | Folder]] = dict(
        zip(CONFIG_FLAGS, ([*files], [*map(Folder, folders)]), strict=True)
    )
    return [of_flag[flag].pop(0) for flag in ctx.meta["flags"] if of_flag.get(flag)]
