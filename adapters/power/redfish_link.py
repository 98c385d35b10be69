"""The requests of one call to a Redfish BMC, and their failures in plain words.

Pages are read as JSON. sushy's resources refuse a whole system for one odd field that we do not
use, such as a zero date.
"""

import base64
import logging
import ssl
import sys
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

import requests
from sushy import connector, exceptions

from adapters.errors import CloudError, Refused, Unavailable, Unclear, brief
from adapters.power.bmc_file import Bmc
from adapters.power.certificates import CaFile, Verifying
from adapters.power.logins import wrong_password

logging.getLogger("sushy").setLevel(logging.CRITICAL + 1)  # moacs reports these errors itself

Json = dict[str, Any]

OTHER_DRIVER = "set [power] driver to `ipmi` or `command`"
_ROOT = "/redfish/v1/"
_SECONDS = 20


class Conflict(Refused):
    """A request does not suit the system's state, as the BMC sees it."""

    def __init__(self, message: str, reply: requests.Response) -> None:
        super().__init__(message)
        self.status = reply.status_code
        self.is_settling = "ActionParameterValueConflict" in reply.text


class NoPage(Refused):
    """The BMC answers, but will not give this page."""


class BadPage(Unavailable):
    """The BMC answers, but fails at this page."""


class Link:
    """Uses basic authentication, because a BMC has few sessions and a crash would leak one."""

    def __init__(self, host: str, bmc: Bmc, ca_file: CaFile) -> None:
        self.bmc, self.name = bmc, f"The BMC of {host} ({bmc.url})"
        self.tls = Verifying(ca_file, self.name, _SECONDS)
        self._login = bmc.username.encode(), bmc.password.encode()
        self._root: Json | None = None
        self._reply: requests.Response | None = None
        self._connector = connector.Connector(
            bmc.url,
            response_callback=lambda reply: setattr(self, "_reply", reply),
            default_request_timeout=_SECONDS,
            server_side_retries=1,
            server_side_retries_delay=1,
        )
        session = self._connector._session
        session.trust_env = False  # no proxy, .netrc or other CA of the environment's
        session.mount("https://", self.tls)

    def close(self) -> None:
        self._connector.close()

    def get(self, path: str) -> Json:
        return self._page(self._send("get", path, auth=self._login))

    def post(self, path: str, body: Json) -> None:
        self._send("post", path, auth=self._login, data=body)

    def collection(self, name: str) -> Json:
        """A collection that the service root links to. Empty if there is no such link."""
        if self._root is None:
            try:  # the root needs no login, and a wrong password would count towards a lockout
                self._root = self._page(self._send("get", _ROOT))
            except NoPage:
                self._root = self.get(_ROOT)
        path = path_of(self._root.get(name))
        return self.get(path) if path else {}

    def _page(self, reply: requests.Response) -> Json:
        try:
            page = reply.json()
        except ValueError:
            page = None
        if not isinstance(page, dict):
            raise BadPage(
                f"{self.name} sent a page that is not Redfish. Fix its address, or {OTHER_DRIVER}."
            )
        return page

    def _send(self, method: str, path: str, **content: Any) -> requests.Response:
        self._reply, earlier = None, sys.exception()
        try:
            # A link may name another machine, which must not get the password.
            url = f"{self.bmc.url}/{urlsplit(path).path.lstrip('/')}"
            reply: requests.Response = getattr(self._connector, method)(url, **content)
        except CloudError:
            raise
        except Exception as error:  # sushy lets through whatever an odd reply causes
            is_read = method == "get"
            if self._reply is None or isinstance(error, exceptions.ConnectionError):
                causes = list(_causes(error, earlier))
                raise self._no_answer(causes, Unavailable if is_read else Unclear) from None
            raise self._refusal(self._reply, error, is_read, "auth" in content) from None
        return reply

    def _refusal(
        self, reply: requests.Response, error: Exception, is_read: bool, had_login: bool
    ) -> CloudError:
        status = reply.status_code
        if status == 401 and had_login:
            return wrong_password(self.name)
        detail = self._quoted(getattr(error, "detail", None) or reply.reason)
        said = f"{self.name} answered {status} to {self._quoted(reply.request.path_url)}: {detail}."
        if status == 403:
            return (NoPage if is_read else Refused)(
                f"{said} The BMC account does not have a required privilege. Give the account a "
                "role that may control power, such as Operator."
            )
        said += f" Check the BMC and its address. If the problem continues, {OTHER_DRIVER}."
        if status >= 500:
            return BadPage(said) if is_read else Unclear(said)
        if is_read:
            return NoPage(said)
        return Conflict(said, reply) if status in (400, 409) else Refused(said)

    def _no_answer(self, causes: list[BaseException], kind: type[CloudError]) -> CloudError:
        for cause in causes:
            if isinstance(cause, ssl.SSLCertVerificationError):
                return self.tls.untrusted(cause)
        said = self._quoted(causes[-1])
        if said.startswith("Fingerprints did not match"):
            return Refused(
                f"{self.name} changed its certificate between two connections, so moacs did not "
                "send the password on the second connection. Check that only one machine has this "
                "address."
            )
        if isinstance(causes[-1], ssl.SSLError):
            return kind(
                f"{self.name} failed to set up TLS: {said}. It may support only old ciphers, such "
                "as RSA key exchange, or it may not use TLS on this port. Update its firmware, or "
                f"{OTHER_DRIVER}."
            )
        return kind(
            f"{self.name} failed: {said}. Check that it is up. If it is up, {OTHER_DRIVER}."
        )

    def _quoted(self, words: object) -> str:
        text = str(words).replace(base64.b64encode(b":".join(self._login)).decode(), "***")
        return brief(text.replace(self.bmc.password, "***"), 200).rstrip(".")


def _causes(error: BaseException | None, earlier: BaseException | None) -> Iterator[BaseException]:
    """Each library wraps the error of the next, and only the last says what happened."""
    while error and error is not earlier:
        yield error
        error = error.__cause__ or error.__context__


def field(page: object, *names: str) -> Any:
    """None where the page has another shape than the standard's."""
    for name in names:
        page = page.get(name) if isinstance(page, dict) else None
    return page


def items(page: object, *names: str) -> list[Any]:
    found = field(page, *names)
    return found if isinstance(found, list) else []


def path_of(link: object) -> str:
    path = field(link, "@odata.id")
    return path if isinstance(path, str) else ""


def paths(page: object, *names: str) -> list[str]:
    return list(filter(None, map(path_of, items(page, *names))))
