"""A copy of the solver with some of its machine code missing, for a process to import."""

import os
import shutil

from tests.support.clouds import ROOT


def copy_of_solver(folder, without="kernels-*"):
    """Returns the environment in which Python finds the copy first, and an empty cache."""
    shutil.copytree(ROOT / "solver", folder / "solver", ignore=shutil.ignore_patterns(without))
    paths = os.pathsep.join(map(str, (folder, ROOT)))
    return {"PYTHONPATH": paths, "XDG_CACHE_HOME": str(folder / "cache")}
