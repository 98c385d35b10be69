"""Files of each released format version, which every later release must open whole.

Never regenerate the files in v1/: add a folder for a new version.
"""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from adapters.clock import SimulatedClock
from adapters.files import to_json
from adapters.snapshot import read_snapshot
from moacs_operator.config.options import Power
from moacs_operator.journal import tables
from moacs_operator.journal.database import Database, JournalError
from moacs_operator.journal.store import Journal
from moacs_operator.operations.savings import savings
from moacs_operator.plan import read_plan
from moacs_operator.policy.cloud.holds import Kind

V1 = Path(__file__).with_name("v1")


@pytest.mark.parametrize(("read", "name"), [(read_snapshot, "snapshot"), (read_plan, "plan")])
def test_a_version_1_file_opens_whole(read, name):
    path = V1 / f"{name}.json"
    assert json.loads(to_json(read(path))).items() >= json.loads(path.read_text()).items()


def journal_of(script, folder):
    with closing(sqlite3.connect(folder / "journal.sqlite")) as connection:
        connection.executescript(script)
    return Journal(Database(folder / "journal.sqlite"), SimulatedClock())


def test_a_version_1_journal_opens_whole(tmp_path):
    journal = journal_of((V1 / "journal.sql").read_text(), tmp_path)
    assert [(m.server, m.destination) for m in journal.open_moves().values()] == [("a2", "b")]
    assert journal.holds().get(Kind.HOST_QUARANTINE, "d").until is None
    assert journal.hosts()["c"].state == "asleep"
    assert [len(rows) for rows in journal.history(99).values()] == [1, 1, 2]


def test_the_migrations_make_the_schema_that_the_code_uses(tmp_path):
    with Database(tmp_path / "new.sqlite").transaction() as connection:
        context = MigrationContext.configure(connection)
        assert compare_metadata(context, tables.metadata) == []
        assert context.get_current_revision() == tables.REVISION


def test_a_journal_from_a_later_release_is_refused(tmp_path):
    script = (V1 / "journal.sql").read_text().replace("'0001'", "'9999'")
    with pytest.raises(JournalError, match="by a newer release"):
        journal_of(script, tmp_path).holds()


def test_a_journal_of_revision_0004_opens_whole(tmp_path):
    journal = journal_of((V1.with_name("v2") / "journal.sql").read_text(), tmp_path)
    journal.clock.sleep(7 * 3600)
    before = json.loads((V1.with_name("v2") / "savings.json").read_text())
    assert json.loads(to_json(savings(journal, Power()))).items() >= before.items()
    assert before["host_hours_off"] > 10
    assert journal.approvals.waiting().is_approved
    assert {record.state for record in journal.hosts().values()} == {"off"}
    journal.clock.sleep(30 * 86_400)
    assert savings(journal, Power()).host_hours_off < 30 * len(journal.hosts())


@pytest.mark.parametrize(("outcome", "is_listed"), [("failed", True), ("done", False)])
def test_status_lists_an_old_cycle_that_changed_nothing_only_if_it_failed(
    tmp_path, outcome, is_listed
):
    """8dfd36f began the summary of a failed cycle with "Nothing changed." too."""
    row = f"INSERT INTO cycles VALUES ('old', 'run', 9, 9, '{outcome}', 'Nothing changed. 403.');"
    journal = journal_of((V1 / "journal.sql").read_text() + row, tmp_path)
    assert ("old" in [cycle["id"] for cycle in journal.eventful_cycles(9)]) == is_listed
