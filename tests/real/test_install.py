"""A wheel and a git URL, each installed outside the checkout."""

import subprocess
import sys

import pytest

from tests.support.clouds import ROOT

pytestmark = pytest.mark.real


def test_a_wheel_and_a_git_url_run_the_demo_and_write_the_samples(tmp_path):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)  # the wheel, from the sdist
    run(sys.executable, "-m", "venv", "venv")
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    for number, source in enumerate((wheel, f"git+{ROOT.as_uri()}")):
        run("venv/bin/pip", "install", "-qq", "--no-compile", source)
        assert " 0  disabled\n" in run("venv/bin/moacs", "demo")
        run("venv/bin/moacs", "samples", f"samples{number}")
        for name in ("etc/moacs.conf", "systemd/moacs.service"):
            assert (tmp_path / f"samples{number}" / name).read_text() == (ROOT / name).read_text()
        run("venv/bin/pip", "uninstall", "-qqy", "moacs-operator")
