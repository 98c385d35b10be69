"""What a command loads. Time and memory are measured in benchmarks/speed.py."""

import os
import subprocess
import sys

from adapters.files import to_json
from moacs_operator.cli import main
from tests.support.clouds import OURS, ROOT, cloud, host, plan_of, spread
from tests.support.processes import quick_conf

# `fake-cloud` is the only other command that does not plan, and it does not end by itself.
# `capacity --lose` can plan too, and so does `doctor` if `also_move` would free some servers.
PLANNING = {"demo", "simulate", "plan", "explain", "run", "drain", "roll", "make-room"}
OTHERS = [
    "samples samples",
    "check-config",
    "doctor",
    "prove-power z",
    "completion bash",
    "snapshot",
    "apply plan.json",
    "approve",
    "reject",
    "wake z",
    "hosts",
    "capacity",
    "status",
    "history",
    "savings",
    "pause",
    "resume",
    "restore",
]


IN_TURN = """
import sys
from tests.support.processes import inline
for command in sys.argv[1:]:
    done = inline(*command.split(), status=None)
    assert "Usage:" not in done.output, done.output
    print(*(name for name in ("solver", "highspy", "numba") if name in sys.modules))
"""


def test_each_command_is_known_to_plan_or_not():
    assert {*PLANNING, "fake-cloud", *(c.split()[0] for c in OTHERS)} == set(main.moacs.commands)


def test_only_a_command_that_plans_loads_the_solver_and_none_loads_numba(serve, tmp_path):
    serve(cloud(*spread(1, 1, 1), host("z", **OURS)))
    (tmp_path / "plan.json").write_text(to_json(plan_of(("a1", "b"))))
    quick_conf(tmp_path)
    commands = [
        c if c.startswith(("samples", "completion")) else f"{c} --config-file moacs.conf"
        for c in (*OTHERS, "plan")
    ]
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    lines = subprocess.check_output(
        [sys.executable, "-c", IN_TURN, *commands], cwd=tmp_path, env=env, text=True
    ).splitlines()
    loaded = {command: line for command, line in zip(commands, lines, strict=True) if line}
    assert loaded == {commands[-1]: "solver"}


def test_help_imports_nothing_heavy():
    code = "import sys, moacs_operator.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "numba", "openstack", "rich", "sqlalchemy", "structlog"} & set(loaded)
