"""Most servers are alike, so the rules are asked once for each class of servers.

Two servers are of one class if they differ only in their id, name, host and measured use.
"""

from collections.abc import Callable, Collection, Hashable, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from adapters.snapshot import Server, Use

Answer = TypeVar("Answer")

MEASURES = (*Use.__struct_fields__, "cpu_expected")
_OWN = ("id", "name", "host", *MEASURES)
_facts = attrgetter(*(f for f in Server.__struct_fields__ if f not in (*_OWN, "resources")))


class Answers(NamedTuple, Generic[Answer]):
    given: list[Answer]
    which: NDArray[np.intp]  # for each server, the position of its answer in `given`


class ServerClasses:
    def __init__(self, servers: Sequence[Server]) -> None:
        self._servers = servers

    def ask(self, question: Callable[[Server], Answer], apart: Collection[str]) -> Answers[Answer]:
        """Ask about one server of each class, and about each server with an id in `apart`."""
        servers, keys = self._servers, -1 - np.arange(len(self._servers))
        if not apart:
            keys = self._numbers
        elif not all(is_apart := [server.id in apart for server in servers]):
            keys = np.where(is_apart, keys, self._numbers)
        _, examples, which = np.unique(keys, return_index=True, return_inverse=True)
        return Answers([question(servers[index]) for index in examples.tolist()], which)

    @cached_property
    def _numbers(self) -> NDArray[np.int64]:
        numbers: dict[Hashable, int] = {}
        keys = (
            (_facts(s), *s.resources.items()) if s.resources else _facts(s) for s in self._servers
        )
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
