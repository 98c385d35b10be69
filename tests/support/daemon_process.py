"""The daemon as a process, with a real notify socket."""

import json
import os
import socket
import tempfile
from contextlib import contextmanager
from pathlib import Path

import requests

from tests.lab.common import free_port
from tests.support.processes import MOACS, quick_conf, running


class Daemon:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()

    def configure(self, run="", every="interval_seconds = 0.3"):
        text = f"[reserve]\ncheck_seconds = 0.3\n[run]\nlisten = 127.0.0.1:{self.port}\n{every}\n"
        return quick_conf(self.folder, text + run)

    @contextmanager
    def started(self, conf):
        with (
            tempfile.TemporaryDirectory() as short,  # a socket's path has about 100 bytes
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as self.systemd,
        ):
            self.systemd.bind(path := str(Path(short, "notify")))
            self.systemd.settimeout(90)
            env = os.environ | {"NOTIFY_SOCKET": path, "WATCHDOG_USEC": "600000"}
            with running([MOACS, "run", *conf], self.folder / "log", env=env) as self.process:
                self.hears("READY=1")
                yield

    def hears(self, message):
        while not self.systemd.recv(1000).decode().startswith(message):
            pass

    def logs(self, event):
        lines = map(json.loads, (self.folder / "log").read_text().split("\n")[:-1])
        return [line for line in lines if line["event"] == event]

    def get(self, path):
        return requests.get(f"http://127.0.0.1:{self.port}{path}", timeout=30)
