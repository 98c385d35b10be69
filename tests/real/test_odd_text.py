"""Odd passwords and names, on real MariaDB and Redis."""

import pytest

from adapters.clock import SystemClock
from moacs_operator.journal import tables
from moacs_operator.journal.database import Database
from moacs_operator.journal.history import Filter, read_history
from moacs_operator.journal.store import Journal
from moacs_operator.runtime.lock import LockError, open_lock
from tests.lab.common import free_port
from tests.support.clouds import configured
from tests.support.processes import running

pytestmark = pytest.mark.real

PASSWORD = "p@ss w/o?r#d:€"


def test_the_journal_logs_in_and_history_matches_names_exactly(mariadb):
    url, server = mariadb
    move = dict.fromkeys(("cycle", "server", "source", "destination", "purpose", "detail"), "x")
    move |= {"after_record": 0, "started": 1, "deadline": 0, "outcome": "completed"}
    with server():
        with Database(url).transaction() as connection:
            connection.exec_driver_sql(f"SET PASSWORD = PASSWORD('{PASSWORD}')")
            names = ("web", "WEB", "wéb", "web ")
            connection.execute(tables.moves.insert(), [move | {"name": name} for name in names])
        journal = Journal(Database(url.replace("sesame", PASSWORD)), SystemClock())
        for name in (*names, "网"):
            found = read_history(journal, Filter(server=name)).migrations
            assert [move.name for move in found] == ([name] if name in names else [])


def test_the_lock_logs_in_and_each_namespace_has_its_own(tmp_path):
    def lock(options=""):
        url = f"redis://:{PASSWORD}@127.0.0.1:{port}{options}"
        return open_lock(configured(state={"lock_url": url}))

    port = free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--requirepass", PASSWORD]
    with running(command, tmp_path / "redis.log", port, cwd=tmp_path), lock().exclusively():
        with pytest.raises(LockError, match="another cloud") as error, lock().exclusively():
            pass
        assert f"redis://:***@127.0.0.1:{port}" in str(error.value)
        with lock("?namespace=east").exclusively():
            pass
