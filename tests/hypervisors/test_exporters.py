"""The presets on real exporters, scraped by a real Prometheus, on a host with real guests."""

import json
import math
import os
import re
from dataclasses import replace
from pathlib import Path

import pytest

from adapters.usage import prometheus
from tests.lab.common import eventually, free_port, write_ini
from tests.lab.hypervisors.settings import TOKENS
from tests.support.clouds import ROOT
from tests.support.processes import inline_json, running

pytestmark = pytest.mark.hypervisors

HOST = "cmp001"
PORTS = {"libvirt": 9177, "node": 9100, "ceilometer": 9101}


def start_exporters(node, folder):
    """On the lab's own bridge, which nothing outside can reach."""
    at = {name: f"{node.address}:{port}" for name, port in PORTS.items()}
    for module in ("libvirt.py", "libvirtmod.*"):  # Debian's binding fits this Python too
        (file,) = Path("/usr/lib/python3/dist-packages").glob(module)
        (folder / file.name).symlink_to(file)
    sources = [
        {"name": "guests", "interval": 2, "meters": ["cpu", "memory.usage", "memory.resident"]}
    ]
    (folder / "polling.yaml").write_text(json.dumps({"sources": sources}))
    polling = {"cfg_file": folder / "polling.yaml", "enable_notifications": False}
    polling |= {"enable_prometheus_exporter": True, "prometheus_listen_addresses": at["ceilometer"]}
    settings = {"DEFAULT": {"libvirt_type": "qemu", "transport_url": "fake:/"}, "polling": polling}
    settings["service_credentials"] = TOKENS  # it asks Nova for each guest's flavor
    write_ini(folder / "ceilometer.conf", settings)
    node.start(
        "ceilometer",
        *("sh", "-c", f'PYTHONPATH=$PYTHONPATH:{folder} exec "$@"', "-"),
        ROOT / ".lab/ceilometer/bin/ceilometer-polling",
        *("--polling-namespaces", "compute", "--config-file", folder / "ceilometer.conf"),
    )
    listen = "--web.listen-address"
    node.start(
        "libvirt",
        "prometheus-libvirt-exporter",
        listen,
        at["libvirt"],
        "--libvirt.export-nova-metadata",
    )
    node.start("node", "prometheus-node-exporter", f"{listen}={at['node']}")
    return list(at.values())


@pytest.fixture
def prometheus_url(hypervisors, tmp_path, monkeypatch):
    """The presets' minutes become seconds; tests/real has them on hours of history."""
    monkeypatch.setattr(prometheus, "_STEP_SECONDS", 2)
    monkeypatch.setattr(prometheus, "_FINE_STEP_SECONDS", 2)
    for name, preset in prometheus.PRESETS.items():
        cpu, memory = (re.sub(r"\[\d+m\]", "[12s]", q) for q in (preset.cpu, preset.memory))
        monkeypatch.setitem(prometheus.PRESETS, name, replace(preset, cpu=cpu, memory=memory))
    node, port = hypervisors.nodes[HOST], free_port()
    job = {"job_name": "host", "scrape_interval": "1s"}
    job["static_configs"] = [{"targets": start_exporters(node, tmp_path)}]
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    command = "prometheus --config.file=prometheus.yml --storage.tsdb.path=data"
    command += f" --web.listen-address=127.0.0.1:{port}"
    with running(command.split(), tmp_path / "prometheus.log", port, cwd=tmp_path):
        yield f"http://127.0.0.1:{port}"
    for name in PORTS:
        node.kill(name)


def test_each_preset_tells_a_busy_guest_from_an_idle_one(hypervisors, prometheus_url, tmp_path):
    busy, idle = hypervisors.boot(HOST), hypervisors.boot(HOST)
    hypervisors.tell(busy, "busy")

    def measured(preset):
        usage = {"source": "prometheus", "window_hours": 0.01, "percentile": 1}
        settings = {"usage": usage, "prometheus": {"url": prometheus_url, "servers": preset}}
        write_ini(conf := tmp_path / "moacs.conf", settings)
        cloud = inline_json("snapshot", "--config-file", conf)
        found = {item.get("id", item["name"]): item for item in cloud["servers"] + cloud["hosts"]}
        print(
            preset,
            [
                found[name].get(use)
                for name in (busy, idle, HOST)
                for use in ("cpu_used", "memory_used_mb")
            ],
        )
        # The first samples of the idle guest hold its boot.
        least = max(0.2, 3 * found[idle].get("cpu_used", math.inf))
        return found[busy].get("cpu_used", 0) > least and found

    for preset in ("libvirt_kumina", "ceilometer"):
        found = eventually(lambda preset=preset: measured(preset), 180, preset)
        assert found[busy]["cpu_used"] < 1.3
    assert 16 < found[busy]["memory_used_mb"] < 400
    assert 0.2 < found[HOST]["cpu_used"] <= os.cpu_count()
    assert 1024 < found[HOST]["memory_used_mb"] < found[HOST]["memory_mb"]
