"""The fake cloud's HTTP server, on loopback: Keystone, discovery, and injected faults."""

import json
import re
import secrets
import threading
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qs, parse_qsl, unquote, urlsplit

from adapters.errors import Refused, Unavailable
from adapters.fake import CLOUD_NAME
from adapters.fake.cloud import FakeCloud
from adapters.fake.http import Accepted, HttpError, Json, Request, routes
from adapters.fake.ironic import Ironic
from adapters.fake.nova import Nova
from adapters.fake.other_apis import Cinder, Neutron, manila_table
from adapters.fake.placement import Placement
from adapters.openstack.client.api import FAKE, Api
from adapters.openstack.client.credentials import connect

_PATHS = {
    "identity": "/identity/v3",
    "compute": "/compute/v2.1",
    "placement": "/placement",
    "image": "/image/v2",
    "network": "/network/v2.0",
    "block-storage": "/volume/v3",
    "shared-file-system": "/share/v2",
    "baremetal": "/baremetal/v1",
}
_HANG_UP = 0


@dataclass
class Outage:
    """Calls that match `pattern`, such as "POST .*/action", get this status. 0 hangs up."""

    pattern: str
    status: int = 503
    times: float = float("inf")
    takes_effect: bool = False
    retry_after: str | None = None
    body: Any = None


class FakeServer:
    """Use as a context manager. The user `admin` may do everything; any other, nothing.

    With `says_fake`, clients use the fake cloud's power switches instead of their own driver.
    """

    def __init__(self, cloud: FakeCloud, port: int = 0, *, says_fake: bool = False) -> None:
        self._name = FAKE if says_fake else ""
        self.cloud, self.nova, self.placement = cloud, Nova(cloud), Placement(cloud)
        self.regions = ["RegionOne"]  # all are this one cloud
        self.image: Json = {}
        self.neutron, self.cinder = Neutron(cloud), Cinder(cloud)
        self.catalog = dict(_PATHS)
        self.outages: list[Outage] = []
        self.latency_seconds = 0.0
        self.calls: list[str] = []
        self.bytes_sent = 0
        self.tokens: dict[str, str] = {}  # clear it to make every token expire
        self._about_token: dict[str, Json] = {}
        self.token_seconds, self.token_age = 3600, 0  # how old a new one says that it is
        self.lock = threading.Lock()
        self._password = secrets.token_hex(12)
        self._routes = [
            *routes(_PATHS["compute"], self.nova.table()),
            *routes(_PATHS["placement"], self.placement.table()),
            *routes(_PATHS["baremetal"], Ironic(cloud).table()),
            *routes(_PATHS["image"], {"GET /images/{}": lambda *_: self.image}),
            *routes(_PATHS["network"], self.neutron.table()),
            *routes(_PATHS["block-storage"], self.cinder.table()),
            *routes(_PATHS["shared-file-system"], manila_table(cloud)),
        ]
        self._http = _Listener(("127.0.0.1", port), _Handler)
        self._http.fake = self
        self.url = f"http://127.0.0.1:{self._http.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._http.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._http.shutdown()
        self._http.server_close()

    def credentials(self, user: str = "admin") -> Json:
        return {
            "auth_url": self.url + _PATHS["identity"],
            "username": user,
            "password": self._password,
            "project_name": "admin",
            "user_domain_id": "default",
            "project_domain_id": "default",
        }

    def api(self, user: str = "admin", attempts: int = 4) -> Api:
        """A client that no clouds.yaml or OS_* variable can point anywhere else."""
        return Api(connect(None, 30, only={"auth": self.credentials(user)}), attempts)

    def write_clouds_yaml(self, path: Path) -> None:
        path.touch(mode=0o600)
        path.write_text(json.dumps({"clouds": {CLOUD_NAME: {"auth": self.credentials()}}}))

    def answer(self, line: str, request: Request, token: str) -> tuple[int, Any, dict[str, str]]:
        time.sleep(self.latency_seconds)
        with self.lock:
            self.calls.append(line)
            self.cloud.advance()
            outage = next((o for o in self.outages if o.times and re.match(o.pattern, line)), None)
            if outage:
                outage.times -= 1
                if outage.takes_effect:
                    self._serve(line, request, token)
                body = outage.body or {"fault": {"message": "An injected outage."}}
                headers = {"Retry-After": outage.retry_after} if outage.retry_after else {}
                return outage.status, body, headers
            return self._serve(line, request, token)

    def _serve(self, line: str, request: Request, token: str) -> tuple[int, Any, dict[str, str]]:
        try:
            if line == f"POST {_PATHS['identity']}/auth/tokens":
                return self._log_in(request)
            if document := self._discovery(line.removeprefix("GET ").rstrip("/")):
                return 200, document, {}
            if token not in self.tokens:
                raise HttpError(401, "The request you have made requires authentication.")
            if line.endswith(f" {_PATHS['identity']}/auth/tokens"):
                return self._check_token(request.subject_token, token, line.startswith("DELETE"))
            if self.tokens[token] != "admin":
                raise HttpError(403, "Policy doesn't allow this to be performed.")
            for pattern, handler in self._routes:
                if found := pattern.fullmatch(line):
                    reply = handler(request, *map(unquote, found.groups()))
                    if isinstance(reply, Accepted):
                        return 202, None, {"x-openstack-request-id": reply.request}
                    return 200, reply, {}
            raise HttpError(404, "The fake cloud serves only the calls that moacs makes.")
        except HttpError as error:
            return error.status, {"fault": {"message": str(error)}}, {}
        except Unavailable as error:
            return 500, {"computeFault": {"message": str(error)}}, {}
        except (Refused, LookupError, TypeError, ValueError, AttributeError) as error:
            return 400, {"badRequest": {"message": str(error)}}, {}

    def _log_in(self, request: Request) -> tuple[int, Json, dict[str, str]]:
        identity = request.body["auth"]["identity"]
        if application := identity.get("application_credential"):  # its id is its user's name
            user = {"name": application["id"], "password": application["secret"]}
        else:
            user = identity["password"]["user"]
        if not secrets.compare_digest(user["password"].encode(), self._password.encode()):
            raise HttpError(401, "The request you have made requires authentication.")
        token, now = secrets.token_hex(16), datetime.now(UTC) - timedelta(seconds=self.token_age)
        self.tokens[token] = user["name"]
        named = {"id": "admin", "name": "admin", "domain": {"id": "default", "name": "Default"}}
        catalog = [
            {
                "type": kind,
                "name": self._name,
                "endpoints": [
                    {"interface": "public", "region_id": region, "url": self.url + path}
                    for region in self.regions
                ],
            }
            for kind, path in self.catalog.items()
        ]
        body = {
            "methods": ["password"],
            "issued_at": now.isoformat(),
            "expires_at": (now + timedelta(seconds=self.token_seconds)).isoformat(),
            "user": named | {"id": user["name"], "name": user["name"]},
            "project": named,
            "roles": [{"id": "role", "name": user["name"]}],
            "catalog": catalog,
        }
        self._about_token[token] = body
        return 201, {"token": body}, {"X-Subject-Token": token}

    def _check_token(
        self, subject: str, own: str, revokes: bool
    ) -> tuple[int, Json | None, dict[str, str]]:
        body = self._about_token[subject] if subject in self.tokens else None
        if not body or datetime.fromisoformat(body["expires_at"]) < datetime.now(UTC):
            raise HttpError(404, "Failed to validate token")
        if self.tokens[own] not in ("admin", self.tokens[subject]):
            raise HttpError(403, "You are not authorized to perform the requested action.")
        if revokes:
            del self.tokens[subject]
        return (204, None, {}) if revokes else (200, {"token": body}, {})

    def _discovery(self, path: str) -> Json | None:
        nova, placement = (f"{a}.{b}" for a, b in (self.nova.newest, self.placement.newest))
        versions = {
            "identity": {"id": "v3.14"},
            "compute": {"id": "v2.1", "min_version": "2.1", "version": nova},
            "placement": {"id": "v1.0", "min_version": "1.0", "max_version": placement},
            "image": {"id": "v2.0"},
            "network": {"id": "v2.0"},
            "block-storage": {"id": "v3.0"},
            "shared-file-system": {"id": "v2.0"},
            "baremetal": {"id": "v1", "min_version": "1.1", "version": "1.27"},
        }
        for kind, version in versions.items():
            if path in (_PATHS[kind], _PATHS[kind].rpartition("/")[0] or None):
                links = [{"rel": "self", "href": self.url + _PATHS[kind]}]
                return {"versions": [version | {"status": "CURRENT", "links": links}]}
        return None


class _Listener(ThreadingHTTPServer):
    fake: FakeServer
    request_queue_size = 128

    def handle_error(self, *_: object) -> None:
        """Clients that are killed mid-call are part of the job."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Listener

    def _handle(self) -> None:
        url = urlsplit(self.path)
        raw = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        asked = re.search(r"(\d+)\.(\d+)", self.headers.get("OpenStack-API-Version", ""))
        version = (int(asked[1]), int(asked[2])) if asked else (0, 0)
        query, body = dict(parse_qsl(url.query)), json.loads(raw or "null")
        subject = self.headers.get("X-Subject-Token", "")
        request = Request(query, body, version, parse_qs(url.query), subject)
        token = self.headers.get("X-Auth-Token", "")
        status, body, headers = self.server.fake.answer(
            f"{self.command} {url.path}", request, token
        )
        if status == _HANG_UP:
            self.close_connection = True
            return
        content = b"" if body is None else json.dumps(body).encode()
        with self.server.fake.lock:
            self.server.fake.bytes_sent += len(content)
        self.send_response(status)
        headers |= {"Content-Type": "application/json", "Content-Length": str(len(content))}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = do_DELETE = _handle  # noqa: N815

    def log_message(self, *_: object) -> None:
        pass
