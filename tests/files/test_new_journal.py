import subprocess
import sys

from adapters.clock import SystemClock
from moacs_operator.config.options import Power
from moacs_operator.journal.database import Database
from moacs_operator.journal.history import Filter, History, read_history
from moacs_operator.journal.store import Journal
from moacs_operator.operations.savings import savings
from moacs_operator.operations.status import read_status
from moacs_operator.policy.cloud.holds import Hold, Kind

OPEN = """
import sys, alembic.command, alembic.config
from pathlib import Path
from adapters.clock import SystemClock
from moacs_operator.journal.database import Database
from moacs_operator.journal.store import Journal
print(flush=True)
for line in sys.stdin:
    (journal := Journal(Database(Path(line.strip())), SystemClock())).try_writing()
    print(len(journal.holds().all), flush=True)
"""


def test_processes_that_create_the_journal_at_once_all_get_it(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-c", OPEN], **pipes) as first,
        subprocess.Popen([sys.executable, "-c", OPEN], **pipes) as second,
    ):
        assert [each.stdout.readline() for each in (first, second)] == ["\n"] * 2
        for number in range(8):
            for each in (first, second):
                print(tmp_path / f"{number}.sqlite", file=each.stdin, flush=True)
            assert [each.stdout.readline() for each in (first, second)] == ["0\n"] * 2


def test_a_journal_that_does_not_exist_reads_as_empty_and_only_a_write_creates_it(tmp_path):
    journal = Journal(Database(tmp_path / "state" / "journal.sqlite"), SystemClock())
    assert read_status(journal).healthy
    assert read_history(journal, Filter()) == History()
    assert (savings(journal, Power()).kwh, journal.requests.next(), journal.owner()) == (
        0,
        None,
        None,
    )
    assert not (tmp_path / "state").exists()
    journal.hold(Hold(Kind.PAUSED))
    assert read_status(journal).paused
