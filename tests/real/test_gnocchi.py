"""A real Gnocchi, with the load that Prometheus holds too, stored as Ceilometer stores it."""

import uuid
from collections import defaultdict

import pytest
import requests

from adapters.clock import SimulatedClock
from adapters.openstack.client.api import Api
from adapters.openstack.client.credentials import connect
from adapters.snapshot import Use
from moacs_operator.wiring import usage_context, usage_source
from tests.lab.common import free_port
from tests.support.clouds import DEFAULTS, ROOT, cloud, configured, host, server
from tests.support.load_history import END, GUESTS, MINUTES, measure
from tests.support.processes import running

pytestmark = pytest.mark.real

IDS = {name: str(uuid.uuid4()) for name in (*(guest[0] for guest in GUESTS), "unknown", "new")}


@pytest.fixture
def gnocchi(tmp_path, mariadb):
    (url, database), port = mariadb, free_port()
    (tmp_path / "gnocchi.conf").write_text(
        f"[DEFAULT]\ncoordination_url = file://{tmp_path}/locks\n[api]\nauth_mode = basic\n"
        f"[indexer]\nurl = {url}\n[storage]\ndriver = file\nfile_basepath = {tmp_path}/measures"
    )
    command = [ROOT / ".lab/extras/bin/python", ROOT / "tests/lab/gnocchid.py", port]
    command += ["--config-file", tmp_path / "gnocchi.conf"]
    with database(), running(command, tmp_path / "gnocchi.log", port):
        yield f"http://127.0.0.1:{port}"


def caller(url):
    session = requests.Session()
    session.trust_env, session.auth = False, ("admin", "")

    def post(path, body):
        reply = session.post(f"{url}/v1/{path}", json=body)
        assert reply.ok, reply.text
        if path.endswith("/measures"):  # in place of metricd
            session.get(f"{url}/v1/{path}?refresh=true")

    return post


def source_at(url):
    login = {"auth_type": "http_basic", "auth": {"username": "admin", "password": "-"}}
    api = Api(connect(None, 30, only=login | {"metric_endpoint_override": url}))
    config = configured(DEFAULTS, usage={"source": "gnocchi"}, load={"by_time_of_day": True})
    return usage_source(config, usage_context(config, None, SimulatedClock(END)), api)


def store_the_load(url):
    post, points = caller(url), defaultdict(list)
    periods = [{"granularity": 300, "timespan": "30 days"}, {"granularity": 3600, "points": 99}]
    post("archive_policy", {"name": "low", "aggregation_methods": ["mean"], "definition": periods})
    post("resource_type", {"name": "instance"})
    for name, _, seconds, mib, minutes in GUESTS:
        memory = "memory.resident" if name == "steady" else "memory.usage"
        for minute in minutes[::5]:
            at = END - 60 * (MINUTES - minute)
            points[name, "cpu"].append({"timestamp": at, "value": seconds(minute) * 10**9})
            points[name, memory].append({"timestamp": at, "value": mib})
    for name in IDS.keys() - {"unknown"}:
        metrics = {metric: {"archive_policy_name": "low"} for n, metric in points if n == name}
        post("resource/instance", {"id": IDS[name], "metrics": metrics})
    for (name, metric), measures in points.items():
        path = f"resource/instance/{IDS[name]}/metric/{metric}/measures"
        post(path, list({point["timestamp"]: point for point in measures}.values()))


def test_it_agrees_with_prometheus_on_the_same_load(gnocchi, prometheus):
    store_the_load(gnocchi)
    source = source_at(gnocchi)
    uses = source.measure(cloud(host("a"), *(server(id_, "a") for id_ in IDS.values()))).servers
    expected = measure(prometheus | {"servers": "ceilometer"}).servers
    for field in Use.__struct_fields__:
        found = {name: getattr(uses[id_], field) for name, id_ in IDS.items()}
        assert found == pytest.approx(
            {name: getattr(expected.get(name), field, None) for name in IDS}, abs=0.07
        )  # Prometheus loses one minute in fifteen where a counter restarts
    (use,) = source.measure(cloud(host("a"), server(IDS["unknown"], "a"))).servers.values()
    assert use.cpu_used is None


POLICIES = {  # the first two are Ceilometer's
    "ceilometer-low": {300: "30 days"},
    "ceilometer-high": {1: "1 hour", 60: "1 day", 3600: "365 days"},
    "hourly-too": {300: "30 days", 3600: "365 days"},
    "short": {1: "1 hour"},
    "no-mean": {300: "30 days"},
}


def store_a_day(post, policy, hours=26):
    """A server that used 7.5 cores and 15,000 MiB until 12 hours ago, and little since."""
    id_, series = str(uuid.uuid4()), defaultdict(list)
    for at in range(END - hours * 3600, END, 300):
        quiet = at - (END - 12 * 3600)
        cores, mib = (0.2, 2000) if quiet > 0 else (7.5, 15_000)
        series["cpu"].append({"timestamp": at, "value": (cores * quiet + 10**6) * 10**9})
        series["memory.usage"].append({"timestamp": at, "value": mib})
    metrics = {metric: {"archive_policy_name": policy} for metric in series}
    post("resource/generic", {"id": id_, "metrics": metrics})
    for metric, measures in series.items():
        post(f"resource/generic/{id_}/metric/{metric}/measures", measures)
    return id_


def test_each_archive_policy_gives_the_peak_of_the_day_or_a_note(gnocchi):
    post = caller(gnocchi)
    for name, lifetimes in POLICIES.items():
        periods = [{"granularity": step, "timespan": life} for step, life in lifetimes.items()]
        methods = ["max" if name == "no-mean" else "mean"]
        policy = {"name": name, "aggregation_methods": methods, "definition": periods}
        post("archive_policy", policy)
    ids = {name: store_a_day(post, name) for name in POLICIES}
    ids["new"] = store_a_day(post, "ceilometer-high", hours=3)
    day, hour = (7.5, 15_000, 0.2, 2000), (0.2, 2000, 0.2, 2000)
    expected = dict.fromkeys(ids, day) | {"new": hour, "short": hour, "no-mean": (None,) * 4}
    for names, notes in (
        (["ceilometer-high", "new"], []),
        (["ceilometer-high", "ceilometer-low"], []),  # they share no granularity
        (["ceilometer-high", "hourly-too"], []),  # they share only the hour
        (["ceilometer-high", "short"], ["policy short keeps"]),  # they share only the second
        (list(ids), ["policy short keeps", "cpu of 1 server,", "memory.usage of 1 server,"]),
    ):
        source, snapshot = (
            source_at(gnocchi),
            cloud(*(server(ids[n], "a") for n in names), host("a")),
        )
        for usage in (source.measure(snapshot), source.measure(snapshot)):
            for name in names:
                use = usage.servers[ids[name]]
                found = use.cpu_used, use.memory_used_mb, use.cpu_sustained, use.memory_sustained_mb
                assert found == pytest.approx(expected[name]), (name, names)
            assert all(words in note for words, note in zip(notes, usage.notes, strict=True))
