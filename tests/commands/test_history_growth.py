"""`history` reads only the rows that it shows."""

import time
import tracemalloc

import pytest
from sqlalchemy import event

from adapters.clock import SystemClock
from moacs_operator.journal import tables
from moacs_operator.journal.database import IN_MEMORY, Database
from moacs_operator.journal.history import Filter, read_history
from moacs_operator.journal.store import JOURNAL_FILE, Journal
from tests.support.processes import inline_json

MOVE = dict.fromkeys(("cycle", "name", "source", "destination", "purpose", "detail"), "x")
MOVE |= {"after_record": 0, "deadline": 0, "outcome": "completed"}


def test_the_history_of_one_server_does_not_load_that_of_all(tmp_path):
    journal = Journal(Database(tmp_path / "state" / JOURNAL_FILE), SystemClock())
    move = MOVE | {"started": time.time() - 60}
    with journal.database.transaction() as connection:
        connection.execute(tables.moves.insert(), [move | {"server": n} for n in range(20_000)])
    inline_json("history", "--until", "1d", "--since", "2d")  # so that imports do not count
    tracemalloc.start()
    try:
        found = inline_json("history", "--server", "7")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (len(found["migrations"]), peak // 2**22) == (1, 0)  # under 4 MiB


@pytest.fixture(scope="module")
def journal():
    """At second n, server n moves from host n to the next, which is then disabled."""
    journal = Journal(Database(IN_MEMORY), SystemClock())
    moves = [
        MOVE
        | {"server": f"id{n}", "name": f"é{n}", "project": f"p{n}" if n else None, "started": n}
        | {"source": f"h{n}", "destination": f"h{n + 1}"}
        for n in range(50)
    ]
    actions = [
        {"at": n, "action": action, "subject": f"h{n}", "detail": ""}
        for n in range(50)
        for action in ("disable", "migrate")
    ]
    with journal.database.transaction() as connection:
        connection.execute(tables.moves.insert(), moves)
        connection.execute(tables.events.insert(), actions)
    return journal


@pytest.mark.parametrize(
    ("wanted", "moves", "hosts"),
    [
        (Filter(server="id7"), [7], []),
        (Filter(server="é7"), [7], []),
        (Filter(server="ID7"), [], []),
        (Filter(server="id%"), [], []),
        (Filter(host="h7"), [6, 7], [7]),
        (Filter(project="p7"), [7], []),
        (Filter(project=""), [0], []),
        (Filter(host="h7", project="p6"), [6], []),
        (Filter(since=7, until=9), [7, 8], [7, 8]),
    ],
)
def test_the_database_sends_only_the_rows_that_match(journal, wanted, moves, hosts):
    rows = []

    def count(_, cursor, *__):
        cursor.row_factory = lambda _, row: rows.append(row) or row

    with journal.database.transaction() as connection:
        event.listen(engine := connection.engine, "before_cursor_execute", count)
    found = read_history(journal, wanted)
    event.remove(engine, "before_cursor_execute", count)
    assert [move.server for move in found.migrations] == [f"id{n}" for n in moves]
    assert [change.host for change in found.hosts] == [f"h{n}" for n in hosts]
    assert len(rows) == len(moves) + len(hosts)
