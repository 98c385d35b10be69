"""The command line, as a process, on the fake cloud."""

import json
import os
import pty
import re
import subprocess
import uuid
from contextlib import suppress

import pytest

import solver
from adapters.fake.cloud import Fault
from adapters.fake.sample import sample_cloud
from adapters.files import to_json
from moacs_operator.cli import main
from moacs_operator.config.solver_names import SolverName
from tests.support.clouds import OURS, cloud, host, server, spread
from tests.support.processes import MOACS, inline, inline_json, moacs, quick_conf


def saved(folder, value, name="cloud.json"):
    (folder / name).write_text(to_json(value))
    return folder / name


def test_the_demo_consolidates_and_fits_80_columns():
    done = moacs("demo")
    said = done.stdout
    assert done.stderr == ""
    assert " 0  disabled\n" in said
    assert max(map(len, said.splitlines())) <= 80


def test_no_dry_run_sends_a_write_whatever_the_options(serve, tmp_path):
    hot = server("hot", "hot", 16, cpu_used=16)
    stale = host("stale", marks=("moacs-draining",), **OURS)
    fake = serve(cloud(*spread(1, 2, 0), host("hot"), hot, stale, server("s", "stale")))
    eager = "[run]\ndry_run = false\n[migration]\ndisable_first = true\n[power]\ndriver = command\n"
    conf = quick_conf(tmp_path, eager + f"command = touch {tmp_path / 'switched'}")
    for command in ("plan", "snapshot", "explain a", "run --once --dry-run", "status"):
        inline(*command.split(), *conf)
    inline("run", "--once")
    assert {call for call in fake.calls if not call.startswith("GET")} == {
        "POST /identity/v3/auth/tokens"
    }
    assert not (tmp_path / "switched").exists()


def test_a_snapshot_replays_to_the_same_plan_which_applies_once(serve, tmp_path):
    fake, conf = serve(sample_cloud(6, 14)).cloud, quick_conf(tmp_path)
    file = saved(tmp_path, inline_json("snapshot", *conf))
    plan = inline_json("plan", *conf)
    assert inline_json("plan", "--snapshot", file, *conf)["migrations"] == plan["migrations"]
    outcome = inline_json("apply", saved(tmp_path, plan, "plan.json"), *conf)["outcome"]
    assert sorted(outcome["disabled"]) == sorted(plan["released"]) != []
    fake.writes.clear()
    assert (
        "The plan is not valid" in inline("apply", tmp_path / "plan.json", *conf, status=1).stderr
    )
    assert fake.writes == []


def test_a_failure_shows_in_the_exit_code_and_the_status(serve, tmp_path):
    serve(cloud(*spread(1, 2))).cloud.faults["a1"] = Fault("error")
    conf = quick_conf(tmp_path)
    assert "in ERROR" in inline("run", "--once", "--no-dry-run", *conf, status=1).stderr
    assert "host-quarantine" in inline("status", status=1).stdout
    assert "Did you mean 'a1'" in inline("status", "--clear", "a11", status=2).stderr
    assert len(inline_json("status", "--clear", "a1")["holds"]) == 3


def test_pause_and_resume(serve, tmp_path):
    fake, run = serve(cloud(*spread(1, 2))).cloud, ("run", "--once", "--no-dry-run")
    inline("pause", "--reason", "upgrade")
    assert "moacs is paused" in inline(*run, *quick_conf(tmp_path)).stdout
    assert (fake.writes, inline_json("status")["holds"][0]["reason"]) == ([], "upgrade")
    inline("resume")
    assert inline_json(*run, *quick_conf(tmp_path))["outcome"]["disabled"] == ["a"]


def test_a_journal_that_cannot_be_written_stops_a_run_before_any_write(serve, tmp_path):
    fake, conf = serve(cloud(*spread(1, 2))).cloud, quick_conf(tmp_path)
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "journal.sqlite").symlink_to("/dev/full")
    assert "cannot be used" in inline("run", "--once", "--no-dry-run", *conf, status=1).stderr
    assert fake.writes == []


def test_doctor_shows_neighborhoods_and_gives_a_cure_for_each_failure(serve, tmp_path):
    fake = serve(sample_cloud(12, 12))
    findings = inline_json("doctor")
    assert {check["result"] for check in findings["checks"]} == {"ok"}
    assert [n["name"] for n in findings["neighborhoods"]] == ["rack-1", "rack-2"]
    conf = quick_conf(tmp_path, "[power]\ndriver = command\ncommand = false")
    assert "Run it manually" in " ".join(inline("doctor", *conf, status=1).stdout.split())
    assert fake.cloud.writes == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"password": "wrong-sesame"}, "Keystone refused the credentials"),
        ({"username": "tenant"}, "Give this user the admin role"),
        ({}, "Cannot reach Keystone"),
    ],
)
def test_a_cloud_that_cannot_be_used_gets_one_message(serve, tmp_path, change, message):
    fake = serve(sample_cloud())
    auth = fake.credentials() | change
    (tmp_path / "clouds.yaml").write_text(json.dumps({"clouds": {"fake": {"auth": auth}}}))
    if not change:
        fake.__exit__()
    done = moacs("plan", status=1)
    assert (done.stdout, done.stderr.count("Error:")) == ("", 1)
    assert message in done.stderr
    assert auth["password"] not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan", "moacs found no usable credentials"),
        ("plan --os-cloud nowhere", "nowhere was not found"),
        ("plan --snapshot missing.json", "missing.json: No such file"),
        ("plan --config-file missing.conf", "missing.conf: No such file"),
        ("plan --time-limit nan", "not a number"),
        ("plan --report no/such/folder.html", "cannot write the report there"),
        ("apply .", "Is a directory"),
        ("simulate --from-hour 999", "select no part of the workload"),
    ],
)
def test_bad_usage_exits_with_2(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert message in inline(*arguments.split(), status=2).stderr


def test_a_broken_clouds_yaml_is_named_without_its_password(serve, tmp_path):
    serve(sample_cloud())
    (tmp_path / "clouds.yaml").write_text("clouds:\n  fake:\n    password: @sesame")
    said = inline("plan", status=2).stderr
    assert said == f"Error: {tmp_path}/clouds.yaml, line 3: invalid YAML. Correct the file.\n"


def test_names_from_the_cloud_stay_text_on_the_terminal(tmp_path):
    name = "\x1b[2J[red]x\nError: forged"
    file = saved(tmp_path, cloud(*spread(0, 2), server("a1", "a", name=name)))
    for command in ("plan", "explain a1", "snapshot"):
        said = inline(*command.split(), "--snapshot", file, *quick_conf(tmp_path)).stdout
        assert "\x1b" not in said
        assert "\nError" not in said
        assert "[red]" in said


def test_a_large_plan_is_summarised_within_80_columns(tmp_path):
    said = inline("plan", "--snapshot", saved(tmp_path, sample_cloud(300, 900))).stdout.splitlines()
    assert len(said) < 60
    assert max(map(len, said)) <= 80


def test_names_with_a_domain_are_never_broken_at_80_columns(tmp_path):
    names = [f"overcloud-novacompute-{n}.rack-12.fra1.internal.example.org" for n in range(3)]
    guests = (server(str(uuid.uuid4()), name, locked=name == names[2]) for name in names)
    file = saved(tmp_path, cloud(*map(host, names), *guests))
    for command in ("plan", "snapshot"):
        said = inline(command, "-f", "table", "--snapshot", file, *quick_conf(tmp_path)).stdout
        assert max(map(len, said.splitlines())) <= 80
        assert {
            word.strip(",.:") for word in said.split() if re.search("nova|fra1|org", word)
        } == set(names)


def test_the_log_level_comes_from_the_flag_or_else_the_file(serve, tmp_path):
    serve(cloud(*spread(1)))
    conf = quick_conf(tmp_path, "[run]\nlog_level = warning")
    assert inline("plan", *conf).stderr == ""
    assert '"event": "Called"' in inline("plan", *conf, "--log-level", "debug").stderr


def test_journald_is_told_each_lines_priority(tmp_path):
    (conf := tmp_path / "moacs.conf").write_text("[budget]\nmax_migratons = 1")
    with (tmp_path / "log").open("w+") as log:
        stream = os.fstat(log.fileno())
        env = os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        for command in ("status", "check-config"):
            subprocess.run(
                [MOACS, command, "--config-file", conf], stderr=log, env=env, check=False
            )
        log.seek(0)
        assert [line[:3] for line in log] == ["<4>", "<3>"]


def test_a_terminal_shows_progress_and_doctor_samples_only_a_few_servers(serve):
    fake = serve(sample_cloud(12, 200))
    fake.latency_seconds = 0.02
    screen, terminal = pty.openpty()
    env, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen([MOACS, "doctor"], stdout=subprocess.DEVNULL, stderr=terminal, env=env):
        os.close(terminal)
        with suppress(OSError):  # the other end has closed
            while part := os.read(screen, 65_536):
                shown += part
    os.close(screen)
    assert re.search(rb"Sampling CPU use.* of 20", shown)
    assert len({call for call in fake.calls if call.endswith("diagnostics")}) == 20


def test_every_command_has_examples_and_completes():
    assert all("Examples" in command.epilog for command in main.moacs.commands.values())
    env = os.environ | {
        "_MOACS_COMPLETE": "bash_complete",
        "COMP_WORDS": "moacs pl",
        "COMP_CWORD": "1",
    }
    assert moacs(env=env).stdout.split() == ["plain,plan"]
    assert "_MOACS_COMPLETE" in moacs("completion", "bash").stdout
    assert SolverName.__args__ == solver.SOLVERS
