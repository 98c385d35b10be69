"""Prevents a wrong password from locking a BMC account that other tools, such as fencing, use."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from adapters.errors import Refused
from adapters.power.bmc_file import Bmc, BmcFile
from adapters.power.file_version import Version

# Supermicro locks an account at 3 failures in 30 s, and OpenBMC at 10 failures.
_REST_MINUTES = 5
_TURN_SECONDS = 5  # the longest that a hung system may delay other systems of its BMC
_KNOWN_GOOD_SECONDS = 10


class LoginRefused(Refused):
    pass


def wrong_password(bmc_name: str) -> LoginRefused:
    return LoginRefused(
        f"{bmc_name} refused the user or password. Check [power] bmc_file, and that the account "
        "is not locked."
    )


@dataclass
class _Account:
    queue: threading.Lock = field(default_factory=threading.Lock)
    last_call: threading.Event | None = None  # set at its end
    good_until: float = 0
    rests_until: float = 0
    refusal: str = ""
    refused_version: Version = None


class Logins:
    def __init__(self, bmcs: BmcFile) -> None:
        self._bmcs = bmcs
        self._accounts: dict[tuple[object, ...], _Account] = {}

    @contextmanager
    def attempt(self, bmc: Bmc) -> Iterator[None]:
        """After LoginRefused, logins pause for some minutes, or until the file changes."""
        account = self._accounts.setdefault((bmc.place, bmc.username, bmc.password), _Account())
        version, ended = self._bmcs.version, threading.Event()
        with account.queue:  # the systems of one BMC would otherwise all be refused at once
            if account.last_call and time.monotonic() >= account.good_until:
                account.last_call.wait(_TURN_SECONDS)
            if time.monotonic() < account.rests_until and version == account.refused_version:
                raise LoginRefused(account.refusal)
            account.last_call = ended
        try:
            yield
            account.good_until = time.monotonic() + _KNOWN_GOOD_SECONDS
        except LoginRefused as error:
            account.refusal = (
                f"{error} To avoid a lockout, moacs waits {_REST_MINUTES} minutes before the next "
                "login, unless that file changes."
            )
            account.refused_version, account.good_until = version, 0
            account.rests_until = time.monotonic() + _REST_MINUTES * 60
            raise LoginRefused(account.refusal) from None
        finally:
            ended.set()
