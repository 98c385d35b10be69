import os

import pytest
from hypothesis import HealthCheck, settings

from moacs_operator import logs

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path):
    """No test may find the developer's own cloud, journal or proxy."""
    for name in list(os.environ):
        if name.startswith("OS_") or name.lower().endswith("_proxy") or name == "NOTIFY_SOCKET":
            monkeypatch.delenv(name)
    empty = tmp_path / "no-clouds.yaml"
    empty.write_text("clouds: {}")
    monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(empty))
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    monkeypatch.setenv("COLUMNS", "80")
    logs.silence()
