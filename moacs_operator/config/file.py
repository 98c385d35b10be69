"""Read INI files into a Config. Each mistake is reported with its line number."""

import configparser
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import structlog
from msgspec import inspect

from adapters.errors import InputError, brief, did_you_mean, nearest
from adapters.files import MIB, read_text, require_decoded
from adapters.text import some
from moacs_operator.config.catalog import Option, sections
from moacs_operator.config.layers import Folder, files_of
from moacs_operator.config.options import FREE_FORM, Config

log = structlog.get_logger()

Values = dict[str, dict[str, object]]  # by section and option

_COMMENT = re.compile(r"(^|\s)[#;].*")
_QUOTES = ('""', "''", "“”")
_PROTECTING = ("exclude_", "keep_on", "opt_out_metadata")  # prefixes of lists in [scope]


def load_config(*sources: Path | Folder) -> Config:
    values: Values = defaultdict(dict)
    set_in: dict[str, list[str]] = defaultdict(list)
    for path in files_of(sources):
        for name, options in _read(path).items():
            if name == "scope":
                _warn_of_lost_protection(path, values[name], options)
            values[name] |= options
            set_in[name] += [str(path)] if options else []
    parts: dict[str, object] = {name: values.pop(name, {}) for name in FREE_FORM}
    for name, options in values.items():
        try:
            parts[name] = sections()[name].type(**options)
        except ValueError as error:
            raise InputError(f"{' and '.join(set_in[name])}, [{name}]: {brief(error)}.") from None
    return Config(**parts)  # type: ignore[arg-type]


def _warn_of_lost_protection(path: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    for option in (name for name in old if name in new and name.startswith(_PROTECTING)):
        if lost := [name for name in old[option] if name not in new[option]]:
            log.warning(
                f"{path} replaces [scope] {option} of an earlier file, so the list no longer has "
                f"{some(lost, 5)}. To keep these names, repeat them in this file."
            )


def _read(path: Path) -> Values:
    values: Values = {}
    section = None
    # By hand, because configparser keeps no line numbers and joins indented lines.
    for number, raw in enumerate(read_text(path, MIB).split("\n"), 1):
        line, place = _COMMENT.sub("", raw).strip(), f"{path}, line {number}"
        require_decoded(path, line, number)
        if heading := re.fullmatch(r"\[(.*)\]", line):
            section = _section(heading[1].strip().lower(), place)
            values.setdefault(section, {})
        elif setting := re.fullmatch(r"([\w.-]+)\s*[=:](.*)", line):
            name, value = _setting(section, setting[1], _unquoted(setting[2].strip()), place)
            if name in values[section or ""]:
                raise InputError(f"{place}: {name} is set twice in [{section}]. Remove one line.")
            values[section or ""][name] = value
        elif line:  # the message omits the line, which may be part of a password
            raise InputError(f"{place}: expected `[section]` or `option = value`, on one line.")
    return values


def salvage_state(*sources: Path | Folder) -> Config:
    """Find the location of the journal, even if the files have mistakes."""
    files, guessed, exact = files_of(sources), dict[str, str](), dict[str, str]()
    for path in files:
        for name, value, is_exact in reversed(list(_mentions(path))):  # the first wins
            (exact if is_exact else guessed)[name] = value
    found = guessed | exact
    try:
        return Config(state=sections()["state"].type(**found))
    except ValueError as error:
        raise InputError(f"{' and '.join(map(str, files))}, [state]: {brief(error)}.") from None


def _mentions(path: Path) -> Iterator[tuple[str, str, bool]]:
    """Yield each [state] option that a line may mean, its value, and whether it is exact."""
    section = ""
    for raw in read_text(path, MIB).split("\n"):
        line = _COMMENT.sub("", raw).strip()
        if heading := re.match(r"\[(.*?)\]\s*(.*)", line):
            section, line = heading[1].strip().lower(), heading[2]
        setting = re.fullmatch(r"([\w.-]+)[\s=:]+(.*)", line)
        if setting and section not in FREE_FORM:
            written = setting[1].lower()
            is_of_state = "stat" in section + written or written.startswith(("dir", "journal"))
            name = (
                "directory"
                if "dir" in written and is_of_state
                else nearest(written, ("directory", "journal_url"), 0.8)
            )
            if name:
                yield name, _unquoted(setting[2]), (section, written) == ("state", name)


def state_directory(config: Config) -> Path:
    if chosen := config.state.directory or os.environ.get("STATE_DIRECTORY", "").split(":")[0]:
        return Path(os.path.expanduser(chosen)).absolute()  # noqa: PTH111
    base = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(base, "moacs").absolute()


def credential(name: str) -> Path:
    """A relative path names a systemd credential. Outside a unit, look in /etc/credstore too."""
    stored = Path("/etc/credstore", name)
    folder = os.environ.get("CREDENTIALS_DIRECTORY", "")
    return (
        stored
        if not folder and not Path(name).exists() and os.access(stored, os.F_OK)
        else Path(folder, name)
    )


def _section(name: str, place: str) -> str:
    if name not in (*sections(), *FREE_FORM, "default"):
        cure = did_you_mean(name, sections(), f"Use one of {', '.join(sections())}.")
        raise InputError(f"{place}: unknown section [{brief(name, 60)}]. {cure}")
    return name if name != "default" else "run"


def _setting(section: str | None, written: str, text: str, place: str) -> tuple[str, object]:
    if section in FREE_FORM:
        return written, text
    name = written.lower().replace("-", "_")
    options = sections()[section].options if section else {}
    if name in options:
        return name, _convert(options[name], text, place)
    homes = {option: home for home, s in sections().items() for option in s.options}
    if name in homes:
        raise InputError(f"{place}: {name} belongs under [{homes[name]}]. Move it there.")
    if match := nearest(name, options, 0.75) or nearest(name, homes, 0.5):
        cure = f"Did you mean {match}" + ("?" if match in options else f", under [{homes[match]}]?")
    else:
        cure = "See docs/reference/configuration.md."
    raise InputError(f"{place}: unknown option {brief(name, 60)}. {cure}")


def _unquoted(text: str) -> str:
    quoted = len(text) > 1 and text[0] + text[-1] in _QUOTES and text[-1] not in text[1:-1]
    return text[1:-1] if quoted else text


def _convert(option: Option, text: str, place: str) -> object:
    if option.default is None and not text:
        return None
    if isinstance(option.kind, inspect.StrType):
        return text
    if isinstance(option.kind, inspect.VarTupleType):
        words = tuple(word for part in text.split(",") if (word := _unquoted(part.strip())))
        if any(";" in word or word.startswith(('["', "['")) for word in words):
            raise InputError(
                f"{place}: write {option.name} as a plain list with commas, such as `a, b`."
            )
        return words
    value: object = text.lower()
    try:
        if isinstance(option.kind, inspect.BoolType):
            value = configparser.ConfigParser.BOOLEAN_STATES[text.lower()]
        elif not isinstance(option.kind, inspect.LiteralType):
            value = float(text.removesuffix("%") if "percent" in option.name else text)
        return msgspec.convert(value, option.annotation, strict=False)
    except (KeyError, ValueError, msgspec.ValidationError):
        raise InputError(
            f"{place}: {option.name} must be {option.accepts}, not {brief(text, 60)!r}."
        ) from None
