"""Two daemons that share a real MariaDB journal and a real Redis or etcd lock."""

import signal
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import MetaData, create_engine, insert, select

from adapters.clock import SimulatedClock
from moacs_operator.journal import tables
from moacs_operator.journal.database import Database
from moacs_operator.journal.history import Filter, read_history
from moacs_operator.journal.migrations.versions import v0001_first_schema
from moacs_operator.journal.store import Journal
from moacs_operator.policy.reserve.disabled import is_idle
from tests.lab.common import eventually, free_port
from tests.support.clouds import ROOT, cloud, server, spread
from tests.support.processes import MOACS, moacs, moacs_json, quick_conf, running

pytestmark = pytest.mark.real


@pytest.fixture
def lock_url(request, tmp_path):
    port, peer = free_port(), f"http://127.0.0.1:{free_port()}"
    if request.param == "redis":
        command = f"redis-server --bind 127.0.0.1 --port {port}"
        url = f"redis://127.0.0.1:{port}?timeout=4"
    else:
        client = f"http://127.0.0.1:{port}"
        command = f"etcd --listen-client-urls {client} --advertise-client-urls {client}"
        command += f" --listen-peer-urls {peer} --initial-advertise-peer-urls {peer}"
        command += f" --initial-cluster default={peer}"
        url = f"etcd3+{client}?timeout=4"
    with running(command.split(), tmp_path / "lock.log", port, cwd=tmp_path):
        yield url


def daemon(tmp_path, name, state):
    text = (
        f"[run]\nlisten =\ninterval_seconds = 1\n[reserve]\ncheck_seconds = 0.5\n[state]\n{state}"
    )
    conf = quick_conf(tmp_path, f"{text}\ndirectory = {tmp_path / name}", f"{name}.conf")
    return running([MOACS, "run", "--no-dry-run", *conf], tmp_path / f"{name}.log")


def acts(tmp_path, name):
    return (tmp_path / f"{name}.log").read_text().count('"event": "Migrating"')


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("lock_url", ["redis", "etcd"], indirect=True)
def test_the_standby_takes_over_and_the_two_never_act_at_once(
    serve, tmp_path, mariadb, lock_url, blow
):
    fake, (journal_url, database) = serve(cloud(*spread(3, 3, 4, 4, vcpus=1)), 600).cloud, mariadb
    state = f"journal_url = {journal_url}\nlock_url = {lock_url}"
    with ExitStack() as stack:
        stack.enter_context(database())
        first = stack.enter_context(daemon(tmp_path, "first", state))
        alone = eventually(lambda: [r for rs in list(fake.records.values()) for r in rs])[0]
        eventually(lambda: alone.status == "running")
        fake.force_complete(alone.server, alone.id)
        eventually(lambda: acts(tmp_path, "first") == 3)
        stack.enter_context(daemon(tmp_path, "second", state))
        eventually(lambda: "Standing by" in (tmp_path / "second.log").read_text())
        said = moacs("restore", "--config-file", tmp_path / "second.conf", status=1).stderr
        assert "Another moacs process holds the lock" in said
        first.send_signal(blow)
        eventually(lambda: "Following migrations" in (tmp_path / "second.log").read_text())
        first.send_signal(signal.SIGCONT)  # a daemon that was only frozen must not carry on
        fake.migrate_seconds = lambda _: 0.1
        for id_, (record,) in list(fake.records.items()):
            if record is not alone:
                fake.force_complete(id_, record.id)
        eventually(lambda: sum(is_idle(host.disabled_reason) for host in fake.hosts.values()) == 3)
    sent = [call[1] for call in fake.writes if call[0] == "migrate"]
    assert (len(sent), len(set(sent)), acts(tmp_path, "first")) == (10, 10, 3)


def test_a_daemon_outlives_its_database_and_sends_nothing_meanwhile(serve, tmp_path, mariadb):
    fake, (url, database), log = serve(cloud(*spread(1, 0))).cloud, mariadb, tmp_path / "one.log"
    with daemon(tmp_path, "one", f"journal_url = {url}") as process:
        eventually(lambda: "cannot be used" in log.read_text())
        fake.add_server(server("b1", "b"))
        assert (fake.writes, process.poll()) == ([], None)
        with database():
            eventually(lambda: ("disable", "a") in fake.writes or ("disable", "b") in fake.writes)
            status = moacs_json("status", "--config-file", tmp_path / "one.conf")
            with Database(url).transaction() as connection:
                assert (
                    compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
                )
    assert status["actions"]
    assert "sesame" not in log.read_text() + str(status)


def test_processes_that_create_the_journal_at_once_all_get_it(mariadb):
    url, database = mariadb
    script = "import sys, alembic.command, moacs_operator.journal.database as d; print(flush=True)"
    script += "; input(); d.Database(sys.argv[1]).transaction().__enter__()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with database():
        both = [subprocess.Popen([sys.executable, "-c", script, url], **pipes) for _ in range(2)]
        assert [each.stdout.readline() for each in both] == [b"\n"] * 2
        for each in both:
            each.stdin.write(b"\n")
            each.stdin.close()
        assert [each.wait() for each in both] == [0, 0]


def test_a_journal_of_the_first_release_opens_whole_on_mariadb(mariadb, tmp_path):
    url, database = mariadb
    with closing(sqlite3.connect(tmp_path / "old.sqlite")) as connection:
        connection.executescript((ROOT / "tests/files/v1/journal.sql").read_text())
    old, first = create_engine(f"sqlite:///{tmp_path}/old.sqlite"), MetaData()
    first.reflect(old)
    with database(), old.connect() as source:
        rows = {
            table: source.execute(select(table)).mappings().all() for table in first.sorted_tables
        }
        with create_engine(url).begin() as connection:
            with Operations.context(MigrationContext.configure(connection)):
                v0001_first_schema.upgrade()
            first.tables["alembic_version"].create(connection)
            for table, content in rows.items():
                connection.execute(insert(table), list(map(dict, content)))
        journal = Journal(Database(url), SimulatedClock())
        assert [move.server for move in read_history(journal, Filter()).migrations] == ["a1", "a2"]
        with journal.database.transaction() as connection:
            assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
            del rows[first.tables["alembic_version"]]
            assert {t: connection.execute(select(t)).mappings().all() for t in rows} == rows
