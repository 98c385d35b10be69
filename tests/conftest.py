import gc
import os
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from adapters.clock import SystemClock
from adapters.fake import CLOUD_NAME
from adapters.fake.cloud import FakeCloud
from adapters.fake.server import FakeServer
from moacs_operator.runtime import logs
from tests.lab.common import points_elsewhere
from tests.support.hypervisors import real_hypervisors
from tests.support.production import real_production

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full garbage collection visits all modules and tests again


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path):
    """No test may find the developer's own cloud, journal or proxy."""
    for name in list(os.environ):
        if points_elsewhere(name) or name == "NOTIFY_SOCKET":
            monkeypatch.delenv(name)
    empty = tmp_path / "no-clouds.yaml"
    empty.write_text("clouds: {}")
    monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(empty))
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    monkeypatch.setenv("COLUMNS", "80")
    logs.silence()


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """Serves a snapshot over HTTP, as the cloud that commands will find."""
    with ExitStack() as stack:

        def start(snapshot, migrate_seconds=0.05):
            server = FakeServer(FakeCloud(snapshot, SystemClock(), migrate_seconds))
            server.write_clouds_yaml(tmp_path / "clouds.yaml")
            monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(tmp_path / "clouds.yaml"))
            monkeypatch.setenv("OS_CLOUD", CLOUD_NAME)
            return stack.enter_context(server)

        yield start


@pytest.fixture(scope="session")
def _hypervisor_lab(tmp_path_factory):
    with real_hypervisors(tmp_path_factory.mktemp("hypervisors")) as stage:
        yield stage


@pytest.fixture
def hypervisors(_hypervisor_lab, monkeypatch):
    """An empty cloud on real libvirt, as the cloud that commands will find."""
    yield from _entered(_hypervisor_lab, monkeypatch)


@pytest.fixture(scope="session")
def _production_lab(tmp_path_factory):
    with real_production(tmp_path_factory.mktemp("production")) as stage:
        yield stage


@pytest.fixture
def production(_production_lab, monkeypatch):
    """The same with Ceph, Cinder, OVN and two cells."""
    yield from _entered(_production_lab, monkeypatch)


def _entered(stage, monkeypatch):
    monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(stage.clouds_yaml))
    monkeypatch.setenv("OS_CLOUD", "lab-admin")
    with stage.controller.network():
        yield stage
        stage.clear()
