"""The options as a list, for the parser, the sample file and the reference page."""

import textwrap
from dataclasses import dataclass
from functools import cache
from typing import Any

import msgspec
from msgspec import inspect

from moacs_operator.config.options import FREE_FORM, Config


@dataclass(frozen=True)
class Option:
    name: str
    default: object
    help: str
    annotation: Any
    kind: inspect.Type

    @property
    def accepts(self) -> str:
        kind = self.kind
        if isinstance(kind, inspect.IntType | inspect.FloatType):
            noun = "a whole number" if isinstance(kind, inspect.IntType) else "a number"
            return f"{noun} from {kind.ge:g} to {kind.le:.0f}"
        if isinstance(kind, inspect.LiteralType):
            return "one of " + ", ".join(map(str, kind.values))
        return "true or false" if isinstance(kind, inspect.BoolType) else "text"

    @property
    def default_text(self) -> str:
        if isinstance(self.default, tuple):
            return ", ".join(self.default)
        return str(self.default).lower() if isinstance(self.default, bool) else str(self.default)

    @property
    def full_help(self) -> str:
        choices = isinstance(self.kind, inspect.LiteralType)
        return f"{self.help} O{self.accepts[1:]}." if choices else self.help


@dataclass(frozen=True)
class Section:
    type: Any
    options: dict[str, Option]


@cache
def sections() -> dict[str, Section]:
    found = {}
    for section in msgspec.structs.fields(Config):
        if section.name in FREE_FORM:
            continue
        options = {}
        for field in msgspec.structs.fields(section.type):
            info: Any = inspect.type_info(field.type)
            help_text = info.extra_json_schema["description"]
            options[field.name] = Option(
                field.name, field.default, help_text, field.type, info.type
            )
        found[section.name] = Section(section.type, options)
    return found


def sample_file() -> str:
    def comment(text: str) -> str:
        return textwrap.fill(text, 79, initial_indent="# ", subsequent_indent="# ")

    parts = [comment("moacs-operator. Every option is shown at its default. Lists take commas.")]
    for name, section in sections().items():
        parts.append(f"\n[{name}]\n{comment(section.type.__doc__)}")
        parts += [
            f"{comment(option.full_help)}\n#{option.name} = {option.default_text}".rstrip()
            for option in section.options.values()
        ]
    return "\n\n".join(parts) + "\n"


def reference_page() -> str:
    parts = [
        "# Configuration\n\n"
        "<!-- Made from moacs_operator/config/options.py by `make generated`. -->\n\n"
        "Every command works with no file. It reads each `--config-file`, or else "
        "`/etc/moacs/moacs.conf` if that exists. `/etc/moacs/moacs.conf.d/*.conf` always follows "
        "that file, and `--config-dir` adds the `*.conf` files of another folder.\n"
        "Files are read in the order of the flags, and those of a folder in the order of their "
        "names. A later file replaces the whole value of each option that it sets, a list too. "
        "moacs warns if that drops an exclusion.\n\n"
        "`moacs samples DIR` writes a commented sample. Lists take commas. A `#` or `;` at the "
        "start of a line, or after a space, starts a comment.\n"
        "`[usage_options]` and `[power_options]` are passed as they are to other packages' code."
    ]
    for name, section in sections().items():
        rows = [
            f"| `{o.name}` | {o.default_text and f'`{o.default_text}`'} | "
            + o.full_help.replace("|", r"\|")
            + " |"
            for o in section.options.values()
        ]
        table = "\n".join(["| Option | Default | Meaning |", "|---|---|---|", *rows])
        parts.append(f"## [{name}]\n\n{section.type.__doc__}\n\n{table}")
    return "\n\n".join(parts) + "\n"
