"""The options as a list, for the parser, the sample file and the reference page."""

import re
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
        if self.default is None:
            return ""
        if isinstance(self.default, tuple):
            return ", ".join(self.default)
        return str(self.default).lower() if isinstance(self.default, bool) else str(self.default)

    @property
    def full_help(self) -> str:
        choices = isinstance(self.kind, inspect.LiteralType)
        return f"{self.help} The value must be {self.accepts}." if choices else self.help


@dataclass(frozen=True)
class Section:
    type: Any
    options: dict[str, Option]

    @property
    def help(self) -> str:
        return " ".join(self.type.__doc__.split())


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
            kind = info.type.types[0] if field.default is None else info.type
            options[field.name] = Option(field.name, field.default, help_text, field.type, kind)
        found[section.name] = Section(section.type, options)
    return found


def sample_file() -> str:
    def comment(text: str) -> str:
        return textwrap.fill(text, 79, initial_indent="# ", subsequent_indent="# ")

    introduction = (
        "The configuration of moacs-operator. Each option is shown with its default value. "
        "Separate the items of a list with commas."
    )
    parts = [comment(introduction)]
    for name, section in sections().items():
        parts.append(f"\n[{name}]\n{comment(section.help)}")
        parts += [
            f"{comment(option.full_help)}\n#{option.name} = {option.default_text}".rstrip()
            for option in section.options.values()
        ]
    return "\n\n".join(parts) + "\n"


def reference_page() -> str:
    parts = [
        "# Configuration\n\n"
        "<!-- `make generated` writes this page from moacs_operator/config/options.py. -->\n\n"
        "The configuration file is optional: every command works without it. `moacs samples DIR` "
        "writes a sample file with comments.\n\n"
        "## Which files moacs reads\n\n"
        "- moacs reads each file that you give with `--config-file`. Without this flag, it reads "
        "`/etc/moacs/moacs.conf` if that file exists.\n"
        "- After `/etc/moacs/moacs.conf`, moacs always reads `/etc/moacs/moacs.conf.d/*.conf`.\n"
        "- `--config-dir` adds the `*.conf` files of another directory.\n\n"
        "moacs reads the files in the order of the flags. It reads the files of a directory in the "
        "order of their names. If a later file sets an option again, it replaces the whole value, "
        "even if the value is a list. moacs logs a warning if this removes an exclusion.\n\n"
        "## Syntax\n\n"
        "- Separate the items of a list with commas.\n"
        "- A `#` or `;` starts a comment if it is at the start of a line or follows a space.\n"
        "- moacs passes the sections `[usage_options]` and `[power_options]` unchanged to plugins "
        "from other packages."
    ]
    for name, section in sections().items():
        rows = [
            f"| `{o.name}` | {o.default_text and f'`{o.default_text}`'} | "
            + o.full_help.replace("|", r"\|")
            + " |"
            for o in section.options.values()
        ]
        table = "\n".join(["| Option | Default | Meaning |", "|---|---|---|", *rows])
        parts.append(f"## [{name}]\n\n{section.help}\n\n{table}")
    # The page is in docs/reference/.
    return re.sub(r"docs/([\w/-]+\.md)", r"[\g<0>](../\1)", "\n\n".join(parts)) + "\n"
