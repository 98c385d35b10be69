"""The one place that reads what users save: any common encoding, gzip, and limits."""

import codecs
import gzip
import io
import json
import re
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any, NoReturn, TypeVar, cast

import msgspec

from adapters.errors import InputError, brief, nearest

Document = TypeVar("Document", bound=msgspec.Struct)

MIB = 2**20
LARGEST_FILE = 512 * MIB
DEEPEST_NESTING = 32
MOST_VALUES = 10_000_000  # parsed, each takes up to 100 bytes, however few it has in the file
UNDECODABLE = re.compile("[\udc80-\udcff]")

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int = LARGEST_FILE, *, is_json: bool = False) -> str:
    """The file's text with plain newlines; `-` is standard input.

    Bytes that are not UTF-8 come back as `UNDECODABLE`, for the caller to refuse
    where they matter: in a comment they do not.
    """
    raw = _read_bytes(path, limit, is_json=is_json)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def require_decoded(path: Path, text: str, first_line: int = 1) -> None:
    if not text.isascii() and (found := UNDECODABLE.search(text)):
        line = first_line + text.count("\n", 0, found.start())
        raise InputError(f"{path}, line {line}: this line is not UTF-8. Save the file as UTF-8.")


@contextmanager
def within_memory(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{path}: reading this file needs more memory than this process may use. Raise the "
            "memory limit, or use a smaller file."
        ) from None


def _read_bytes(path: Path, limit: int, *, is_json: bool) -> bytearray:
    try:
        if str(path) != "-" and path.stat().st_size > limit:
            _too_large(path, limit)
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as file:
            packed = cast(io.BufferedReader, file).peek(2)[:2] == b"\x1f\x8b"
            return _within_limits(
                path, gzip.GzipFile(fileobj=file) if packed else file, limit, is_json=is_json
            )
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"{path}: the gzip data is damaged ({error}). Copy the file again."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None


def _within_limits(
    path: Path, file: IO[bytes] | gzip.GzipFile, limit: int, *, is_json: bool
) -> bytearray:
    """Read in parts, so that a small gzip file is refused before it fills the memory."""
    raw, values = bytearray(), 0
    while part := file.read(MIB):
        raw += part
        values += sum(map(part.count, b",[{")) if is_json else 0
        if len(raw) > limit:
            _too_large(path, limit)
        if values > MOST_VALUES:
            raise InputError(
                f"{path}: the file is over the limit of {MOST_VALUES:,} values. Use only part of "
                "it."
            )
    return raw


def _too_large(path: Path, limit: int) -> NoReturn:
    raise InputError(
        f"{path}: the uncompressed file is over the limit of {limit // MIB} MiB. Use a smaller "
        "file."
    )


def read_json(
    path: Path, kind: type[Document], version: int, tidy: Callable[[Any], None] = lambda _: None
) -> tuple[Document, list[str]]:
    """Read a versioned JSON document. Returns a checked, frozen value, and the ignored fields.

    `tidy` may change the parsed data before it is checked.
    """
    with within_memory(path):
        return _parse(path, read_text(path, is_json=True).rstrip(), kind, version, tidy)


def _parse(
    path: Path, text: str, kind: type[Document], version: int, tidy: Callable[[Any], None]
) -> tuple[Document, list[str]]:
    noun = kind.__name__.lower()
    require_decoded(path, text)
    if not text:
        raise InputError(f"{path}: the file is empty, but a {noun} is needed. Save it again.")
    if text.lstrip()[0] not in "{[":
        raise InputError(f"{path}, line 1: this is not JSON. Save a {noun} with `-f json`.")
    if _too_deep(text):
        raise InputError(
            f"{path}: the JSON is nested more than {DEEPEST_NESTING} levels deep, so it is not a "
            f"{noun}."
        )
    try:
        data = _decode(text)
        known = [spelling for n in range(1, version + 1) for spelling in (n, str(n))]
        if isinstance(data, dict) and data.get("version", version) not in known:
            raise InputError(
                f"{path}: the file has format version {brief(data['version'], 20)}, but this "
                f"release reads only versions up to {version}. Upgrade moacs-operator."
            )
        for field in msgspec.structs.fields(kind):
            if field.required and isinstance(data, dict) and field.name not in data:
                raise ValueError(f"the field {field.name!r} is missing")
        ignored = list(_unknown_fields(path, data, msgspec.inspect.type_info(kind)))
        tidy(data)
        return msgspec.convert(data, kind, strict=False), ignored
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(
            f"{path}, {place}: invalid JSON ({error.msg}). Correct the file at that position."
        ) from None
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        cause = re.sub("`str` matching regex '.*'", "letters, digits and _ only", brief(error))
        raise InputError(f"{path}: not a valid {noun}: {cause}. See docs/formats.md.") from None


def to_json(value: object) -> str:
    """ASCII, so that no control character reaches a terminal. Only the slow `json` escapes it."""
    with suppress(TypeError, UnicodeEncodeError):
        if (encoded := msgspec.json.encode(value)).isascii() and b"\x7f" not in encoded:
            return msgspec.json.format(encoded, indent=1).decode()
    return msgspec.json.format(json.dumps(msgspec.to_builtins(value)), indent=1)


def _decode(text: str) -> Any:
    """msgspec is much faster than `json`, but it names no line, and accepts a field twice."""
    with suppress(msgspec.DecodeError):
        data = msgspec.json.decode(text)
        # Each field has a colon. So no field was dropped if no colon was, and none was escaped.
        if "\\u003" not in text and msgspec.json.encode(data).count(b":") == text.count(":"):
            return data
    data = json.loads(text, object_pairs_hook=_unique, parse_constant=_not_a_number)
    if re.search(r"\\u[dD][89a-fA-F]", text):
        json.dumps(data, ensure_ascii=False).encode()
    return data


def _too_deep(text: str) -> bool:
    structure = re.sub(r"\\.", "", text).encode().translate(None, _NOT_STRUCTURE)
    brackets = re.sub('"[^"]*"?', "", structure.replace(b'""', b"").decode())
    brackets = brackets.replace("{", "[").replace("}", "]")
    for _ in range(DEEPEST_NESTING):
        if "[" * (DEEPEST_NESTING + 1) in brackets:
            return True
        brackets = brackets.replace("[]", "")
    return "[]" in brackets


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        ((twice, _),) = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"the field {twice!r} appears twice in one object")
    return fields


def _not_a_number(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a number")


def _unknown_fields(path: Path, data: object, info: msgspec.inspect.Type) -> Iterator[str]:
    """Other tools may add fields, but `moveable: false` must not be quietly ignored."""
    if isinstance(info, msgspec.inspect.VarTupleType) and isinstance(data, list):
        merged = dict.fromkeys(chain.from_iterable(item for item in data if isinstance(item, dict)))
        yield from _unknown_fields(path, merged, info.item_type)
    elif isinstance(info, msgspec.inspect.StructType) and isinstance(data, dict):
        known = {field.name: field.type for field in info.fields}
        for name in list(data)[:1000]:
            if name in known:
                yield from _unknown_fields(path, data[name], known[name])
            elif match := nearest(name.strip().lower(), known, 0.85):
                raise InputError(f"{path}: unknown field {name!r}. Did you mean {match!r}?")
            else:
                yield name
