"""Put the solver's machine code into the wheel. An editable install keeps it beside the source."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_NATIVE = "solver/native"


class CompileKernels(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        if not find_spec("numba"):  # as with --no-build-isolation
            self.app.display_warning("numba is missing, so the first plan compiles the solver.")
        elif version == "editable":
            self._compile()
        else:
            for earlier in Path(self.root, _NATIVE).glob("kernels-*"):
                shutil.copy(
                    earlier, self._folder.name
                )  # it is removed if it is out of date or damaged
            self._compile(self._folder.name)
            for file in Path(self._folder.name).iterdir():
                build_data["force_include"][str(file)] = f"{_NATIVE}/{file.name}"
            # The code does not call Python, so it suits every release of Python.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()

    def _compile(self, *folder: str) -> None:
        command = [sys.executable, "-m", "solver.native", *folder]
        subprocess.run(command, cwd=self.root, env=os.environ | {"PYTHONSAFEPATH": ""}, check=True)
