"""A wheel and a git URL, each installed outside the checkout."""

import json
import os
import subprocess
import sys

import pytest

from adapters.fake.sample import sample_cloud
from adapters.files import to_json
from tests.support.clouds import BENCHMARK_CONF, ROOT

pytestmark = pytest.mark.real

# As on a virtual machine with an old CPU model. numpy 2.4 changed the names.
NO_AVX2 = {"NPY_DISABLE_CPU_FEATURES": "AVX2 X86_V3"}
UNUSUAL = {"CC": "no-such-compiler", "PYTHONSAFEPATH": "1"}


def test_each_way_to_install_runs_the_demo_writes_the_samples_and_makes_the_same_plans(tmp_path):
    def run(*command, **env):
        env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")} | env
        done = subprocess.run(
            command, cwd=tmp_path, env=env, text=True, capture_output=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return done

    def plans(**env):
        """Also says whether each run had to compile."""
        command = ["venv/bin/moacs", "plan", "--snapshot", "cloud.json", "-f", "json"]
        command += ["--config-file", BENCHMARK_CONF]
        choices = ("--objective", "hosts"), ("--objective", "power"), ("--solver", "acs")
        runs = [run(*command, *choice, **env) for choice in choices]
        moves = [json.loads(done.stdout)["migrations"] for done in runs]
        return moves, ["Compiling" in done.stderr for done in runs]

    def install(source, name, **env):
        run("venv/bin/pip", "install", "-qq", "--no-compile", source, **env)
        assert " 0  disabled\n" in run("venv/bin/moacs", "demo").stdout
        run("venv/bin/moacs", "samples", name)
        for file in ("etc/moacs.conf", "systemd/moacs.service"):
            assert (tmp_path / name / file).read_text() == (ROOT / file).read_text()
        return {file.suffix for file in tmp_path.glob("venv/lib/*/*/solver/native/kernels-*")}

    (tmp_path / "cloud.json").write_text(to_json(sample_cloud(40, 250, 20)))
    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)  # the wheel, from the sdist
    run(sys.executable, "-m", "venv", "venv")
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    assert install(wheel, "of-wheel") == {".so", ".zip"}
    expected, compiled = plans()
    assert all(expected)
    assert compiled == [False] * 3

    for file in tmp_path.glob("venv/lib/*/*/solver/native/kernels-*"):
        file.unlink()
    assert plans(**NO_AVX2) == (expected, [True, False, False])
    (cached,) = (tmp_path / "cache" / "moacs").iterdir()
    assert "avx2" not in cached.name
    cached.unlink()

    run("venv/bin/pip", "uninstall", "-qqy", "moacs-operator")
    assert install(f"git+{ROOT.as_uri()}", "of-git", **UNUSUAL) == {".zip"}
    assert plans() == (expected, [False] * 3)
