"""Which events each receiver of notifications has got."""

from msgspec import Struct

from moacs_operator.journal.database import Database
from moacs_operator.journal.latest import read_latest, replace_latest


class Sent(Struct, frozen=True):
    """Ids of events. A cursor would miss some, because MariaDB can commit a lower id later."""

    has_begun: bool = False
    settled: frozenset[int] = frozenset()  # sent, or left out on purpose
    owed: frozenset[int] = frozenset()  # alarms that still lasted when the receiver was added
    knows_of_a_plan: bool = False  # so a plan that only renews that plan is no news


class Receipts:
    """Every method may raise JournalError."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def of(self, receiver: str) -> Sent:
        return read_latest(self._database, f"sent to {receiver}", Sent)

    def set(self, receiver: str, sent: Sent) -> None:
        with self._database.transaction() as connection:
            replace_latest(connection, f"sent to {receiver}", sent)
