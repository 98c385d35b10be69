"""Nova's records of when each server was created and deleted."""

from itertools import takewhile

from adapters.cloud import Lifetime
from adapters.snapshot import Server

LONG_AGO = 946_684_800.0  # when the servers that a cloud begins with were created


class Lifetimes:
    def __init__(self) -> None:
        self.of: dict[str, Lifetime] = {}  # in the order of their last change

    def begin(self, server: Server, at: float) -> None:
        self.of.pop(server.id, None)
        self.of[server.id] = Lifetime(server, at)

    def end(self, server: Server, at: float) -> None:
        self.of[server.id] = Lifetime(server, self.of.pop(server.id).started, at)

    def since(self, time: float) -> list[Lifetime]:
        newest_first = reversed(self.of.values())
        return list(takewhile(lambda life: (life.ended or life.started) >= time, newest_first))

    def archive(self) -> None:
        """As `nova-manage db archive_deleted_rows` does."""
        self.of = {id_: life for id_, life in self.of.items() if life.ended is None}
