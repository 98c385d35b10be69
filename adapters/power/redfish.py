"""Power through Redfish."""

import itertools
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from adapters.errors import CloudError, Refused, brief
from adapters.power.bmc_file import Bmc, BmcFile
from adapters.power.certificates import CaFile
from adapters.power.examination import Examinable, Examination
from adapters.power.logins import LoginRefused, Logins
from adapters.power.redfish_link import (
    OTHER_DRIVER,
    BadPage,
    Conflict,
    Link,
    NoPage,
    field,
    items,
    paths,
)
from adapters.power.redfish_watts import watts_of

_ON, _SHUTDOWN = "On", "GracefulShutdown"
_DONE_IN = {_ON: ("On", "PoweringOn"), _SHUTDOWN: ("Off", "PoweringOff")}
# iDRAC 10 refuses On for a while after a power-off. Ironic also goes on for a minute.
_PAUSE_SECONDS = (1, 2, 4, 8, 15, 15, 15)
_RETRIES_OF_OTHER_CONFLICTS = 2


class RedfishPower(Examinable):
    def __init__(self, bmcs: BmcFile, ca_file: str) -> None:
        self._bmcs, self._logins, self._ca_file = bmcs, Logins(bmcs), CaFile(ca_file)

    def is_on(self, host: str) -> bool | None:
        with self._system(host, self._bmcs[host]) as system:
            return system.is_on

    def turn_on(self, host: str) -> None:
        with self._system(host, self._bmcs[host]) as system:
            if not system.is_done(_ON):
                with suppress(BadPage):  # an unreadable list must not prevent a power-on
                    system.require(_ON)
                system.reset(_ON)

    def turn_off(self, host: str) -> None:
        with self._system(host, self._bmcs.for_power_off(host)) as system:
            system.require(_SHUTDOWN, _ON)
            if not system.is_done(_SHUTDOWN):
                system.reset(_SHUTDOWN)

    def examine(self, host: str) -> Examination:
        with self._system(host, self._bmcs[host]) as system:
            system.require(_SHUTDOWN, _ON)
            return Examination(system.is_on, system.link.tls.warning)

    def watts(self, host: str) -> float | None:
        with self._system(host, self._bmcs[host]) as system:
            return watts_of(system.link, system.path, system.page)

    @contextmanager
    def _system(self, host: str, bmc: Bmc) -> Iterator["_System"]:
        with self._logins.attempt(bmc), closing(Link(host, bmc, self._ca_file)) as link:
            yield _System(link)


class _System:
    def __init__(self, link: Link) -> None:
        self.link, self.path = link, link.bmc.system or _only_system(link)
        self.page = link.get(self.path)
        self._action = field(self.page, "Actions", "#ComputerSystem.Reset")

    @property
    def is_on(self) -> bool | None:
        return {"on": True, "off": False}.get(self._state)

    def is_done(self, kind: str) -> bool:
        return self._state in map(str.lower, _DONE_IN[kind])

    def require(self, *kinds: str) -> None:
        offered = self._offered()
        if offered is not None and (missing := [kind for kind in kinds if kind not in offered]):
            raise Refused(
                f"{self.link.name} does not support {' or '.join(missing)}. It offers "
                f"{brief(', '.join(offered), 200) or 'no reset'}. moacs powers a host off only if "
                "it can shut the host down gracefully and power it on again. Add the host to "
                f"[scope] keep_on, or {OTHER_DRIVER}."
            )

    def reset(self, kind: str) -> None:
        for retries in itertools.count():
            try:
                self.link.post(self._action["target"], {"ResetType": kind})
                return
            except Conflict as conflict:
                if self._is_done_by_now(kind):
                    return
                most = len(_PAUSE_SECONDS) if conflict.is_settling else _RETRIES_OF_OTHER_CONFLICTS
                if kind != _ON or conflict.status != 409 or retries >= most:
                    raise
            time.sleep(_PAUSE_SECONDS[retries])

    @property
    def _state(self) -> str:
        return str(self.page.get("PowerState")).lower()

    def _is_done_by_now(self, kind: str) -> bool:
        """A BMC can show an old state, and then refuse to switch to the state it is really in."""
        try:
            self.page = self.link.get(self.path)
        except LoginRefused:
            raise
        except CloudError:
            return False
        return self.is_done(kind)

    def _offered(self) -> list[str] | None:
        """None if the BMC does not say."""
        if not isinstance(field(self._action, "target"), str):
            return []
        kinds = items(self._action, "ResetType@Redfish.AllowableValues")
        if not kinds and isinstance(info := self._action.get("@Redfish.ActionInfo"), str):
            with suppress(NoPage):
                for parameter in items(self.link.get(info), "Parameters"):
                    if field(parameter, "Name") == "ResetType":
                        kinds = items(parameter, "AllowableValues")
        return list(map(str, kinds)) or None


def _only_system(link: Link) -> str:
    systems = link.collection("Systems")
    members = paths(systems, "Members")
    if len(members) != 1 or systems.get("Members@odata.nextLink"):
        raise Refused(
            f"{link.name} does not have exactly one system. Give the URL of this host's system in "
            "[power] bmc_file."
        )
    return members[0]
