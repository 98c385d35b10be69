"""Name the machine code after its source, and have `solver.compiler` make it."""

import hashlib
import io
import os
import platform
import shlex
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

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
    memory with them.
    """
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": FEATURES}
    with ExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory()))
        log, processes = running.enter_context((folder / "log").open("a+")), []
        for _ in range(_PROCESSES):
            command = [sys.executable, "-m", "solver.compiler", NAME, str(folder)]
            process = subprocess.Popen(
                command, cwd=_PACKAGE.parent, env=env, stdout=log, stderr=log
            )
            processes.append(running.enter_context(process))
            running.callback(process.kill)
        while any(process.poll() is None for process in processes) and not stop():
            time.sleep(0.05)
        if stop():
            return None
        if status := next((process.returncode for process in processes if process.returncode), 0):
            log.seek(0)
            lines = log.read().strip().splitlines() or [f"its exit status was {status}"]
            raise CannotCompile(lines[-1])
        return _zipped(sorted(folder.glob("*.o")))


def _zipped(files: list[Path]) -> bytes:
    """Each file has a checksum there, so damaged code is never run."""
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as packed:
        for file in files:
            packed.writestr(zipfile.ZipInfo(file.name), file.read_bytes())
    return archive.getvalue()


def store(content: bytes, path: Path) -> None:
    """Another process sees the whole file or none."""
    partial = path.with_name(f"{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def build(folder: Path) -> None:
    """Leave this source's machine code in the folder, and no other.

    The archive is enough. With a C compiler there is also a shared library, which loads
    without LLVM.
    """
    archive, library = folder / f"{NAME}.zip", folder / f"{NAME}.so"
    for old in set(folder.glob("kernels-*")) - {archive, library}:
        old.unlink()
    if not archive.exists() and (content := compile_kernels()):
        store(content, archive)
    if not library.exists():
        with suppress(OSError, subprocess.CalledProcessError):
            store(_linked(archive), library)


def _linked(archive: Path) -> bytes:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(archive) as packed:
        packed.extractall(folder)
        linker = shlex.split(os.environ.get("CC") or "cc")
        command = [*linker, "-shared", "-o", "kernels.so", *packed.namelist(), "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        return Path(folder, "kernels.so").read_bytes()
