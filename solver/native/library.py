"""Load the kernels' machine code: from the package, from the user's cache, or newly compiled."""

import ctypes
import io
import os
import threading
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from solver.native.build import BASE_NAME, NAME, compile_kernels
from solver.native.checked import read_checked, write_checked

Addresses = Callable[[str], int]  # of each kernel, by its name

# ctypes releases Python's global lock during such a call. `frame.py` has the arguments.
_Code = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 5)
_HERE = Path(__file__).parent
_lock = threading.Lock()
_loaded: list[Addresses] = []


@cache
def function(name: str) -> Callable[..., int]:
    load()
    return _Code(_loaded[0](name))


def load(
    announce: Callable[[], object] = lambda: None, stop: Callable[[], bool] = lambda: False
) -> bool:
    """False if `stop` ended the wait for the compiler."""
    while not _lock.acquire(timeout=0.05):
        if stop():
            return False
    try:
        if not _loaded and (addresses := _stored() or _compiled(announce, stop)):
            _loaded.append(addresses)
        return bool(_loaded)
    finally:
        _lock.release()


def _stored() -> Addresses | None:
    for name in dict.fromkeys((NAME, BASE_NAME)):
        if read_checked(library := _HERE / f"{name}.so"):
            with suppress(OSError):  # such as from a machine with a newer C library
                return _from_library(library)
        for folder in (_HERE, _cache_folder()):
            if archive := read_checked(folder / f"{name}.zip"):
                return _from_archive(archive)
    return None


def _compiled(announce: Callable[[], object], stop: Callable[[], bool]) -> Addresses | None:
    announce()
    if not (archive := compile_kernels(stop)):
        return None
    with suppress(OSError):  # the next process then compiles again
        _cache_folder().mkdir(0o700, parents=True, exist_ok=True)
        write_checked(_cache_folder() / f"{NAME}.zip", archive)
    return _from_archive(archive)


def _cache_folder() -> Path:
    """Never a relative path, because the current directory may be someone else's."""
    named = os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache")  # noqa: PTH111
    return next((Path(path, "moacs") for path in named if Path(path).is_absolute()), _HERE)


def _from_library(path: Path) -> Addresses:
    library = ctypes.CDLL(str(path))
    return lambda name: ctypes.cast(library[name], ctypes.c_void_p).value or 0


def _from_archive(archive: bytes) -> Addresses:
    """LLVM links the object files in memory, which needs more memory than a shared library."""
    with zipfile.ZipFile(io.BytesIO(archive)) as packed:
        objects = [packed.read(name) for name in packed.namelist()]
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    for content in objects:
        engine.add_object_file(llvm.ObjectFileRef.from_data(content))
    engine.finalize_object()
    return lambda name: int(engine.get_function_address(name))
