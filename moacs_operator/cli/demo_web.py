"""`moacs demo --web`."""

import os
import socket
import sys
import tempfile
from pathlib import Path

from adapters.errors import InputError
from adapters.fake import CLOUD_NAME
from adapters.fake.server import FakeServer
from adapters.snapshot import read_snapshot
from moacs_operator.cli.display import terminal
from moacs_operator.daemon.service import Daemon
from moacs_operator.daemon.web import require_extra
from moacs_operator.demo import living
from moacs_operator.demo.tenants import demo_cloud
from moacs_operator.runtime import logs


def demo_web(*, snapshot: Path | None, port: int, output: str) -> None:
    require_extra("`moacs demo --web`")
    start, port = read_snapshot(snapshot) if snapshot else demo_cloud(), _free_port(port)
    logs.use_level("error")
    with tempfile.TemporaryDirectory() as state:
        config, what = living.settings(state, port), "Giving a fake cloud some history"
        with terminal.progress(what) as show:
            cloud = living.cloud_with_a_past(start, config, lambda n, of: show(what, n, of))
        with FakeServer(cloud, says_fake=True) as server:
            _use_only(server, Path(state, "clouds.yaml"))
            login = server.credentials()
            shown = {
                "url": f"http://127.0.0.1:{port}/",
                "user": "admin",
                "password": login["password"],
            }

            def view() -> None:
                terminal.say(
                    "The real daemon runs on a fake cloud, until you press Ctrl-C.", "bold"
                )
                for label, key in (("Address", "url"), ("User", "user"), ("Password", "password")):
                    terminal.say(f"{label}: {shown[key]}")

            def announce() -> None:
                terminal.show(output, shown, view)
                sys.stdout.flush()

            Daemon(lambda: config, CLOUD_NAME).run(announce)


def _free_port(port: int) -> int:
    try:
        with socket.create_server(("127.0.0.1", port)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {os.strerror(error.errno or 0)}. Use another port."
        ) from None


def _use_only(server: FakeServer, clouds: Path) -> None:
    """The shell may have the variables of a real cloud."""
    server.write_clouds_yaml(clouds)
    for name in [name for name in os.environ if name.startswith("OS_")]:
        del os.environ[name]
    os.environ |= {"OS_CLIENT_CONFIG_FILE": str(clouds), "no_proxy": "127.0.0.1"}
