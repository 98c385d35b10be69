"""Power through IPMI, with pyghmi.

Each call is a process of its own, which is given the password on its standard input. pyghmi has one
set of sessions for all threads, and no way to end a call that hangs.
"""

import json
import struct
import subprocess
import sys
from contextlib import suppress
from typing import Any

from adapters.errors import CloudError, Refused, Unclear, brief
from adapters.power.bmc_file import Bmc, BmcFile
from adapters.power.logins import LoginRefused, Logins, wrong_password

_SECONDS = 25
_CHASSIS, _STATUS, _CONTROL = 0, 1, 2
_POWER_UP, _SOFT_SHUTDOWN = 1, 5
_DCMI, _POWER_READING = 0x2C, 2
_ALGORITHM = slice(16, 17)  # of an Open Session Response
_NO_PRIVILEGE = 0xD4  # a completion code
# In pyghmi's words, and its spelling.
_BAD_LOGIN = ("incorrect password", "unauthorized name", "invalid username", "integrity c")
_BAD_ROLE = ("invalid role", "unauthorized role", "requesting privelege")
_OPERATOR = "Give the BMC account the privilege Operator or Administrator for IPMI over LAN."


class IpmiPower:
    def __init__(self, bmcs: BmcFile) -> None:
        import pyghmi  # noqa: F401  so that its absence shows at the start

        self._bmcs, self._logins = bmcs, Logins(bmcs)

    def is_on(self, host: str) -> bool | None:
        return self._is_on(host, self._bmcs[host])

    def turn_on(self, host: str) -> None:
        self._switch(host, self._bmcs[host], on=True)

    def turn_off(self, host: str) -> None:
        bmc = self._bmcs.for_power_off(host)
        if self._is_on(host, bmc):  # some BMCs press the power button, which also starts a host
            self._switch(host, bmc, on=False)

    def watts(self, host: str) -> float | None:
        with suppress(_CommandRefused, struct.error):
            reading = self._call(host, self._bmcs[host], _DCMI, _POWER_READING, 0xDC, 1, 0, 0)
            return float(struct.unpack("<H", bytes(reading[1:3]))[0]) or None
        return None

    def _is_on(self, host: str, bmc: Bmc) -> bool:
        return bool(self._call(host, bmc, _CHASSIS, _STATUS)[0] & 1)

    def _switch(self, host: str, bmc: Bmc, *, on: bool) -> None:
        try:
            self._call(host, bmc, _CHASSIS, _CONTROL, _POWER_UP if on else _SOFT_SHUTDOWN)
        except _CommandRefused:
            with suppress(CloudError):  # a BMC may refuse to switch to its current state
                if self._is_on(host, bmc) == on:
                    return
            raise

    def _call(self, host: str, bmc: Bmc, netfn: int, command: int, *data: int) -> list[int]:
        name = f"The BMC of {host} ({bmc.url})"
        with self._logins.attempt(bmc):
            reply = _in_a_process(name, bmc, {"netfn": netfn, "command": command, "data": data})
            if reply.get("error"):
                raise _failure(name, bmc, str(reply["error"]), reply.get("code", 0))
        return list(reply["data"])


class _CommandRefused(Refused):
    """The login worked."""


def _failure(name: str, bmc: Bmc, error: str, code: int) -> CloudError:
    cause = brief(error.replace(bmc.password, "***")).rstrip(".")
    if any(words in error.lower() for words in _BAD_LOGIN):
        return wrong_password(name)
    if any(words in error.lower() for words in _BAD_ROLE):
        return LoginRefused(f"{name} refused the role of the user in [power] bmc_file. {_OPERATOR}")
    if code == _NO_PRIVILEGE:
        return _CommandRefused(f"{name} does not allow this user to send the request. {_OPERATOR}")
    if 0 < code < 0xFF:
        return _CommandRefused(
            f"{name} refused the request: {cause}. If the problem continues, set [power] driver to "
            "`redfish` or `command`."
        )
    return Unclear(f"{name} failed: {cause}. Check that it is up.")


def _in_a_process(name: str, bmc: Bmc, request: dict[str, Any]) -> dict[str, Any]:
    login = {
        "bmc": bmc.hostname,
        "port": bmc.port,
        "userid": bmc.username,
        "password": bmc.password,
    }
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=json.dumps([login, request]),
            capture_output=True,
            text=True,
            timeout=_SECONDS,
            check=True,
        )
        return dict(json.loads(done.stdout))
    except (subprocess.SubprocessError, OSError, ValueError):
        raise Unclear(
            f"{name} did not answer within {_SECONDS} s. Check that it is up, and that the user "
            "name is correct."
        ) from None


def _exchange(login: dict[str, Any], request: dict[str, Any]) -> dict[str, Any]:
    from pyghmi.ipmi.command import Command

    _accept_sha1()
    try:
        bmc = Command(**login, keepalive=False)
        reply = bmc.raw_command(**request)
    except Exception as error:
        return {"error": "no answer" if error.args == (None,) else str(error) or repr(error)}
    with suppress(Exception):  # a BMC has few sessions
        bmc.ipmi_session.logout()
    return {
        "data": list(reply.get("data", ())),
        "error": reply.get("error", ""),
        "code": reply.get("code", 0),
    }


def _accept_sha1() -> None:
    """pyghmi asks for SHA-256, and for SHA-1 if that is refused.

    Some BMCs, such as VirtualBMC, do not refuse it but answer with SHA-1, which pyghmi overlooks.
    """
    from pyghmi.ipmi.private.session import Session

    if handle := getattr(Session, "_got_rmcp_response", None):

        def handle_as_refusal(session: Any, data: bytearray) -> Any:
            if getattr(session, "attemptedhash", 1) != 1 and data[_ALGORITHM] == b"\x01":
                data = bytearray([data[0], 1])
            return handle(session, data)

        Session._got_rmcp_response = handle_as_refusal


if __name__ == "__main__":
    print(json.dumps(_exchange(*json.load(sys.stdin))))
