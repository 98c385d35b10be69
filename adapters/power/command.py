"""Power through a program of the operator's."""

import os
import re
import shlex
import subprocess

from adapters.errors import Refused, Unclear, brief

_COMMAND_SECONDS = 60
_SECRET_NAME = re.compile(r"(?i)pass|pwd.|secret|token|key")
# Such as `-P x`, `--password x` and `"password": "x"`, in a shell's trace or a usage message.
_SECRET_VALUE = re.compile(
    r"""((?<!\S)-[Ppu]\s*|(?i:--pass\w*[= ]|(?:pass\w*|secret|token)["']?\s*[=:]\s*))"""
    r"""("[^"]*"|'[^']*'|\S+)"""
)


class CommandPower:
    """Runs `COMMAND on|off|status HOST`, with no shell. `status` prints `on` or `off` last."""

    def __init__(self, command: str) -> None:
        self._command = shlex.split(command)

    def is_on(self, host: str) -> bool | None:
        words = self._run("status", host).lower().split() or [""]
        return {"on": True, "off": False}.get(words[-1])

    def turn_on(self, host: str) -> None:
        self._run("on", host)

    def turn_off(self, host: str) -> None:
        self._run("off", host)

    def _run(self, action: str, host: str) -> str:
        what = f"The power command ({action} {host})"
        if host.startswith("-"):
            raise Refused(
                f"{what} would treat the host name as an option, because the name starts with `-`. "
                "Rename the host."
            )
        try:
            done = subprocess.run(
                [*self._command, action, host],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_COMMAND_SECONDS,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise Unclear(
                f"{what} did not finish within {_COMMAND_SECONDS} s. Run it manually to find the "
                "cause."
            ) from None
        except OSError as error:
            cause = brief(error.strerror)
            raise Refused(f"{what} cannot start: {cause}. Check [power] command.") from None
        if done.returncode:
            words = self._without_passwords(done.stderr).rstrip(".")
            said = f": {words}" if words else ""
            raise Unclear(
                f"{what} exited with status {done.returncode}{said}. Run it manually to find the "
                "cause."
            )
        return done.stdout

    def _without_passwords(self, said: str) -> str:
        """The last lines of output. Any argument except an option or a file may be a password."""
        given = [word.partition("=")[2] or word for word in self._command[1:]]
        hidden = [w for w in given if not (w.startswith("-") or os.access(w, os.F_OK))]
        hidden += [value for name, value in os.environ.items() if _SECRET_NAME.search(name)]
        text = "\n".join(said.strip().splitlines()[-3:])
        for word in sorted(filter(None, hidden), key=len, reverse=True):
            text = re.sub(rf"(?<!\w){re.escape(word)}(?!\w)", "***", text)
        return brief(_SECRET_VALUE.sub(r"\1***", text))
