"""`moacs drain` and `moacs wake`, over HTTP."""

import pytest
from msgspec.structs import replace

from adapters.clock import SystemClock
from moacs_operator.execution.cycle_record import recorded
from moacs_operator.journal.database import Database
from moacs_operator.journal.store import JOURNAL_FILE, Journal, open_journal
from moacs_operator.policy.cloud.holds import Hold, Kind
from tests.lab.common import eventually
from tests.support.clouds import DEFAULTS, cloud, group, host, server, spread
from tests.support.processes import MOACS, inline, inline_json, moacs, quick_conf, running


@pytest.fixture
def fake(serve):
    hosts = (
        host("a1", aggregates=("old",)),
        host("a2", aggregates=("old",)),
        host("b", aggregates=("new",)),
    )
    guests = (
        server("web", "a1"),
        server("db", "a2", status="SHUTOFF"),
        server("x", "b", opted_out=True),
    )
    return serve(cloud(*hosts, *guests)).cloud


@pytest.fixture
def conf(tmp_path):
    return quick_conf(tmp_path, "[neighborhoods]\nequivalent = old + new\n[run]\nlisten =")


@pytest.mark.parametrize("names", [("a1", "a2"), ("a*",), ("old",)])
def test_a_dry_run_shows_the_moves_and_what_blocks_them(fake, conf, names):
    said = inline("drain", *names, "--dry-run", *conf, status=1)
    assert said.stdout.startswith("moacs cannot drain a1, a2.")
    assert ("would migrate 1 server" in said.stdout, "db is SHUTOFF" in said.stderr) == (
        True,
        True,
    )
    plan = inline_json("drain", *names, "--dry-run", "--also-move", "stopped", *conf)
    assert (len(plan["migrations"]), fake.writes) == (2, [])


def test_a_name_that_is_unknown_changes_nothing(fake, conf):
    assert "Did you mean 'old'" in inline("drain", "a1", "olt", *conf, status=2).stderr
    assert fake.writes == []


def test_with_no_daemon_the_command_does_it_itself(fake, conf):
    inline("drain", "old", "--also-move=stopped", "--reason", "disks\n\x1b" + "x" * 300, *conf)
    assert fake.hosts["a2"].disabled_reason.startswith("moacs drain: disks \\x1bxx")
    assert len(fake.residents["b"]) == 3
    assert inline_json("wake", "old", "b", *conf)["outcome"]["woken"] == ["a1", "a2"]


def test_a_running_daemon_is_handed_the_request(fake, conf, tmp_path):
    fake.change_server("web", locked=True)
    with running([MOACS, "run", "--no-dry-run", *conf], log := tmp_path / "log"):
        eventually(lambda: "Cycle ended" in log.read_text())
        done = moacs("drain", "a1", "--also-move", "locked", *conf)
        assert ("request was passed" in done.stderr, "Migration completed" in done.stderr) == (
            True,
            True,
        )
        assert (fake.residents["a1"], fake.hosts["a1"].is_drained) == ({}, True)
        inline("wake", "a1", *conf)
        assert not fake.hosts["a1"].is_drained


def test_an_impossible_dry_run_says_so_with_one_line_for_each_cause(serve, tmp_path):
    locked = (server(f"l{n}", "a", 1, locked=True) for n in range(12))
    serve(cloud(*spread(1, 0), *locked, server("off", "a", 1, status="SHUTOFF")))
    done = inline("drain", "a", "--dry-run", *quick_conf(tmp_path), status=1)
    assert done.stdout.startswith("moacs cannot drain a.")
    errors = inline_json("drain", "a", "--dry-run", status=1)["outcome"]["errors"]
    assert (len(errors), "11 more servers" in errors[0]) == (2, True)


def test_status_lists_drained_hosts_and_cooldowns_and_keeps_real_events_in_view(serve, tmp_path):
    serve(cloud(*spread(1, 1)))
    inline("drain", "a", "--reason", "new disks", *(conf := quick_conf(tmp_path)))
    journal = open_journal(DEFAULTS, SystemClock())
    journal.hold(Hold(Kind.HOST_COOLDOWN, "resting-host", until=journal.clock.now() + 600))
    for _ in range(12):
        recorded(journal, "run", lambda _: None)
    text = inline("status", *conf).stdout
    assert all(said in text for said in ("new disks", "resting-host", "1 migration, 1 host"))
    assert text.count("Nothing changed") == 1
    assert len(inline_json("status", *conf)["cycles"]) == 10


def test_status_forgets_a_drained_host_that_was_enabled_by_hand_and_then_woken(serve, tmp_path):
    fake, conf = serve(cloud(*spread(1, 1))).cloud, quick_conf(tmp_path)
    inline("drain", "a", *conf)
    fake.enable("a")
    inline("wake", "a", *conf)
    assert inline_json("status", *conf)["drained"] == {}


@pytest.mark.parametrize("kind", [Kind.PAUSED, Kind.BREAKER])
def test_a_dry_run_says_that_a_pause_or_the_breaker_refuses_the_drain(serve, tmp_path, kind):
    serve(cloud(*spread(1, 1)))
    conf = quick_conf(tmp_path)
    Journal(Database(tmp_path / "state" / JOURNAL_FILE), SystemClock()).hold(Hold(kind, "", "x"))
    dry = inline("drain", "a", "--dry-run", *conf, status=None)
    assert "Nothing was changed" in inline("drain", "a", *conf, status=1).stderr
    assert any(word in dry.stdout + dry.stderr for word in ("paused", "breaker")), dry.stdout


def test_a_refused_drain_has_one_line_for_many_anti_affinity_groups(serve, tmp_path):
    parts = [host("a", 64), host("b", 64)]
    for n in range(25):
        pair = replace(group("anti-affinity", f"x{n}", f"y{n}"), name=f"app{n}")
        parts += [server(f"x{n}", "a", 1), server(f"y{n}", "b", 1), pair]
    serve(cloud(*parts))
    done = inline("drain", "a", "--dry-run", *quick_conf(tmp_path), status=1)
    assert done.stderr.count("cannot be emptied") == 1
