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

from adapters.errors import Refused, Unclear, brief
from adapters.power.bmc_file import BmcFile

_SECONDS = 25
_CHASSIS, _STATUS, _CONTROL = 0, 1, 2
_POWER_UP, _SOFT_SHUTDOWN = 1, 5
_DCMI, _POWER_READING = 0x2C, 2
_ALGORITHM = slice(16, 17)  # of an Open Session Response
_BAD_LOGIN = ("incorrect password", "unauthorized name", "insufficient privilege")


class IpmiPower:
    def __init__(self, bmcs: BmcFile) -> None:
        import pyghmi  # noqa: F401  so that its absence shows at the start

        self._bmcs = bmcs

    def is_on(self, host: str) -> bool | None:
        return bool(self._call(host, _CHASSIS, _STATUS)[0] & 1)

    def turn_on(self, host: str) -> None:
        self._call(host, _CHASSIS, _CONTROL, _POWER_UP)

    def turn_off(self, host: str) -> None:
        self._bmcs.for_power_off(host)
        if self.is_on(host):  # some BMCs press the power button for this, which also starts one
            self._call(host, _CHASSIS, _CONTROL, _SOFT_SHUTDOWN)

    def watts(self, host: str) -> float | None:
        with suppress(Refused, struct.error):
            reading = self._call(host, _DCMI, _POWER_READING, 0xDC, 1, 0, 0)
            return float(struct.unpack("<H", bytes(reading[1:3]))[0]) or None
        return None

    def _call(self, host: str, netfn: int, command: int, *data: int) -> list[int]:
        bmc, name = self._bmcs[host], f"The BMC of {host} ({self._bmcs[host].url})"
        login = {
            "bmc": bmc.hostname,
            "port": bmc.port,
            "userid": bmc.username,
            "password": bmc.password,
        }
        request = json.dumps([login, {"netfn": netfn, "command": command, "data": data}])
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-m", __name__],
                input=request,
                capture_output=True,
                text=True,
                timeout=_SECONDS,
                check=True,
            )
            reply = json.loads(done.stdout)
        except (subprocess.SubprocessError, OSError, ValueError):
            raise Unclear(
                f"{name} did not answer within {_SECONDS} s. Check that it is up, and the user."
            ) from None
        error = brief(str(reply.get("error", "")).replace(bmc.password, "***"))
        if any(words in error.lower() for words in _BAD_LOGIN):
            raise Refused(f"{name} refused the user or password. Check [power] bmc_file.")
        if error:
            kind = Refused if 0 < reply.get("code", 0) < 0xFF else Unclear
            raise kind(f"{name} failed: {error.rstrip('.')}. Check that it is up.")
        return list(reply["data"])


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
