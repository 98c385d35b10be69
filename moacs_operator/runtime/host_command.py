"""The command of `moacs roll --exec`. It runs with no shell, in the operator's environment."""

import shlex
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from adapters.errors import InputError, MoacsError, brief
from moacs_operator.journal.processes import name_of

_STANDARD_ERROR = 2  # the standard output is for the result of moacs
_OF_A_SHELL = {";", "&", "&&", "|", "||", ">", ">>", "<"}


def parse_command(text: str) -> list[str]:
    """No error shows an argument, because it may be a password."""
    try:
        words = shlex.split(text)
    except ValueError:
        raise InputError("--exec has a quote that is not closed. Close the quote.") from None
    if not words:
        raise InputError("--exec is empty. Give the command that patches a host.")
    if _OF_A_SHELL.intersection(words):
        raise InputError("--exec runs no shell, so it cannot chain or redirect. Use a script.")
    if not (program := shutil.which(words[0])):
        name = brief(words[0].partition("=")[0], 80)
        raise InputError(
            f"--exec: {name!r} is not a program that can run. Check its path and mode."
        )
    with suppress(OSError), Path(program).open("rb") as file:
        if not (start := file.read(128)).startswith(b"#!") and b"\0" not in start:
            raise InputError("--exec names a script that does not begin with `#!`. Add that line.")
        if start.startswith(b"#!") and start.partition(b"\n")[0].endswith(b"\r"):
            raise InputError("--exec names a script with Windows line endings. Run dos2unix on it.")
    return words


class HostCommand:
    def __init__(self, words: list[str], host: str) -> None:
        try:
            self._child = subprocess.Popen([*words, host], stdout=_STANDARD_ERROR)
        except OSError as error:
            raise MoacsError(f"it cannot start ({brief(error.strerror)})") from None
        self.process = name_of(self._child.pid)

    def poll(self) -> int | None:
        return self._child.poll()
