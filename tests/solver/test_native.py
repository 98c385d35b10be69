"""The kernels as machine code. tests/real/test_install.py also compiles them, in three ways."""

import ast
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings

import solver
from solver import Params, Watts, solve
from solver.kernels.compiled import KERNELS
from solver.kernels.knapsack import cheapest, new_knapsack
from solver.native.build import NAME
from solver.native.checked import write_checked
from solver.native.frame import Frame
from tests.solver.problems import problems
from tests.support.clouds import ROOT
from tests.support.solver_copy import copy_of_solver

PLANS = """
import sys, solver
from tests.solver.problems import random_problem
plans = [solver.solve(random_problem(n, 12, 60), solver=name).moves
         for n in range(8) for name in ("moacs", "acs")]
print((repr(plans), "numba" in sys.modules, "llvmlite" in sys.modules))
"""
MUST_COMPILE = """
import solver
said = []
print((solver.warm_up(announce=lambda: said.append(1), stop=lambda: bool(said)), bool(said)))
"""
LOADS, COMPILES = (True, False), (False, True)


def printed(code, folder, env):
    command = [sys.executable, "-c", code]
    return ast.literal_eval(
        subprocess.check_output(command, cwd=folder, env=os.environ | env, text=True)
    )


@settings(max_examples=25)
@given(problems())
def test_the_machine_code_makes_the_same_plans_as_its_python_source(problem):
    def plans():
        params, watts = Params(effort=0.02, ants=2), Watts(idle=problem.capacity[:, 0], per_core=1)
        found = [solve(problem, solver=name, params=params, threads=1) for name in solver.SOLVERS]
        return [*found, solve(problem, params=params, watts=watts, threads=1)]

    def interpret(frame, _, arguments):
        with np.errstate(over="ignore"):  # the random numbers wrap around
            return {kernel.__name__: kernel for kernel in KERNELS}[frame.name](*arguments)

    compiled = plans()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Frame, "call", interpret)
        assert plans() == compiled


def test_an_install_without_a_c_compiler_makes_the_same_plans_and_numba_is_never_loaded(tmp_path):
    plans, has_numba, has_llvm = printed(PLANS, ROOT, {})
    assert "Move(" in plans
    assert (has_numba, has_llvm) == (False, not list(ROOT.glob("solver/native/*.so")))
    assert printed(PLANS, tmp_path, copy_of_solver(tmp_path, "*.so")) == (plans, False, True)


@pytest.mark.parametrize("file", ["kernels/ant.py", "model/neighborhood.py", "paper.py"])
def test_machine_code_is_not_used_after_its_source_changes(tmp_path, file):
    env = copy_of_solver(tmp_path, without="nothing")
    assert printed(MUST_COMPILE, tmp_path, env) == LOADS
    with (tmp_path / "solver" / file).open("a") as source:
        source.write("CHANGED = 1\n")
    assert printed(MUST_COMPILE, tmp_path, env) == COMPILES


def test_the_cache_is_used_unless_it_is_damaged(tmp_path):
    env, cache = copy_of_solver(tmp_path), tmp_path / "cache" / "moacs"
    cache.mkdir(parents=True)
    archive = cache / f"{NAME}.zip"
    shutil.copy(ROOT / "solver" / "native" / archive.name, archive)
    write_checked(tmp_path / "solver" / "native" / f"{NAME}.so", b"for another C library")
    assert printed(MUST_COMPILE, tmp_path, env) == LOADS
    whole = archive.read_bytes()
    entry = whole.rindex(b"PK\1\2", 0, whole.rindex(b"PK\1\2"))
    hides_a_file = whole[: entry + 33] + b"\1" + whole[entry + 34 :]
    for damaged in (b"", whole[:5000], whole[:5000] + b"x" * 8 + whole[5008:], hides_a_file):
        archive.write_bytes(damaged)
        assert printed(MUST_COMPILE, tmp_path, env) == COMPILES


@pytest.mark.skipif(not shutil.which("cc"), reason="without a C compiler there is no library")
def test_a_damaged_library_is_not_loaded_and_a_build_replaces_it(tmp_path):
    env = copy_of_solver(tmp_path, without="nothing")
    library = tmp_path / "solver" / "native" / f"{NAME}.so"
    whole = library.read_bytes()
    library.write_bytes(whole[: len(whole) // 2])
    assert printed(PLANS, tmp_path, env)[1:] == (False, True)
    subprocess.run([sys.executable, "-m", "solver.native"], cwd=tmp_path, check=True)
    assert len(library.read_bytes()) == len(whole)


def test_a_process_that_outlived_an_upgrade_does_not_get_the_new_machine_code(tmp_path):
    code = """
import solver
open("solver/paper.py", "a").write("UPGRADED = 1")
try: solver.warm_up()
except RuntimeError as error: print(repr(str(error)))
"""
    assert "have changed since" in printed(code, tmp_path, copy_of_solver(tmp_path))


@pytest.mark.parametrize("cost", [np.ones(2, np.int64), np.ones((2, 1)), np.ones(4)[::2]])
def test_a_kernel_refuses_an_array_that_it_would_misread(cost):
    sack, room = new_knapsack(np.ones((2, 1))), np.ones(1)
    assert cheapest(sack, np.array([3.0, 2.0]), room, 1, 10) == (2, 2)
    with pytest.raises(TypeError, match=r"cheapest needs an Array|not C contiguous"):
        cheapest(sack, cost, room, 1, 10)
