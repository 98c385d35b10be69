"""Compile kernels to object files. `native/build.py` runs this as a process.

Each byte of its input is the number of a kernel. It prints each name, and the file as hex digits.
This is the only module that imports numba. docs/architecture.md says why it is not `numba.pycc`.
"""

import os
import sys
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.extending import register_jitable

from solver.kernels.compiled import HELPERS, KERNELS
from solver.native.build import FEATURES, NAME
from solver.native.frame import Array, Form, Frame, Record


def inline_helpers() -> None:
    # Kernels allocate nothing, so they can do without reference counts, which would
    # otherwise cost more than the search itself.
    for function in (*HELPERS, *KERNELS):
        register_jitable(forceinline=True, _nrt=False, error_model="numpy")(function)


def _entry(kernel: Callable[..., Any]) -> Any:
    """A compiled function that unpacks the kernel's frame, and calls the kernel."""
    frame, names = Frame(kernel), {"kernel": kernel, "carray": numba.carray, "np": np}

    def unpack(forms: tuple[Form, ...], word: Iterator[int]) -> Iterator[str]:
        for form in forms:
            if isinstance(form, Array):
                address = f"addresses[{next(word)}]"
                shape = "".join(f"ints[{next(word)}]," for _ in range(form.dimensions))
                yield f"carray({address}, ({shape}), np.{form.dtype.type.__name__})"
            elif isinstance(form, Record):
                names[form.kind.__name__] = form.kind
                yield f"{form.kind.__name__}({', '.join(unpack(form.fields, word))})"
            else:
                yield f"{form.__name__}({'floats' if form is float else 'ints'}[{next(word)}])"

    call = f"kernel({', '.join(unpack(frame.arguments, count()))})"
    exec(f"def entry(addresses, ints, floats): return {call}", names)
    results = [numba.float64 if kind is float else numba.int64 for kind in frame.results]
    result = numba.types.Tuple(results) if frame.returns_tuple else (*results, numba.void)[0]
    views = map(numba.types.CPointer, (numba.types.voidptr, numba.int64, numba.float64))
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return numba.njit(result(*views), **options)(names["entry"])


def _object_file(kernel: Callable[..., Any]) -> bytes:
    """Its only public function has the kernel's name."""
    entry = _entry(kernel)
    ((signature, compiled),) = entry.overloads.items()
    whole, module = llvm.parse_assembly(entry.inspect_llvm(signature)), llvm.parse_assembly("")
    for value in (*whole.functions, *whole.global_variables):
        if value.name == compiled.fndesc.mangled_name:
            value.name = kernel.__name__
        elif not value.is_declaration:
            value.linkage = "internal"
    module.link_in(whole)  # which leaves out all that the kernel does not use
    for value in (*module.functions, *module.global_variables):
        if value.is_declaration and not value.name.startswith("llvm."):
            sys.exit(f"the kernel {kernel.__name__} needs {value.name}, which only numba provides")
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu="generic", features=FEATURES, opt=3, reloc="pic", codemodel="small"
    )
    return bytes(machine.emit_object(module))


def main(name: str) -> None:
    if name != NAME:
        sys.exit("the files of the solver have changed since this process started")
    inline_helpers()
    while (number := os.read(0, 1)[0]) < len(KERNELS):
        kernel = KERNELS[number]
        print(kernel.__name__, _object_file(kernel).hex(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
