"""Switching hosts on and off. Calls return at once; the caller polls `is_on`."""

import shlex
import subprocess
from typing import TYPE_CHECKING, Protocol
from urllib.parse import quote

from adapters.errors import Refused, Unclear, brief

if TYPE_CHECKING:
    from adapters.openstack.api import Api

_COMMAND_SECONDS = 60


class Power(Protocol):
    """Every method may raise CloudError."""

    def is_on(self, host: str) -> bool | None:
        """None while it is changing, or unknown."""

    def turn_on(self, host: str) -> None: ...

    def turn_off(self, host: str) -> None:
        """Ask the operating system to shut down. Never cut the power."""


class IronicPower:
    def __init__(self, api: "Api", node_name: str) -> None:
        self._api, self._node_name = api, node_name

    def is_on(self, host: str) -> bool | None:
        states = self._api.get("baremetal", self._path(host))
        if states["target_power_state"]:
            return None
        return {"power on": True, "power off": False}.get(states["power_state"])

    def turn_on(self, host: str) -> None:
        self._api.write("baremetal", "PUT", self._path(host) + "/power", {"target": "power on"})

    def turn_off(self, host: str) -> None:
        body = {"target": "soft power off"}
        self._api.write("baremetal", "PUT", self._path(host) + "/power", body)

    def _path(self, host: str) -> str:
        node = self._node_name.replace("{host}", host).replace("{short}", host.split(".")[0])
        return f"/nodes/{quote(node, safe='')}/states"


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
        # Arguments and output stay out of errors: either may hold a BMC's password.
        what = f"The power command ({action} {host})"
        if host.startswith("-"):
            raise Refused(f"{what} would take this host's name for an option. Rename it.")
        try:
            done = subprocess.run(
                [*self._command, action, host], stdin=subprocess.DEVNULL, capture_output=True,
                text=True, errors="replace", timeout=_COMMAND_SECONDS, check=False,
            )  # fmt: skip
        except subprocess.TimeoutExpired:
            raise Unclear(f"{what} ran over {_COMMAND_SECONDS} s. Try it by hand.") from None
        except OSError as error:
            cause = brief(error.strerror)
            raise Refused(f"{what} cannot start: {cause}. Check [power] command.") from None
        if done.returncode:
            raise Unclear(f"{what} exited with status {done.returncode}. Try it by hand.")
        return done.stdout
