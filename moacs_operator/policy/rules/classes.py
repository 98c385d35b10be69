"""Most servers are alike, so the rules are asked once for each class of servers.

Two servers are of one class if they differ only in their id, name, host and measured use.
"""

from collections.abc import Callable, Collection, Hashable, Sequence
from functools import cached_property
from operator import attrgetter
from typing import TypeVar

from adapters.snapshot import Server, Use

Answer = TypeVar("Answer")

MEASURES = (*Use.__struct_fields__, "cpu_expected")
_OWN = ("id", "name", "host", *MEASURES)
_facts = attrgetter(*(f for f in Server.__struct_fields__ if f not in (*_OWN, "resources")))


class ServerClasses:
    def __init__(self, servers: Sequence[Server]) -> None:
        self._servers = servers

    def ask(self, question: Callable[[Server], Answer], apart: Collection[str]) -> list[Answer]:
        """An answer for each server. The servers with an id in `apart` get their own."""
        if len(apart) >= len(self._servers):
            return list(map(question, self._servers))
        shared: dict[int, Answer] = {}
        answers = []
        for server, number in zip(self._servers, self._numbers, strict=True):
            if server.id in apart:
                answers.append(question(server))
                continue
            if number not in shared:
                shared[number] = question(server)
            answers.append(shared[number])
        return answers

    @cached_property
    def _numbers(self) -> list[int]:
        numbers: dict[Hashable, int] = {}
        keys = (
            (_facts(s), *s.resources.items()) if s.resources else _facts(s) for s in self._servers
        )
        return [numbers.setdefault(key, len(numbers)) for key in keys]
