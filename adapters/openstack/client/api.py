"""Calls to OpenStack: microversions, timeouts, retries and plain errors.

These are raw calls on openstacksdk's proxies. Its resource objects cost 40 times as much to build,
and several of its helpers trust a stale object and send nothing.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self, cast
from urllib.parse import quote

import keystoneauth1.exceptions as auth_errors
import openstack.exceptions as sdk_errors
import requests
import structlog
import tenacity
from keystoneauth1.adapter import Adapter
from msgspec.structs import replace
from openstack.connection import Connection

from adapters.errors import CloudError, Forbidden, Refused, Unavailable, Unclear, brief
from adapters.identity import CloudId
from adapters.openstack.client.credentials import cloud_of, reconnect
from adapters.openstack.client.faults import message_of
from adapters.openstack.client.pacing import follow_clock
from adapters.openstack.client.rate_limit import TOO_MANY_REQUESTS, RateLimit, RateLimited
from adapters.openstack.client.session import NAMES, ReadOnlySession, Session

log = structlog.get_logger()

Json = dict[str, Any]
Version = tuple[int, int]

OLDEST_RELEASE = "Stein"
OLDEST: dict[str, Version] = {"compute": (2, 72), "placement": (1, 31)}
FAKE = "moacs-fake"  # the name of a service in the catalog of `moacs fake-cloud`
_PAGE = 1000
_LIFE_LEFT = 0.95
FEW = 8  # up to this many things, asking for each is cheaper than listing all


class NotFound(Refused):
    pass


class InternalError(Unavailable):
    """A read got a 500, which may be about this very request."""


class NoEndpoint(CloudError):
    pass


def segment(name: object) -> str:
    """A name from the cloud, as one part of a path."""
    return quote(str(name), safe="")


class ReadApi:
    def __init__(self, connection: Connection, attempts: int = 4) -> None:
        self.connection = connection
        self._attempts = attempts
        self.replies = 0  # a count, which shows that other threads are making progress
        self._newest: dict[str, Version] = {}
        self._retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(Unavailable)
            & tenacity.retry_if_not_exception_type(RateLimited),
            stop=tenacity.stop_after_attempt(attempts),
            wait=tenacity.wait_random_exponential(multiplier=0.5, max=10),
            reraise=True,
        )

    @property
    def rate_limit(self) -> RateLimit:
        return cast("Session", self.connection.session).rate_limit

    def wait_only_while(self, keep_going: Callable[[], bool]) -> None:
        """A wait for the cloud's rate limit ends when moacs is asked to stop."""
        self.rate_limit.keep_going = keep_going

    def read_only(self) -> "ReadApi":
        """The same cloud, through a connection that refuses to send any write."""
        return ReadApi(reconnect(self.connection, ReadOnlySession), self._attempts)

    def roles(self) -> list[str]:
        return list(self._token().role_names)

    def cloud(self) -> CloudId:
        """Includes Nova's actual region if the credentials do not name a region."""
        named, config = cloud_of(self.connection), self.connection.config
        if named.region:
            return named
        catalog = self._token().service_catalog
        found = catalog.get_endpoint_data_list("compute", config.get_interface("compute"))
        return replace(named, region=(found[0].region_name or "") if found else "")

    def is_fake(self) -> bool:
        """Whether this is `moacs fake-cloud`, wherever its credentials were copied to."""
        return any(entry.get("name") == FAKE for entry in self._token().service_catalog.catalog)

    def offers(self, service_type: str) -> bool:
        """Whether the catalog has it, in this region. Sends nothing to the service."""
        config, catalog = self.connection.config, self._token().service_catalog
        region = config.get_region_name(service_type) or None
        found = catalog.get_endpoint_data_list(service_type, region_name=region)
        is_on = config.config.get(f"has_{service_type.replace('-', '_')}", True)
        return bool(found and is_on)

    def token_seconds(self) -> float | None:
        """How long a new token lasts."""
        token = self._token()
        return (token.expires - token.issued).total_seconds() if token.expires else None

    def newest(self, service: str) -> Version:
        """The service's newest microversion. Refuses a release that is too old."""
        if service not in self._newest:
            newest = self._retrying.copy()(self._discover, service)
            if newest < OLDEST[service]:
                raise CloudError(
                    f"{NAMES[service]} supports API version {_dotted(newest)}, but moacs needs "
                    f"{_dotted(OLDEST[service])}. Upgrade to {OLDEST_RELEASE} or later."
                )
            self._newest[service] = newest
        return self._newest[service]

    def get(self, service: str, path: str, *, up_to: Version | None = None, **query: Any) -> Json:
        """Read, with retries. `up_to` asks for a newer microversion where there is one."""
        version = self._version(service, up_to)
        return self._retrying.copy()(self._read, service, path, version, query)

    def search(self, service: str, path: str, body: Json, **query: str) -> Json:
        """A read that the service takes as a POST."""
        try:
            found: Json = self._call(service, "POST", path, None, json=body, params=query).json()
        except ValueError:
            raise Unavailable(f"{NAMES[service]} did not send JSON for {path}.") from None
        return found

    def get_once(self, service: str, path: str, up_to: Version | None = None, **query: Any) -> Json:
        """Repeated only after a rate limit, which keeps a request from reaching the service."""
        version = self._version(service, up_to)
        return self._read(service, path, version, query, waits_for=[TOO_MANY_REQUESTS])

    def pages(
        self, service: str, path: str, key: str, up_to: Version | None, **query: Any
    ) -> Iterator[Json]:
        """Every item of a paged list."""
        while True:
            page = self.get(service, path, up_to=up_to, limit=_PAGE, **query)
            yield from page[key]
            if not page[key] or "next" not in (
                link["rel"] for link in page.get(f"{key}_links", ())
            ):
                return
            query["marker"] = page[key][-1]["id"]

    def _token(self) -> Any:
        with _plain_errors("Keystone"):
            auth: Any = self.connection.session.auth
            return auth.get_access(self.connection.session)

    def _version(self, service: str, up_to: Version | None) -> str | None:
        if service == "baremetal":
            return "1.27"  # soft power off
        if service not in OLDEST:  # these services are asked only for versions older than Stein
            return up_to and _dotted(up_to)
        return _dotted(min(self.newest(service), up_to or OLDEST[service]))

    def _proxy(self, service: str) -> Any:
        with _plain_errors("Keystone"):
            self.connection.session.get_token()
        with _plain_errors(NAMES[service]):
            if service == "metric":  # the SDK has no proxy for it, and would look for a version
                return self._adapter(service)
            return getattr(self.connection, service)

    def _adapter(self, service: str) -> Adapter:
        config = self.connection.config
        return Adapter(
            self.connection.session,
            service_type=service,
            interface=config.get_interface(service),
            region_name=config.get_region_name(service) or None,
            endpoint_override=config.get_endpoint(service),
        )

    def _discover(self, service: str) -> Version:
        proxy = self._proxy(service)
        with _plain_errors(NAMES[service]):
            found = proxy.get_endpoint_data()
        if not found or not found.max_microversion:
            raise Unavailable(
                f"{NAMES[service]} does not report its API version. Check that it is up."
            )
        return found.max_microversion[0], found.max_microversion[1]

    def _read(self, service: str, path: str, version: str | None, query: Json, **how: Any) -> Json:
        try:
            body = self._call(service, "GET", path, version, params=query, **how).json()
        except ValueError:
            body = None
        if not isinstance(body, dict):
            raise Unavailable(f"{NAMES[service]} did not send JSON for {path}. Check its proxy.")
        return body

    def _call(
        self, service: str, method: str, path: str, version: str | None, **content: Any
    ) -> requests.Response:
        name = NAMES[service]
        # The proxy is made once; logging in first keeps Keystone's failures apart.
        follow_clock(proxy := self._proxy(service))
        no_answer = Unavailable if method == "GET" else Unclear
        with _plain_errors(name, no_answer):
            reply: requests.Response = proxy.request(
                path, method, microversion=version, raise_exc=False, connect_retries=0, **content
            )
        self.replies += 1
        status = reply.status_code
        log.debug("Called", service=name, method=method, path=path, status=status)
        if status < 400:
            return reply
        said = f"{name} answered {status} to {method} {path}: {message_of(reply)}"
        if status == 403:
            raise Forbidden(
                f"{said.rstrip('.')}. Give this user the admin role. For a dry run, the policy "
                "files that `moacs samples` writes are enough."
            )
        if status >= 500:
            raise (InternalError if (status, method) == (500, "GET") else no_answer)(said)
        raise {401: Unavailable, 404: NotFound, 429: Unavailable}.get(status, Refused)(said)


class Api(ReadApi):
    """This API can change the cloud, so only the writer and the power driver get it."""

    @classmethod
    def to_cloud_of(cls, reading: ReadApi) -> Self:
        """Opens a new connection, so that `reading` still cannot write."""
        return cls(reconnect(reading.connection, Session), reading._attempts)

    def write(
        self,
        service: str,
        method: str,
        path: str,
        body: Json | None = None,
        *,
        may_wait: bool = True,
    ) -> str:
        """Return the request's id. A write is sent again only if a rate limit rejected it.

        Without `may_wait`, the write fails instead, for callers whose checks expire during a pause.
        """
        version, waits_for = self._version(service, None), [TOO_MANY_REQUESTS] if may_wait else []
        reply = self._call(service, method, path, version, json=body, waits_for=waits_for)
        return reply.headers.get("x-openstack-request-id", "")

    def renew_token(self) -> None:
        """Nova keeps using the token of some requests, so most of its lifetime must remain."""
        life = self.token_seconds()
        if life and self._token().will_expire_soon(int(life * _LIFE_LEFT)):
            self.connection.session.invalidate()
            self._token()


@contextmanager
def _plain_errors(name: str, no_answer: type[CloudError] = Unavailable) -> Iterator[None]:
    try:
        yield
    except auth_errors.Unauthorized:
        raise CloudError(
            "Keystone refused the credentials. Check the user, password and project "
            "in clouds.yaml or OS_*."
        ) from None
    except auth_errors.SSLError as error:
        raise CloudError(
            f"The TLS connection to {name} failed: {brief(error)}. Check `cacert`."
        ) from None
    except (auth_errors.CatalogException, sdk_errors.ServiceDisabledException):
        raise NoEndpoint(
            f"The catalog has no endpoint for {name}. Check the region and interface."
        ) from None
    except (auth_errors.ClientException, sdk_errors.SDKException, OSError) as error:
        cause = brief(str(error).split(": HTTP")[0], 200).rstrip(".")
        raise no_answer(f"Cannot reach {name}: {cause}. Check that it is up.") from None


def _dotted(version: Version) -> str:
    return f"{version[0]}.{version[1]}"
