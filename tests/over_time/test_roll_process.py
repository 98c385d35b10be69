"""`moacs roll` as a process, over HTTP."""

import pytest

from adapters.clock import SystemClock
from moacs_operator.journal.requests import OPEN
from moacs_operator.journal.store import open_journal
from tests.lab.common import eventually
from tests.support.clouds import DEFAULTS, cloud, host, server, spread
from tests.support.processes import MOACS, inline, inline_json, moacs_json, quick_conf, running

SCRIPT = """#!/bin/sh
echo "$TICKET $# $1 $2" >> "$0.log"
echo noise
while [ -e "$0.hold" ]; do sleep 0.1; done
echo ended >> "$0.log"
"""


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.setenv("TICKET", "4711")
    (path := tmp_path / "my patch").write_text(SCRIPT)
    path.chmod(0o755)
    return path


def calls(script):
    return script.with_suffix(".log").read_text().splitlines()


def test_a_dry_run_shows_the_waves_the_time_and_each_blocked_host(serve, tmp_path):
    fake = serve(cloud(*spread(2, 1, 0, 1), server("x", "d", status="RESCUE"))).cloud
    said = inline("roll", "*", "--dry-run", *quick_conf(tmp_path), status=1)
    assert said.stdout.startswith("The roll would take 3 hosts in 3 waves, with 3 migrations.")
    assert ("That takes about" in said.stdout, "Blocked: d." in said.stdout) == (True, True)
    assert ("unrescue x" in said.stderr, fake.writes) == (True, [])


def test_the_command_gets_the_name_as_text_and_the_callers_environment(serve, script, tmp_path):
    name = "b; touch $(id)"
    fake = serve(cloud(host("a"), host(name), server("x", name))).cloud
    report = moacs_json("roll", name, "--exec", f"'{script}' --now", *quick_conf(tmp_path))
    assert calls(script) == [f"4711 2 --now {name}", "ended"]
    assert (report["hosts"], fake.hosts[name].enabled) == ({name: "done"}, True)


def test_with_a_daemon_it_continues_after_kill_9_and_waits_for_its_old_command(
    serve, script, tmp_path
):
    fake = serve(cloud(*spread(1, 2))).cloud
    conf = quick_conf(tmp_path, "[run]\nlisten =\ndry_run = false\napproval = true")
    words = MOACS, "roll", "a", "b", "--exec", f"'{script}' -", *conf
    (hold := script.with_suffix(".hold")).touch()
    with running([MOACS, "run", *conf], daemon := tmp_path / "daemon.log"):
        eventually(lambda: "Holding the lock" in daemon.read_text())
        with running(words, tmp_path / "first.log") as first:
            eventually(script.with_suffix(".log").exists)
            # The command can write its log before the roll has stored the command's process.
            requests = open_journal(DEFAULTS, SystemClock()).requests
            eventually(lambda: requests.all(OPEN)[0].rolling.commands)
            first.kill()
            first.wait()
            (stopped,) = inline_json("status", *conf, status=0)["operations"]
            assert (stopped["state"], stopped["steps"]["a"]) == ("stopped", "running")
            with running(words, log := tmp_path / "second.log") as second:
                eventually(lambda: "Waiting for the earlier command" in log.read_text())
                hold.unlink()
                assert second.wait(90) == 0
    assert calls(script) == [line for h in "aab" for line in (f"4711 2 - {h}", "ended")]
    assert all(each.enabled for each in fake.hosts.values())
