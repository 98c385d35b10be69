"""Credentials, state and plans belong to one cloud, and a rehearsal touches nothing real."""

import json
import re
import shlex
import socket
from pathlib import Path

import pytest

from adapters.files import to_json
from adapters.identity import keystone_of
from moacs_operator.config import layers
from tests.lab.common import eventually
from tests.support.clouds import cloud, host, spread
from tests.support.processes import MOACS, inline, inline_json, quick_conf, running

ACT = ("run", "--once", "--no-dry-run")


@pytest.fixture
def two_clouds(serve, tmp_path, monkeypatch):
    """prod and test have the same hosts. `also-prod` is prod; `far` is its other region."""
    prod, test = serve(cloud(*spread(1, 2))), serve(cloud(*spread(1, 2)))
    prod.regions = ["one", "two"]
    clouds = {
        "prod": {"auth": prod.credentials()},
        "also-prod": {"auth": prod.credentials(), "region_name": "one"},
        "far": {"auth": prod.credentials(), "region_name": "two"},
        "test": {"auth": test.credentials()},
    }
    (tmp_path / "clouds.yaml").write_text(json.dumps({"clouds": clouds}))
    monkeypatch.delenv("OS_CLOUD")
    return prod.cloud, test.cloud


@pytest.mark.parametrize("other", ["test", "far"])
@pytest.mark.parametrize(
    "command", [ACT, ("run",), ("restore",), ("pause",), ("resume",), ("status",)]
)
def test_another_clouds_journal_is_refused_by_name(two_clouds, tmp_path, command, other):
    conf = quick_conf(tmp_path)
    inline("run", "--once", "--os-cloud", "prod", *conf)
    said = inline(*command, "--os-cloud", other, *conf, status=2).stderr
    assert re.search(rf"belongs to the cloud prod \(.*region one\), not {other} \(", said)
    assert [fake.writes for fake in two_clouds] == [[], []]
    assert not inline_json("status")["paused"]


def test_a_journal_serves_its_cloud_under_any_name_and_can_be_given_to_another(
    two_clouds, tmp_path
):
    conf = quick_conf(tmp_path)
    inline(*ACT, "--os-cloud", "prod", *conf)
    assert "for the cloud prod" in " ".join(
        inline("pause", "--os-cloud", "also-prod").stdout.split()
    )
    assert (
        "belongs to the cloud prod" in inline_json("plan", "--os-cloud", "test", *conf)["notes"][0]
    )
    inline("doctor", "--os-cloud", "test", *conf, status=1)
    inline("status", "--clear", "cloud")
    inline("run", "--once", "--os-cloud", "test", *conf)
    assert inline_json("status")["cloud"]["name"] == "test"


def test_a_pause_goes_by_the_name_where_the_credentials_cannot_be_read(two_clouds, tmp_path):
    inline("run", "--once", "--os-cloud", "prod", *quick_conf(tmp_path))
    (tmp_path / "clouds.yaml").unlink()
    inline("pause", "--os-cloud", "test", status=2)
    assert inline_json("pause", "--os-cloud", "prod")["paused"]


@pytest.mark.parametrize("other", ["test", "far"])
def test_a_plan_and_its_report_name_their_cloud_and_no_other_applies_it(
    two_clouds, tmp_path, other
):
    conf, page = quick_conf(tmp_path), tmp_path / "plan.html"
    plan = inline("--os-cloud", "prod", "plan", "-f", "json", "--report", page, *conf).stdout
    (saved := tmp_path / "plan.json").write_text(plan)
    assert "Cloud: prod (127.0.0.1" in page.read_text()
    assert "for the cloud prod" in inline("apply", saved, "--os-cloud", other, status=2).stderr
    assert [fake.writes for fake in two_clouds] == [[], []]
    assert inline_json("apply", saved, "--os-cloud=also-prod", *conf)["outcome"]["moved"]


def test_each_spelling_of_one_keystone_is_the_same_and_keeps_no_password():
    urls = "https://Id.example.org/v3/", "https://me:sesame@id.example.org:443"
    assert set(map(keystone_of, urls)) == {"id.example.org"}


def test_the_installed_credentials_are_found_with_no_variable(two_clouds, tmp_path, monkeypatch):
    monkeypatch.delenv("OS_CLIENT_CONFIG_FILE")
    (own := tmp_path / "own.yaml").write_text("clouds: {prod: {}}")
    monkeypatch.setattr("adapters.openstack.client.credentials.CONFIG_FILES", [str(own)])
    conf = quick_conf(tmp_path, f"[cloud]\nname = prod\nclouds_file = {tmp_path}/clouds.yaml")
    for flags, name in (((), "prod"), (("--os-cloud", "test"), "test")):
        assert inline_json("snapshot", *flags, *conf)["cloud"]["name"] == name


def test_a_socket_that_the_unit_bars_is_not_blamed_on_the_credentials(serve, monkeypatch):
    def barred(**_):
        socket.socket(socket.AF_DECnet)

    serve(cloud(*spread(1)))
    monkeypatch.setattr("adapters.openstack.client.credentials.Connection", barred)
    said = inline("plan", status=1).stderr
    assert ("Address family not supported" in said, "credentials" in said) == (True, False)


@pytest.fixture
def exports(tmp_path_factory):
    """What `moacs fake-cloud` tells the user to paste."""
    folder = tmp_path_factory.mktemp("fake")
    (folder / "cloud.json").write_text(to_json(cloud(*spread(1, 2))))
    with running([MOACS, "fake-cloud", "--snapshot", folder / "cloud.json"], log := folder / "log"):
        line = eventually(lambda: re.search(r"export (.*)\n", log.read_text()))[1]
        yield dict(pair.split("=") for pair in shlex.split(line))


@pytest.mark.parametrize("pasted", ["the line", "only the credentials"])
def test_a_rehearsal_never_runs_the_real_power_command(exports, tmp_path, monkeypatch, pasted):
    real = f"[power]\ndriver = command\ncommand = touch {tmp_path}/switched\n"
    if pasted == "the line":
        real += f"[state]\ndirectory = {tmp_path}/real\nlock_url = redis://127.0.0.1:1\n"
        names = exports
    else:
        copy = Path(exports["OS_CLIENT_CONFIG_FILE"]).read_text()
        (tmp_path / "clouds.yaml").write_text(copy)
        names = {"OS_CLOUD": "fake", "OS_CLIENT_CONFIG_FILE": str(tmp_path / "clouds.yaml")}
    monkeypatch.setattr(layers, "DEFAULT_PATH", quick_conf(tmp_path, real)[1])
    for name, value in names.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    for command in (("doctor",), ACT, ("pause",), ("resume",)):
        inline(*command)
    assert inline_json("status")["sleeping"] in ({"a": "stopping"}, {"a": "off"})
    assert not {"switched", "real"} & {path.name for path in tmp_path.iterdir()}


def test_a_rehearsal_shell_does_not_pause_the_fake_in_place_of_the_cloud_that_is_named(
    exports, monkeypatch
):
    for name, value in exports.items():
        monkeypatch.setenv(name, value)
    assert "fake-cloud" in inline("pause", "--os-cloud", "prod", status=2).stderr


@pytest.mark.parametrize(
    ("variable", "flags", "read"),
    [("", (), "east"), ("west", (), "west"), ("east", ("--os-region-name", "west"), "west")],
)
def test_the_region_is_chosen_as_by_the_openstack_command(
    serve, tmp_path, monkeypatch, variable, flags, read
):
    regions = []
    for name in ("east", "west"):
        fake = serve(cloud(host(name)))
        fake.regions = [name]
        regions.append({"name": name, "values": {"auth": fake.credentials()}})
    prod = {"auth": fake.credentials(), "regions": regions}
    (tmp_path / "clouds.yaml").write_text(json.dumps({"clouds": {"prod": prod}}))
    monkeypatch.setenv("OS_REGION_NAME", variable)
    found = inline_json("snapshot", "--os-cloud", "prod", *flags, *quick_conf(tmp_path))
    assert ([h["name"] for h in found["hosts"]], found["cloud"]["region"]) == ([read], read)
