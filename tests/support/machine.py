"""A machine with a real systemd, and an operator who follows docs/install.md on it."""

import json
import re
import shutil
import subprocess
import sys
from configparser import ConfigParser
from contextlib import contextmanager

from tests.lab.common import eventually, network_of, write_ini
from tests.support.clouds import ROOT

FIRST_RELEASE = "8dfd36f"
MOACS = "/opt/moacs/bin/moacs"
_LAB = ROOT / "tests" / "lab" / "systemd.sh"


def block(page, heading, language="sh"):
    """The first code block of this language under a heading."""
    pattern = rf"^## {heading}$.*?^```{language}\n(.*?)^```"
    return re.search(pattern, page, re.MULTILINE | re.DOTALL)[1]


class Machine:
    def __init__(self, folder):
        self._folder, self.root = folder, folder / "root"
        self.conf = self.root / "etc/moacs/moacs.conf"
        self.pid = int(subprocess.check_output([_LAB, "leader", folder]))
        self._since = ""

    def sh(self, script, status=0):
        """Its output. A `status` of None takes any."""
        command = [_LAB, "run", self._folder, "bash", "-ec", script]
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=900,
            check=False,
        )
        assert status in (None, done.returncode), done.stdout + done.stderr + self.logged()[-3000:]
        return done.stdout

    def network(self):
        return network_of(self.pid)

    def follow(self, heading, release="HEAD"):
        """Run the commands under a heading of that release's docs/install.md."""
        (wheel,) = (self._folder / "share" / release).glob("*.whl")
        page = (self._folder / "share" / release / "install.md").read_text()
        self.sh(block(page, heading).replace("SOURCE", f"/mnt/{release}/{wheel.name}"))
        return page

    def install(self, release="HEAD"):
        self.sh("echo {} >clouds.yaml")
        settings = ConfigParser()
        settings.read_string(block(self.follow("Install", release), "Install", "ini"))
        self.configure(**settings, run={"interval_seconds": 5}, reserve={"check_seconds": 2})
        self.sh("systemctl daemon-reload")

    def configure(self, **sections):
        write_ini(self.conf, sections)

    def use_cloud(self, server):
        clouds = {"clouds": {"prod": {"auth": server.credentials()}}}
        (self.root / "etc/moacs/clouds.yaml").write_text(json.dumps(clouds))

    def drop_in(self, unit, text):
        (folder := self.root / f"etc/systemd/system/{unit}.d").mkdir(exist_ok=True)
        (folder / "test.conf").write_text(text)
        self.sh("systemctl daemon-reload")

    def show(self, name, unit="moacs"):
        return self.sh(f"systemctl show --value --property {name} {unit}").strip()

    def status(self, status=None):
        return json.loads(self.sh(f"sudo -u moacs {MOACS} status -f json", status))

    def await_cycle(self, outcome):
        """A recovery is left out: it follows a failed cycle, and is "done" with no plan made."""

        def ended():
            cycles = (cycle for cycle in self.status()["cycles"] if cycle["mode"] != "recover")
            return [cycle for cycle in cycles if cycle["outcome"] == outcome]

        return eventually(ended, 240, f"a cycle that ends as {outcome}")

    def health(self):
        return self.sh("curl -s -w %{http_code} http://127.0.0.1:9183/healthz", None)

    def forget_logs(self):
        self._since = self.sh("date '+%F %T.%6N'").strip()

    def logged(self, *filters):
        units = ["_SYSTEMD_UNIT=moacs.service", "_SYSTEMD_UNIT=moacs-once.service"]
        journalctl = ["journalctl", "-q", "-o", "cat", "--since", self._since or "-1h"]
        command = [_LAB, "run", self._folder, *journalctl, *filters, *units]
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout


@contextmanager
def real_systemd(folder):
    share, pip = folder / "share", [sys.executable, "-m", "pip", "-qq"]
    old = folder / FIRST_RELEASE
    subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, old], check=True)
    subprocess.run(["git", "-C", old, "checkout", "-q", FIRST_RELEASE], check=True)
    for release, tree in (("HEAD", ROOT), (FIRST_RELEASE, old)):
        subprocess.run([*pip, "wheel", "--no-deps", "-w", share / release, tree], check=True)
        shutil.copy(tree / "docs" / "install.md", share / release)
    only_wheels = ["--python-version", "3.11", "--only-binary", ":all:", "-d", share / "wheels"]
    (wheel,) = (share / "HEAD").glob("*.whl")
    subprocess.run([*pip, "download", *only_wheels, f"{wheel}[api,notify]"], check=True)
    subprocess.run([_LAB, "up", folder, ROOT / ".lab" / "systemd"], check=True)
    try:
        yield Machine(folder)
    finally:
        subprocess.run([_LAB, "down", folder], check=True)
