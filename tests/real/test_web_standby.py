"""The API and the notifications of two daemons that share a real MariaDB journal."""

from contextlib import ExitStack

import pytest

from adapters.clock import SimulatedClock
from moacs_operator.config.options import Power
from moacs_operator.journal.database import IN_MEMORY, Database
from moacs_operator.journal.store import Journal
from moacs_operator.journal.tables import metadata, periods
from moacs_operator.operations.savings import savings
from tests.lab.common import eventually
from tests.support.clouds import cloud, spread
from tests.support.inbox import webhook
from tests.support.processes import inline_json
from tests.support.web import WebDaemon, token_of

pytestmark = pytest.mark.real

FAILED = "A notification was not delivered. moacs will try again"


def test_a_standby_answers_as_the_commands_do_and_each_event_is_announced_once(
    serve, tmp_path, mariadb
):
    fake = serve(cloud(*spread(1, 3, 0)))
    first, second = (WebDaemon(tmp_path / name, token_of(fake)) for name in ("first", "second"))
    with webhook() as hook, ExitStack() as stack:
        url, database = mariadb
        stack.enter_context(database())
        notify = f"[notify]\nwebhook = http://{hook.address}/sesame\n[state]\njournal_url = {url}"
        hook.status = 503
        stack.enter_context(first.started(conf := first.configure(notify)))
        plan = first.waiting_plan()
        stack.enter_context(second.started(second.configure(notify)))
        assert "answered 503" in eventually(lambda: hook.tries and first.logs(FAILED))[0]["error"]
        second.post("v1/plan/approve", id=plan["id"])
        eventually(lambda: second.get("v1/plan")["state"] != "approved" and fake.cloud.writes)
        eventually(lambda: not fake.cloud.hosts["c"].enabled and not fake.cloud.residents["a"])
        assert second.carry_out("drain", "a")["status"] == "done"
        second.post("v1/pause")
        assert second.carry_out("wake", "c")["woken"] == ["c"]
        for name in ("hosts", "capacity", "history"):
            eventually(lambda name=name: second.get(f"v1/{name}") == inline_json(name, *conf))
        by_flavor = inline_json("capacity", "--flavor", "2x1024", *conf)
        assert second.get("v1/capacity?flavor=2x1024") == by_flavor
        for name in ("status", "savings"):
            assert second.get(f"v1/{name}").keys() == inline_json(name, *conf).keys()
        for page in ("", "plan", "savings", "host?name=a", "history?q=A1", "history?q=%25网"):
            assert second.session.get(second.url + page).status_code == 200
        first.process.kill()
        first.process.wait()
        hook.status = 200
        eventually(lambda: second.logs("Holding the lock") and hook.got)
        eventually(lambda: "drain.ended" in (each["kind"] for each in hook.got))
        assert len({each["id"] for each in hook.got}) == len(hook.got)
        with Database(url).reading() as connection:
            stored = str([connection.execute(t.select()).all() for t in metadata.sorted_tables])
    for text in (stored, *((each.folder / "log").read_text() for each in (first, second))):
        assert "sesame" not in text and not any(token in text for token in fake.tokens)


def test_mariadb_adds_up_savings_as_sqlite_does(mariadb):
    rows = [
        {"host": "a", "is_off": is_off, "started": 3600 * start, "ended": 3600 * end + 0.2}
        for is_off, start, end in ((True, 0, 3), (False, 3, 4), (True, 4, 9), (True, 10, 11))
    ]
    url, server = mariadb
    with server():
        for database in (Database(url), Database(IN_MEMORY)):
            with database.transaction() as connection:
                connection.execute(periods.insert(), rows)
            found = savings(Journal(database, SimulatedClock()), Power(), 3600, 6 * 3600)
            assert (found.host_hours_disabled, found.host_hours_off) == (5, 4)
