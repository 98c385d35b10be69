"""What a route is. The API and the pages each have one table of routes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from moacs_operator.web.backend import Backend
from moacs_operator.web.policy import Right

Name = Annotated[str, Meta(min_length=1, max_length=255)]
Text = Annotated[str, Meta(max_length=255)]


class Nothing(Struct, frozen=True, forbid_unknown_fields=True):
    """The arguments of a route that has none."""


@dataclass(frozen=True)
class Call:
    backend: Backend
    user: str
    rights: frozenset[Right]


@dataclass(frozen=True)
class Route:
    method: Literal["GET", "POST"]
    path: str  # `{name}` is an argument
    right: Right | None  # None if it needs no token
    handle: Callable[[Call, Any], object]  # the annotation of its second parameter is `takes`
    gives: Any = None  # for the API's description
    status: int = 200

    @property
    def takes(self) -> type[Struct]:
        arguments: type[Struct] = list(self.handle.__annotations__.values())[1]
        return arguments
