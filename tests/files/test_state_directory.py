"""The lock, and who owns the files beside it."""

import os
import shutil
import socket
import subprocess
import sys

import pytest

from moacs_operator.config.file import state_directory
from moacs_operator.journal.database import Database
from moacs_operator.runtime.lock import LockError, open_lock
from tests.support.clouds import BARE, cloud, configured, spread
from tests.support.processes import inline

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can make another user's files")
STATE_OWNER = 4711


def test_one_holder_at_a_time_and_none_once_the_directory_is_replaced():
    first, second = open_lock(BARE), open_lock(BARE)
    assert (first.acquire(), second.acquire()) == (True, False)
    first.release()
    assert (second.acquire(), first.acquire()) == (True, False)
    shutil.rmtree(state_directory(BARE))
    assert (first.acquire(), second.is_held()) == (True, False)


def test_a_running_process_of_the_first_release_still_holds_the_lock():
    code = (
        "import sys; from tooz import coordination as c;"
        "o = c.get_coordinator(sys.argv[1], b'old'); o.start();"
        "lock = o.get_lock(b'moacs-operator'); print(lock.acquire(), flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", code, f"file://{state_directory(BARE)}/lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as old:
        assert (old.stdout.readline(), open_lock(BARE).acquire()) == (b"True\n", False)
    assert open_lock(BARE).acquire()


def test_a_lock_server_that_does_not_answer_is_named_without_its_password(monkeypatch):
    monkeypatch.setattr("moacs_operator.runtime.lock._ANSWER_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"redis://:sesame@127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(LockError, match=r"redis://:\*\*\*@127.* no answer in 0.5 s"):
            open_lock(configured(state={"lock_url": url})).acquire()


@as_root
def test_root_leaves_no_file_that_the_owner_of_the_state_directory_cannot_use(serve):
    serve(cloud(*spread(1, 0)))
    (state := state_directory(BARE)).mkdir()
    os.chown(state, STATE_OWNER, STATE_OWNER)
    for command in ("doctor", "restore", "pause"):
        inline(command)
    assert {path.stat().st_uid for path in state.rglob("*")} == {STATE_OWNER}


@as_root
def test_a_journal_that_root_has_taken_is_named(tmp_path):
    (file := tmp_path / "journal.sqlite").touch(mode=0o644)
    assert Database(file).trouble() is None
    os.chown(tmp_path, STATE_OWNER, STATE_OWNER)
    assert "chown" in Database(file).trouble()
