"""The daemon as a process, with a real notify socket."""

import json
import re
import signal
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest

from adapters.fake.server import Outage
from moacs_operator.policy.reserve.disabled import BEING_DRAINED
from tests.lab.common import eventually
from tests.support.clouds import ROOT, cloud, host, spread
from tests.support.daemon_process import Daemon
from tests.support.processes import (
    inline,
    inline_json,
)
from tests.support.solver_copy import copy_of_solver


@pytest.fixture
def daemon(tmp_path):
    return Daemon(tmp_path)


def test_systemd_hears_ready_watchdog_and_stopping_and_sigterm_leaves_a_clean_journal(
    serve, daemon
):
    fake = serve(cloud(*spread(3, 4)), migrate_seconds=2).cloud
    with daemon.started(conf := daemon.configure("dry_run = false")):
        daemon.hears("WATCHDOG=1")
        eventually(lambda: daemon.logs("Migrating"))
        assert "Another moacs process holds the lock" in inline("restore", *conf, status=1).stderr
        daemon.process.terminate()
        daemon.hears("STOPPING=1")
        assert daemon.process.wait(60) == 0
    status = inline_json("status", *conf)
    assert (status["moves"], [cycle["outcome"] for cycle in status["cycles"]]) == ([], ["stopped"])
    assert not any(server.task for server in fake.servers.values())
    assert daemon.logs("Migrating")[0]["cycle"] == status["cycles"][0]["id"]


def test_a_dry_run_logs_its_moves_and_a_reload_takes_a_good_file_but_not_a_bad_one(serve, daemon):
    fake = serve(cloud(*spread(1, 2))).cloud
    with daemon.started(daemon.configure()):
        assert eventually(lambda: daemon.logs("Would migrate"))[0]["server"] == "a1"
        daemon.configure("dry_run = false\ndry_rum = 1")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.hears("RELOADING=1")
        daemon.hears("READY=1")
        failures = daemon.logs("The reload failed, so the daemon keeps its old configuration")
        assert "dry_rum" in failures[0]["error"]
        assert "dry_rum" in inline_json("status")["warnings"][0]
        assert "moacs_config_refused 1.0" in daemon.get("/metrics").text
        assert fake.writes == []
        daemon.configure("dry_run = false")
        daemon.process.send_signal(signal.SIGHUP)
        eventually(lambda: ("disable", "a") in fake.writes)


def test_the_watchdog_and_the_health_check_notice_a_hung_cycle(serve, daemon):
    server = serve(cloud(*spread(1)))
    with daemon.started(daemon.configure("hung_seconds = 1")):
        eventually(lambda: daemon.logs("Cycle ended") and daemon.get("/healthz").ok)
        with server.lock:
            eventually(lambda: daemon.get("/healthz").status_code == 503)
            daemon.systemd.settimeout(1)
            with pytest.raises(TimeoutError):
                for _ in range(100):
                    daemon.systemd.recv(1000)
        daemon.systemd.settimeout(90)
        daemon.hears("WATCHDOG=1")


def test_outages_never_kill_the_daemon_and_the_alerts_use_metrics_that_it_has(serve, daemon):
    server = serve(cloud(*spread(2, 3)))
    server.outages = [Outage("POST /identity")]
    with daemon.started(daemon.configure("dry_run = false")):
        assert "Keystone" in eventually(lambda: daemon.logs("Cycle ended"))[0]["summary"]
        server.outages = [
            Outage("GET .*/servers/detail", 429, 2),
            Outage("POST .*/servers/.*/action", 0, 1, takes_effect=True),
            Outage("GET .*/os-migrations", 500, 2),
            Outage("PUT .*/os-services", 502, 1),
        ]
        eventually(lambda: daemon.logs("Migrating"))
        server.tokens.clear()
        eventually(lambda: not server.cloud.hosts["a"].enabled)
        eventually(lambda: "\nmoacs_plan{" in daemon.get("/metrics").text)
        metrics = daemon.get("/metrics").text
    assert 'result="completed"} 2' in metrics
    assert [call[0] for call in server.cloud.writes].count("migrate") == 2
    assert not server.cloud.hosts["a"].enabled
    for name in re.findall(r"moacs_\w+", (ROOT / "etc" / "alerts.yaml").read_text()):
        assert re.search(rf"^{name}\b", metrics, re.MULTILINE), name
    assert server.credentials()["password"] not in (daemon.folder / "log").read_text()


def test_cycles_never_overlap(serve, daemon):
    serve(cloud(*spread(1))).latency_seconds = 0.02
    with daemon.started(conf := daemon.configure(every="interval_seconds = 0.01")):
        eventually(lambda: len(daemon.logs("Cycle ended")) >= 4)
    lines = [json.loads(line) for line in (daemon.folder / "log").read_text().splitlines()]
    marks = [
        line["event"] for line in lines if line["event"] in ("Reading the cloud", "Cycle ended")
    ]
    assert marks[:8] == ["Reading the cloud", "Cycle ended"] * 4
    assert inline_json("status", *conf)["cycles"][-1]["mode"] == "dry-run"


def test_with_cron_a_half_finished_drain_is_undone_at_once_but_no_cycle_runs(serve, daemon):
    left = host("z", enabled=False, disabled_reason=BEING_DRAINED, marks=("moacs-draining",))
    fake = serve(cloud(*spread(1, 1), left)).cloud
    far_off = f"cron = 0 0 1 {(datetime.now(UTC).month + 5) % 12 + 1} *"
    with daemon.started(daemon.configure("dry_run = false", every=far_off)):
        eventually(lambda: fake.hosts["z"].enabled)
    assert fake.writes == [("unmark", "z", "moacs-draining"), ("enable", "z")]


def test_status_says_whether_the_daemon_runs_and_that_a_killed_cycle_does_not(serve, daemon):
    serve(cloud(*spread(1, 2)), migrate_seconds=600)
    with daemon.started(daemon.configure("dry_run = false", every="")):
        eventually(lambda: daemon.logs("Migrating"))
        said = inline_json("status")["headline"]
        assert re.match(r"The daemon is running \(acting.* Next cycle: 20.* has been running", said)
    status = inline_json("status", status=1)
    assert status["headline"].startswith("No daemon is running. The last daemon died")
    assert status["cycles"][0]["outcome"] == "interrupted"


@pytest.mark.parametrize("cause", ["lock", "journal", "cloud"])
def test_status_healthz_and_the_metrics_all_say_when_it_cannot_act(serve, daemon, tmp_path, cause):
    server, state = serve(cloud(*spread(1, 2))), "\n[state]\nlock_url = nosuchkind://"
    if cause == "cloud":
        server.outages = [Outage("POST .*/servers/.*/action", 403)]
    with daemon.started(daemon.configure("dry_run = false" + state * (cause == "lock"))):
        if cause == "journal":
            with closing(sqlite3.connect(tmp_path / "state/journal.sqlite", timeout=60)) as journal:
                journal.execute("CREATE TRIGGER t BEFORE INSERT ON cycles BEGIN SELECT x; END")
        assert eventually(
            lambda: not (reply := daemon.get("/healthz")).ok and reply.text
        ).startswith(cause)
        assert f'moacs_unable{{cause="{cause}"}} 1.0' in daemon.get("/metrics").text
        eventually(lambda: inline_json("status", "--clear", "breaker")["problems"])
        inline("status", status=1)
        daemon.hears("WATCHDOG=1")  # a restart would not help
        if cause == "cloud":
            server.outages = []
            eventually(lambda: daemon.get("/healthz").ok)


def test_a_reload_applies_during_a_migration_and_reads_the_credentials_again(
    serve, daemon, tmp_path
):
    server = serve(cloud(*spread(3, 4)), migrate_seconds=600)
    with daemon.started(daemon.configure("dry_run = false")):
        eventually(lambda: daemon.logs("Migrating"))
        tenant = {"clouds": {"fake": {"auth": server.credentials("tenant")}}}
        (tmp_path / "clouds.yaml").write_text(json.dumps(tenant))
        daemon.process.send_signal(signal.SIGHUP)
        eventually(lambda: "403" in daemon.get("/healthz").text)
        assert not daemon.logs("Cycle ended")
        with server.lock:
            server.cloud.finish_copy(server.cloud.writes[-1][1])
        (ended, *_) = eventually(lambda: daemon.logs("Cycle ended"))
    assert ended["summary"].startswith(
        "1 migration. No further migration was started: the configuration"
    )


def test_a_stop_does_not_wait_for_the_compiler(serve, daemon, tmp_path, monkeypatch):
    serve(cloud(*spread(1, 2)))
    for name, value in copy_of_solver(tmp_path).items():
        monkeypatch.setenv(name, value)
    with daemon.started(daemon.configure()):
        eventually(lambda: "Compiling" in (tmp_path / "log").read_text())
        daemon.process.terminate()
        assert daemon.process.wait(60) == 0
    assert not list(tmp_path.rglob("kernels-*"))
    assert inline_json("status")["headline"].startswith("No daemon is running. Last cycle")


def test_frequent_reloads_do_not_put_off_the_cycle(serve, daemon):
    serve(cloud(*spread(1)))
    with daemon.started(daemon.configure(every="interval_seconds = 2")):
        eventually(lambda: daemon.logs("Cycle ended"))

        def reload_and_look():
            daemon.process.send_signal(signal.SIGHUP)
            return len(daemon.logs("Cycle ended")) > 1

        eventually(reload_and_look)
