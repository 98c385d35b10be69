"""What the fake services share: a request, a reply, and routes."""

import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Json = dict[str, Any]


@dataclass(frozen=True)
class Request:
    query: dict[str, str]
    body: Any
    version: tuple[int, int]
    repeated: dict[str, list[str]] = field(default_factory=dict)  # each value of the query
    subject_token: str = ""  # which Keystone is asked about


class HttpError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Accepted:
    """A 202 with no body."""

    request: str = "req-0"


Handler = Callable[..., Json | Accepted]


def routes(prefix: str, table: dict[str, Handler]) -> list[tuple[re.Pattern[str], Handler]]:
    """Compile {"GET /servers/{}": handler}; each {} becomes an argument."""
    return [
        (re.compile(line.replace(" ", f" {prefix}").replace("{}", "([^/]+)") + "/?"), handler)
        for line, handler in table.items()
    ]


def uuid_of(kind: str, name: str) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, f"{kind}:{name}"))
