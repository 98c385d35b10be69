"""Several configuration files, as in every OpenStack service."""

import pytest

from adapters.errors import InputError
from adapters.files import to_json
from moacs_operator.config import layers
from moacs_operator.config.file import load_config
from moacs_operator.config.layers import Folder
from tests.support.clouds import BENCHMARK_CONF, cloud, spread
from tests.support.logs import logged
from tests.support.processes import inline, inline_json


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(layers, "DEFAULT_PATH", tmp_path / "etc" / "moacs.conf")

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_a_second_file_keeps_the_exclusions_of_the_first(write):
    snapshot = write("cloud.json", to_json(cloud(*spread(1, 2, 3))))
    first = write("first.conf", "[scope]\nexclude_hosts = a\n")
    plan = inline_json(
        "plan", "--snapshot", snapshot, "--config-file", first, "--config-file", BENCHMARK_CONF
    )
    assert plan["released"] == ["b"]


@pytest.mark.parametrize("last", ["file", "folder"])
def test_the_last_flag_wins_whether_it_names_a_file_or_a_folder(write, last):
    folder = write("d/two.conf", "[solver]\nseed = 2\n").parent
    flags = {
        "file": ["--config-file", write("one.conf", "[solver]\nseed = 1\n")],
        "folder": [f"--config-dir={folder}"],
    }
    after = flags.pop(last)
    (before,) = flags.values()
    snapshot = write("cloud.json", to_json(cloud(*spread(1))))
    plan = inline_json(*before, "plan", "--snapshot", snapshot, *after)
    assert plan["seed"] == {"file": 1, "folder": 2}[last]


def test_the_default_folder_follows_the_default_file_and_no_other(write):
    default = write("etc/moacs.conf", "[solver]\nseed = 1\neffort = 2\n")
    write("etc/moacs.conf.d/20-b.conf", "[solver]\nseed = 3\n")
    write("etc/moacs.conf.d/10-a.conf", "[solver]\nseed = 2\n[scope]\nexclude_hosts = a\n")
    for ignored in ("30-c.conf.dpkg-old", ".#40.conf"):
        write(f"etc/moacs.conf.d/{ignored}", "nonsense")
    for config in (load_config(), load_config(default)):
        assert (config.solver.seed, config.solver.effort) == (3, 2)
        assert config.scope.exclude_hosts == ("a",)
    assert load_config(write("other.conf", "")).solver.seed == 0
    extra = load_config(Folder(write("d/x.conf", "[solver]\nseed = 4\n").parent))
    assert (extra.solver.seed, extra.scope.exclude_hosts) == (4, ("a",))
    default.unlink()
    assert load_config().solver.seed == 3


def test_options_that_need_each_other_may_be_in_two_files(write):
    driver = write("driver.conf", "[power]\ndriver = command\n")
    assert load_config(driver, write("b.conf", "[power]\ncommand = true\n")).power.command == "true"
    with pytest.raises(InputError, match=r"driver\.conf, \[power\]"):
        load_config(driver, write("b.conf", "[solver]\nseed = 1\n"))


def test_a_list_that_drops_an_exclusion_gets_a_warning(write):
    files = [write(f"{n}.conf", f"[scope]\nexclude_hosts = {n}\n") for n in ("a", "a, b", "b")]
    with logged() as lines:
        assert load_config(*files).scope.exclude_hosts == ("b",)
    (line,) = lines
    assert "no longer has a." in line["event"]


def test_a_folder_that_is_missing_is_refused(tmp_path):
    said = inline("check-config", "--config-dir", tmp_path / "typo", status=2).stderr
    assert "typo: No such file" in said


def test_a_pause_finds_the_journal_of_a_later_file_despite_a_mistake(write, tmp_path):
    write("etc/moacs.conf", "[state]\ndirectory = /nonexistent\n[run]\nnonsense\n")
    write("etc/moacs.conf.d/state.conf", f"[state]\ndirectory = {tmp_path / 'there'}\n")
    inline("pause")
    assert (tmp_path / "there" / "journal.sqlite").exists()


def test_a_mistake_in_a_later_file_does_not_send_a_pause_to_another_journal(tmp_path):
    base, later = tmp_path / "moacs.conf", tmp_path / "logging.conf"
    base.write_text(f"[state]\ndirectory = {tmp_path}/real\n")
    later.write_text(f"[DEFAULT]\nlog_dir = {tmp_path}/logs\n")
    said = inline("pause", "--config-file", base, "--config-file", later).stdout
    assert inline_json("status", "--config-file", base, status=None)["paused"], said
