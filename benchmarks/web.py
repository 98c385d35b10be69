"""How fast the API and the web page answer on a large cloud, and whether clients delay a wake."""

import argparse
import os
import random
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import requests
from msgspec.structs import replace
from sqlalchemy import Table, insert

from adapters.clock import SystemClock
from adapters.fake import CLOUD_NAME
from adapters.fake.cloud import FakeCloud
from adapters.fake.sample import sample_cloud
from adapters.fake.server import FakeServer
from adapters.snapshot import Snapshot
from adapters.threads import in_thread
from moacs_operator.journal import tables
from moacs_operator.journal.database import Database
from moacs_operator.journal.store import Journal
from moacs_operator.policy.cloud.holds import Hold, Kind
from moacs_operator.policy.reserve.disabled import IDLE
from moacs_operator.web.serving.app import ROUTES

_DAY, _DAYS = 86_400, 90
_SERVERS_PER_HOST, _RACK, _ZONES, _FLAVORS = 10, 40, 3, 20
_MIGRATIONS_PER_HOST = 40  # in the history
_TRIES = 5
_EAGER_CLIENTS, _SILENT_CLIENTS = 20, 60


def large_cloud(hosts: int) -> Snapshot:
    """A fifth of the hosts is disabled."""
    cloud = sample_cloud(hosts, hosts * _SERVERS_PER_HOST, _RACK)
    idle = {host.name for host in cloud.hosts[4::5]}
    heir = {h.name: cloud.hosts[n - 1 - n // 5 % 4].name for n, h in enumerate(cloud.hosts)}
    return replace(
        cloud,
        hosts=tuple(
            replace(
                host,
                zone=f"zone-{number // _RACK % _ZONES}",
                vcpus=128,
                memory_mb=393_216,
                disk_gb=4000,
                enabled=host.name not in idle,
                disabled_reason=IDLE if host.name in idle else None,
            )
            for number, host in enumerate(cloud.hosts)
        ),
        servers=tuple(
            replace(
                server,
                host=heir[server.host] if server.host in idle else server.host,
                flavor=f"{server.flavor}.{number % (_FLAVORS // 4)}",
            )
            for number, server in enumerate(cloud.servers)
        ),
    )


def write_history(file: Path, cloud: Snapshot) -> None:
    """Each disabled host was powered off and on every day."""
    rng, start, database = random.Random(1), time.time() - _DAYS * _DAY, Database(file)
    rows: dict[Table, list[dict[str, Any]]] = {
        table: [] for table in (tables.periods, tables.moves, tables.events, tables.hours)
    }

    def event(at: float, kind: str, subject: str) -> None:
        about = {"action": kind, "subject": subject, "detail": "a reason", "result": "completed"}
        rows[tables.events].append({"at": at, **about})

    for day in (start + n * _DAY for n in range(_DAYS)):
        for host in cloud.hosts[4::5]:
            for begins, ends, is_off in (
                (0, 300, False),
                (300, 40_000, True),
                (40_000, 40_400, False),
            ):
                times = {"started": day + begins, "ended": day + ends}
                rows[tables.periods].append({"host": host.name, "is_off": is_off, **times})
            for kind in ("disable", "power off", "power on", "enable", *["host state"] * 5):
                event(day, kind, host.name)
        for _ in range(len(cloud.hosts) * _MIGRATIONS_PER_HOST // _DAYS):
            server, source = rng.choice(cloud.servers), rng.choice(cloud.hosts).name
            rows[tables.moves].append(
                dict.fromkeys(("started", "ended", "deadline"), day)
                | {"cycle": "old", "server": server.id, "name": server.name, "source": source}
                | {"destination": server.host, "purpose": "drain", "after_record": 0}
                | {"outcome": "completed", "detail": "", "reason": f"to empty {source}"}
            )
            for kind in ("migration started", "migration completed"):
                event(day, kind, server.id)
    size = len(cloud.hosts)
    for hour in range(int(start // 3600), int(time.time() // 3600)):
        on = size - size // 5 * (hour % 24 < 11)
        figures = {"hosts_on": on, "enabled": on, "demand": 0.7 * on, "reserve": 0.1 * on}
        rows[tables.hours].append({"hour": hour, "hosts": size, **figures})
    with database.transaction() as connection:
        for table, values in rows.items():
            connection.execute(insert(table), values)
    Journal(database, SystemClock()).hold(Hold(Kind.POWER_FAULT, cloud.hosts[4].name, "No answer"))
    database.close()
    print("The journal has", ", ".join(f"{len(v):,} {t.name}" for t, v in rows.items()))


class Client:
    def __init__(self, port: int, fake: FakeServer) -> None:
        self.port, self._session = port, requests.Session()
        self._session.trust_env = False
        self._token = fake.api().connection.session.get_token() or ""

    def ask(self, path: str, body: dict[str, Any] | None = None) -> requests.Response:
        url, headers = f"http://127.0.0.1:{self.port}{path}", {"X-Auth-Token": self._token}
        return self._session.request("POST" if body else "GET", url, json=body, headers=headers)

    def seconds_for(self, path: str) -> float:
        began = time.monotonic()
        self.ask(path).raise_for_status()
        return time.monotonic() - began


def wait_for(condition: Callable[[], object]) -> None:
    until = time.monotonic() + 1800
    while time.monotonic() < until:
        try:
            if condition():
                return
        except requests.ConnectionError:
            pass
        time.sleep(0.2)
    raise TimeoutError


def reads_of(client: Client, cloud: Snapshot, request: str) -> list[str]:
    """Every route that reads, and the arguments that make a route work harder."""
    host, plan = cloud.hosts[0].name, client.ask("/v1/plan").json()["id"]
    needed = {"/host": f"name={host}", "/wake": f"name={host}", "/clear": "name=all"}
    needed |= {"/approve": f"id={plan}", "/request": f"id={request}"}
    paths = [route.path.format(id=request) for route in ROUTES if route.method == "GET"]
    return [
        *(f"{path}?{needed[path]}" if path in needed else path for path in paths),
        *(f"/history?q={text}" for text in (host, cloud.servers[9].name, "part-of-a-name")),
        *("/plan?whole=1", "/capacity?days=90&flavor=8x65536", "/v1/capacity?flavor=8x65536"),
        "/savings?days=0",
    ]


@contextmanager
def troubled(port: int, fake: FakeServer) -> Iterator[None]:
    """Some clients ask for the slowest page again and again, and others send half a request."""
    is_over = False

    def hammer() -> None:
        client = Client(port, fake)
        while not is_over:
            client.ask("/savings?days=0")

    with ExitStack() as stack:
        for _ in range(_SILENT_CLIENTS):
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).send(b"GET / HT")
        eager = [in_thread(hammer) for _ in range(_EAGER_CLIENTS)]
        time.sleep(2)
        yield
        is_over = True
        for each in eager:
            each.result()


def wake(client: Client, fake: FakeServer, host: str) -> tuple[str, float]:
    """The id of the request, and the seconds until Nova has enabled the host."""
    began, request = time.monotonic(), client.ask("/v1/wake", {"hosts": [host]}).json()["id"]
    wait_for(lambda: fake.cloud.hosts[host].enabled)
    seconds = time.monotonic() - began
    wait_for(lambda: client.ask(f"/v1/requests/{request}").json().get("state") == "ended")
    return request, seconds


def await_quiet(fake: FakeServer) -> None:
    calls = -1
    while calls != (calls := len(fake.calls)):
        time.sleep(25)


def measure(client: Client, fake: FakeServer, cloud: Snapshot, daemon: int) -> bool:
    contested: list[float] = []

    def has_begun() -> bool:
        contested.append(client.seconds_for("/"))
        return client.ask("/v1/plan").ok and client.ask("/v1/hosts").ok

    wait_for(has_begun)
    print(
        f"The overview during the first cycle and the first look: {median(contested):.2f} s "
        f"(median of {len(contested)}), and {max(contested):.2f} s at most"
    )
    await_quiet(fake)
    idle = [host.name for host in fake.cloud.hosts.values() if not host.enabled]
    request, _ = wake(client, fake, idle.pop())
    await_quiet(fake)
    reads, first = reads_of(client, cloud, request), len(fake.calls)
    slowest = {path: max(client.seconds_for(path) for _ in range(_TRIES)) for path in reads}
    calls = [call for call in fake.calls[first:] if "/identity/" not in call]
    for path, seconds in slowest.items():
        print(f"{seconds:6.2f} s  {path}")
    print(f"Calls to other services than Keystone: {len(calls)}")
    calm = [wake(client, fake, idle.pop())[1] for _ in range(_TRIES)]
    with troubled(client.port, fake):
        busy = [wake(client, fake, idle.pop())[1] for _ in range(_TRIES)]
    for name, times in (("no other client", calm), ("troublesome clients", busy)):
        print(f"A wake with {name}: {min(times):.1f} to {max(times):.1f} s")
    memory = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon}/status").read_text())
    print(f"Peak memory of the daemon: {int(memory[1] if memory else 0) // 1024} MiB")
    return max(slowest.values()) < 1 and not calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hosts", type=int, default=5000)
    cloud = large_cloud(parser.parse_args().hosts)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as name, FakeServer(FakeCloud(cloud, SystemClock())) as fake:
        folder = Path(name)
        write_history(folder / "journal.sqlite", cloud)
        fake.write_clouds_yaml(folder / "clouds.yaml")
        # The daemon's own timers wait, so that each call to Nova would be the fault of a read.
        (folder / "moacs.conf").write_text(
            "[run]\ndry_run = false\napproval = true\ninterval_seconds = 86400\nlisten =\n"
            "[reserve]\ncheck_seconds = 86400\nconfirm_seconds = 0\n[usage]\nsource = none\n"
            f"[state]\ndirectory = {folder}\n[api]\nlisten = 127.0.0.1:{port}\n"
        )
        names = {"OS_CLIENT_CONFIG_FILE": str(folder / "clouds.yaml"), "OS_CLOUD": CLOUD_NAME}
        command = [sys.executable, "-m", "moacs_operator", "run", "--log-level", "error"]
        command += ["--config-file", str(folder / "moacs.conf")]
        with subprocess.Popen(command, env=names | {"PATH": os.defpath}) as daemon:
            try:
                is_met = measure(Client(port, fake), fake, cloud, daemon.pid)
            finally:
                daemon.kill()
    sys.exit(0 if is_met else "A read took a second or more, or called the cloud.")


if __name__ == "__main__":
    main()
