import subprocess
import sys

OPEN = """
import sys, alembic.command, alembic.config
from pathlib import Path
from adapters.clock import SystemClock
from moacs_operator.journal.database import Database
from moacs_operator.journal.store import Journal
print(flush=True)
for line in sys.stdin:
    print(len(Journal(Database(Path(line.strip())), SystemClock()).holds().all), flush=True)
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
