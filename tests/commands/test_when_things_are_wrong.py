"""The commands that an operator needs most, with a bad configuration or a bad journal."""

import shutil

import pytest

from tests.support.clouds import OURS, cloud, host, server, spread
from tests.support.processes import inline, inline_json, quick_conf

ACT = ("run", "--once", "--no-dry-run")


@pytest.mark.parametrize(
    "text",
    [
        "[budget]\nmax_migratons = 10\n[state]\ndirectory = {}",
        "[state]\ndirectory = {}\n[run]\nnonsense",
        "[stat]\ndirectory = {}",
        "[state] state_dir = {}",
        "[usage_options]\ndirectory = /proc/other\n[state]\ndirectory = {}\nretension = 1",
        "[state]\ndirectroy = {}  # the service's",
        "[state]\nDirectory {}\nlock_url = redis",
        "[state]\ndirectory = {}\ndirectory = /proc/elsewhere",
    ],
)
def test_pause_resume_and_status_reach_the_journal_despite_a_mistake(tmp_path, text):
    good, bad = tmp_path / "good.conf", tmp_path / "bad.conf"
    good.write_text(f"[state]\ndirectory = {tmp_path}/service")
    bad.write_text(text.format(tmp_path / "service"))
    assert "has a mistake" in inline("pause", "--config-file", bad).stderr
    assert [inline_json("status", "--config-file", c)["paused"] for c in (good, bad)] == [True] * 2
    inline("resume", "--config-file", bad)
    assert not inline_json("status", "--config-file", good)["paused"]
    assert "bad.conf" in inline("check-config", "--config-file", bad, status=2).stderr


@pytest.mark.parametrize(
    ("cron", "window", "warns"),
    [
        ("0 12 * * *", "22:00-06:00", True),
        ("* 23 * * sat", "Mon-Fri 22:00-06:00", True),
        ("30 5 * * sat", "Mon-Fri 22:00-06:00", False),
        ("0 23 13 * *", "Sun 22:00-24:00", False),
    ],
)
def test_a_schedule_that_never_falls_in_a_window_draws_a_warning(tmp_path, cron, window, warns):
    conf = quick_conf(tmp_path, f"[run]\ncron = {cron}\nwindows = {window}")
    assert ("No time of [run] cron is inside" in inline("check-config", *conf).stderr) == warns


def test_a_usage_source_that_is_not_installed_is_found_with_no_cloud(tmp_path):
    (conf := tmp_path / "moacs.conf").write_text("[usage]\nsource = promethus")
    assert "mean 'prometheus'" in inline("check-config", "--config-file", conf, status=2).stderr


@pytest.fixture
def full_cloud(serve, tmp_path):
    """Its journal is on a full disk."""
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "journal.sqlite").symlink_to("/dev/full")
    return serve(cloud(host("a"), server("a1", "a", 16), host("z", **OURS))).cloud


def test_restore_needs_no_journal(full_cloud):
    assert "no record" in inline_json("restore")["outcome"]["notes"][0]
    assert full_cloud.hosts["z"].enabled


def test_a_single_run_that_has_no_journal_fails_but_wakes_hosts(full_cloud, tmp_path):
    (conf := tmp_path / "moacs.conf").write_text("[reserve]\nconfirm_seconds = 0")
    assert inline_json(*ACT, "--config-file", conf, status=1)["outcome"]["woken"] == ["z"]


def test_doctor_and_status_name_a_full_disk(serve, tmp_path, monkeypatch):
    serve(cloud(*spread(1)))
    inline("run", "--once", *(conf := quick_conf(tmp_path)))
    full = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    for command in ("doctor", "status"):
        assert "its disk is full" in str(inline_json(command, *conf, status=1))


def test_a_single_run_fails_with_the_words_of_a_power_command_that_fails(serve, tmp_path):
    serve(cloud(*spread(1, 0)))
    (script := tmp_path / "power").write_text("echo 'No route to the BMC' >&2; exit 1")
    conf = quick_conf(tmp_path, f"[power]\ndriver = command\ncommand = sh {script}")
    assert "No route to the BMC" in inline(*ACT, *conf, status=1).stderr
    assert "No route to the BMC" in inline_json("status", status=1)["holds"][0]["reason"]


def test_sleeping_hosts_that_a_narrower_scope_leaves_out_are_named_and_restored(serve, tmp_path):
    fake = serve(cloud(*spread(1), host("z", **OURS))).cloud
    conf = quick_conf(tmp_path, "[scope]\nhosts = a")
    inline(*ACT, *conf)
    for command in ("plan", "doctor", "status"):
        assert "disabled z, which [scope] now excludes" in str(inline_json(command, *conf))
    inline("restore", *conf)
    assert fake.hosts["z"].enabled
