"""The presets on a real Prometheus that holds two hours of history, behind TLS and a password."""

import json
import re
import subprocess

import pytest
import requests
import yaml

from adapters.errors import CloudError
from tests.lab.common import eventually, free_port
from tests.support.clouds import ROOT, cloud, host, spread
from tests.support.load_history import MINUTES, PASSWORD, as_openmetrics, guest, measure, source_of
from tests.support.processes import MOACS, quick_conf, running

pytestmark = pytest.mark.real


@pytest.mark.parametrize("preset", ["libvirt", "ceilometer"])
def test_both_presets_agree_through_moves_restarts_duplicates_and_gaps(prometheus, preset):
    uses = measure(prometheus | {"servers": preset}).servers
    cores = {"steady": 2, "idle": 0, "moved": 1, "rebooted": 1, "peaky": 4}
    assert {id_: use.cpu_used for id_, use in uses.items()} == pytest.approx(cores, abs=0.05)
    assert (uses["steady"].memory_used_mb, uses["moved"].memory_used_mb) == (2048, 1024)
    assert uses["peaky"].cpu_sustained == pytest.approx(0.1, abs=0.01)
    assert uses["steady"].cpu_highest == pytest.approx(2, abs=0.05)
    assert all(use.cpu_highest >= use.cpu_sustained for use in uses.values() if use.cpu_sustained)


@pytest.mark.parametrize("preset", ["libvirt", "ceilometer"])
def test_a_query_that_is_too_large_is_split_and_gives_the_same(tmp_path, preset):
    ids = [f"{number:08x}" for number in range(400)]
    lines = [
        line
        for cores, id_ in enumerate(ids)
        for line in guest(id_, "a", lambda m, c=cores: 60 * c * m, 512, range(0, MINUTES + 1, 2))
    ]
    (tmp_path / "history").write_text(as_openmetrics(lines))
    (tmp_path / "prometheus.yml").write_text("{}")
    command = "promtool tsdb create-blocks-from openmetrics history data"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    command = "prometheus --config.file=prometheus.yml --storage.tsdb.path=data"
    command += f" --query.max-samples=10000 --web.listen-address=127.0.0.1:{(port := free_port())}"
    settings = {"url": f"http://127.0.0.1:{port}", "servers": preset}
    with running(command.split(), tmp_path / "log", port, cwd=tmp_path):
        eventually(lambda: "Server is ready" in (tmp_path / "log").read_text())
        uses = measure(settings).servers
        assert [uses[id_].cpu_used for id_ in ids] == pytest.approx(range(400), rel=0.01)
        whole = {"server_label": "resource", "server_cpu_query": "rate(ceilometer_cpu[15m])"}
        with pytest.raises(CloudError, match=r"too many samples.*\$part"):
            measure(settings | whole)


def test_node_exporter_gives_the_load_of_a_host_known_by_its_short_name(prometheus):
    ((name, use),) = measure(prometheus).hosts.items()
    assert (name, use.cpu_used, use.memory_used_mb) == ("a", pytest.approx(3), 12_288)
    assert use.memory_sustained_mb == 12_288 - 5 * 1024  # free huge pages are no overload


def test_a_query_gives_the_watts_of_a_host(prometheus):
    query = "max by (nodename) (node_uname_info) * 130"
    assert source_of(prometheus).of_hosts(query, cloud(host("a"), host("b"))) == {"a": 130}


def test_a_custom_query_replaces_the_preset(prometheus):
    custom = {"server_label": "resource", "server_cpu_query": "ceilometer_memory_usage / 512"}
    assert measure(prometheus | custom).servers["steady"].cpu_used == 4


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"username": "you"}, "refused the credentials"),
        ({"ca_file": ""}, "TLS connection to Prometheus failed"),
        ({"server_cpu_query": "rate("}, "refused a query"),
    ],
)
def test_a_mistake_is_named_without_the_secret(prometheus, mistake, message):
    with pytest.raises(CloudError, match=message) as caught:
        measure(prometheus | mistake)
    assert PASSWORD not in str(caught.value)


def test_the_alert_rules_are_valid():
    said = subprocess.check_output(["promtool", "check", "rules", ROOT / "etc" / "alerts.yaml"])
    assert b"SUCCESS" in said


def test_the_documented_rule_silences_only_the_hosts_that_we_powered_off(tmp_path):
    (rules,) = re.findall(
        r"```yaml\n(.*?)```", (ROOT / "docs/how-to/monitor.md").read_text(), re.DOTALL
    )
    (rule,) = yaml.safe_load(rules)
    inputs = [f'up{{job="node",instance="{name}:9100"}}' for name in "ab"]
    inputs = [{"series": name, "values": "0x9"} for name in inputs] + [
        {"series": f'moacs_host_state{{host="{name}",state="{state}"}}', "values": "1x9"}
        for name, state in (("a", "off"), ("b", "in_use"))
    ]
    down = {"labels": 'up{job="node",instance="b:9100",host="b"}', "value": 0}
    case = {"expr": rule["expr"], "eval_time": "5m", "exp_samples": [down]}
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": [case]}
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"tests": [test]}))
    subprocess.run(["promtool", "test", "rules", tmp_path / "test.yml"], check=True)


def test_every_query_of_the_dashboard_has_an_answer_from_a_running_daemon(serve, tmp_path):
    dashboard = json.loads((ROOT / "etc/grafana-dashboard.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    serve(cloud(*spread(1, 3)))
    ours, port, session = free_port(), free_port(), requests.Session()
    session.trust_env = False
    text = f"[run]\nlisten = 127.0.0.1:{ours}\ninterval_seconds = 1\n[reserve]\ncheck_seconds = 1\n"
    conf = quick_conf(tmp_path, text + "[power]\ndriver = ironic")
    job = {"job_name": "moacs", "static_configs": [{"targets": [f"127.0.0.1:{ours}"]}]}
    settings = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))

    def values(query):
        form = {"query": query.replace("$__range", "5m").replace("$__rate_interval", "5m")}
        reply = session.post(f"http://127.0.0.1:{port}/api/v1/query", form).json()
        return [float(series["value"][1]) for series in reply["data"]["result"]]

    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command.append(f"--web.listen-address=127.0.0.1:{port}")
    with (
        running([MOACS, "run", "--no-dry-run", *conf], tmp_path / "moacs.log"),
        running(command, tmp_path / "prometheus.log", port, cwd=tmp_path),
    ):
        (energy,) = (query for query in queries if "kwh" in query)
        eventually(lambda: any(values(energy)))
        assert [query for query in queries if not values(query)] == []
        assert values(next(query for query in queries if 'state="off"' in query)) == [1]
