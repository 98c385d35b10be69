"""Name the machine code after its source, and have `solver.compiler` make it."""

import hashlib
import io
import os
import platform
import shlex
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from subprocess import PIPE

import numpy as np

from solver.native.checked import read_checked, write_checked

_PACKAGE = Path(__file__).parents[1]
_PROCESSES = 2


class CannotCompile(RuntimeError):
    pass


def _digest() -> str:
    """Of the whole solver, because a kernel also depends on the constants and types it imports."""
    sources = (path for path in sorted(_PACKAGE.rglob("*.py")) if path.stem.isidentifier())
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, sources))).hexdigest()[:16]


def _features() -> str:
    """The local search is up to a third faster with AVX2. The plans are the same without it."""
    simd = np.show_config(mode="dicts").get("SIMD Extensions", {})
    has = {*simd.get("baseline", ()), *simd.get("found", ())}
    return "+avx2" if has & {"AVX2", "X86_V3"} else ""


FEATURES = _features()
# Code from another source, or for another processor, has another name. So it is never loaded.
BASE_NAME = f"kernels-{_digest()}-{sys.platform}-{platform.machine()}"
NAME = BASE_NAME + FEATURES


def compile_kernels(stop: Callable[[], bool] = lambda: False) -> bytes | None:
    """A zip archive of object files, or None as soon as `stop` says so.

    Processes do the work, because they can be ended at any moment, and they take numba's
    memory with them. They use only pipes, so they leave nothing behind.
    """
    with ExitStack() as running:
        waiting, output = _start_compilers(running), b""
        while waiting and not stop():
            process = waiting.pop(0)
            try:
                lines, log = process.communicate(timeout=0.05)
            except subprocess.TimeoutExpired:
                waiting.append(process)
                continue
            if process.returncode and not stop():  # Ctrl-C reaches them too
                said = log.decode(errors="replace").strip().rpartition("\n")[2].rstrip(".")
                raise CannotCompile(said or f"the compiler's exit status was {process.returncode}")
            output += lines
    if stop():
        return None
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as packed:
        for name, code in sorted(map(str.split, output.decode().splitlines())):
            packed.writestr(zipfile.ZipInfo(f"{name}.o"), bytes.fromhex(code))
    return archive.getvalue()


def _start_compilers(running: ExitStack) -> list[subprocess.Popen[bytes]]:
    """They share a pipe with the numbers of the kernels, from which each takes its next one."""
    ignored = ("NUMBA_", "PYTHONSAFEPATH")
    env = {name: value for name, value in os.environ.items() if not name.startswith(ignored)}
    env |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": FEATURES}
    numbers, inlet = os.pipe()
    running.callback(os.close, numbers)
    os.write(inlet, bytes(range(256)))
    os.close(inlet)
    command, processes = [sys.executable, "-m", "solver.compiler", NAME], []
    for _ in range(_PROCESSES):
        process = subprocess.Popen(
            command, cwd=_PACKAGE.parent, env=env, stdin=numbers, stdout=PIPE, stderr=PIPE
        )
        processes.append(running.enter_context(process))
        running.callback(process.kill)
    return processes


def build(folder: Path) -> None:
    """Leave this source's machine code in the folder, and no other.

    The archive is enough. With a C compiler there is also a shared library, which loads
    without LLVM.
    """
    archive, library = folder / f"{NAME}.zip", folder / f"{NAME}.so"
    for file in folder.glob("kernels-*"):
        if file not in (archive, library) or not read_checked(file):
            file.unlink()
    if not archive.exists() and (content := compile_kernels()):
        write_checked(archive, content)
    if not library.exists():
        with suppress(OSError, subprocess.CalledProcessError):
            write_checked(library, _linked(archive))


def _linked(archive: Path) -> bytes:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(archive) as packed:
        packed.extractall(folder)
        linker = shlex.split(os.environ.get("CC") or "cc")
        command = [*linker, "-shared", "-o", "kernels.so", *packed.namelist(), "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        return Path(folder, "kernels.so").read_bytes()
