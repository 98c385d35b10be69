"""Every request to OpenStack passes through here, also logins and the discovery of versions."""

from collections.abc import Collection
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import keystoneauth1.exceptions as auth_errors
import keystoneauth1.session
import requests

from adapters.errors import MoacsError
from adapters.openstack.client.rate_limit import TOO_MANY_REQUESTS, UNAVAILABLE, RateLimit

NAMES = {
    "compute": "Nova",
    "placement": "Placement",
    "image": "Glance",
    "baremetal": "Ironic",
    "network": "Neutron",
    "block_storage": "Cinder",
    "shared_file_system": "Manila",
    "instance_ha": "Masakari",
    "metric": "Gnocchi",
}
_SEARCHES = ("/v1/aggregates", "/v1/search/")  # Gnocchi takes these reads as a POST


class Session(keystoneauth1.session.Session):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.rate_limit = RateLimit()

    def request(  # type: ignore[override]  # its many options are passed on, by name
        self,
        url: str,
        method: str,
        *,
        raise_exc: bool = True,
        waits_for: Collection[int] | None = None,
        **options: Any,
    ) -> requests.Response:
        """By default, a write is not repeated after a 503, because it may have had its effect."""
        if waits_for is None:
            is_read = _is_read(url, method, options)
            waits_for = (TOO_MANY_REQUESTS, UNAVAILABLE) if is_read else (TOO_MANY_REQUESTS,)
        send = partial(super().request, url, method, raise_exc=False, **options)
        reply = self.rate_limit.call(_service(url, options), send, waits_for)
        if raise_exc and not reply.ok:
            raise auth_errors.from_response(reply, method, url)
        return reply


class ReadOnlySession(Session):
    """For a reader's connection. Even openstacksdk's own methods cannot write with it."""

    def request(self, url: str, method: str, **options: Any) -> requests.Response:  # type: ignore[override]
        if not _is_read(url, method, options):
            raise MoacsError(
                f"moacs did not send {method} {urlsplit(url).path}, because this connection is "
                "read-only. This is a bug in moacs. Please report it."
            )
        return super().request(url, method, **options)


def _is_read(url: str, method: str, options: dict[str, Any]) -> bool:
    is_login = options.get("authenticated") is False  # as every plugin of keystoneauth sends it
    is_search = _service(url, options) == NAMES["metric"] and url.startswith(_SEARCHES)
    return method in ("GET", "HEAD") or (method == "POST" and (is_login or is_search))


def _service(url: str, options: dict[str, Any]) -> str:
    """A login or a discovery has only an address, which is named without any password in it."""
    kind = (options.get("endpoint_filter") or {}).get("service_type") or ""
    address = urlsplit(url)
    return NAMES.get(kind.replace("-", "_")) or address.netloc.rpartition("@")[2] + address.path
