"""A kernel's arguments and results as one row of 64-bit words, laid out by its annotations.

A number takes one word. An array takes its address, and then its length in each dimension.
A named tuple takes the words of its fields.
"""

import ctypes
import struct
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np


class Array(NamedTuple):
    dtype: np.dtype[Any]
    dimensions: int


class Record(NamedTuple):
    kind: type
    fields: tuple["Form", ...]


Form = Array | Record | type  # a type is int, bool or float


# It raises TypeError unless the array is contiguous and writable. numpy's own `ctypes` is slower.
_view = (ctypes.c_char * 0).from_buffer


def form_of(annotation: Any) -> Form:
    if annotation in (int, bool, float):
        return annotation  # type: ignore[no-any-return]
    if hasattr(annotation, "_fields"):
        hints = get_type_hints(annotation, include_extras=True)
        return Record(annotation, tuple(map(form_of, hints.values())))
    dimensions = 1
    if get_origin(annotation) is Annotated:
        annotation, dimensions = get_args(annotation)
    # The form of NDArray[X] depends on the release of numpy, but X is always at its end.
    while get_args(annotation):
        annotation = get_args(annotation)[-1]
    return Array(np.dtype(annotation), dimensions)


class Frame:
    def __init__(self, kernel: Callable[..., Any]) -> None:
        hints = get_type_hints(kernel, include_extras=True)
        result = hints.pop("return")
        self.name = kernel.__name__
        self.arguments = tuple(map(form_of, hints.values()))
        self.returns_tuple = get_origin(result) is tuple
        self.results = () if result is type(None) else get_args(result) or (result,)
        self._in = struct.Struct("".join(_codes(self.arguments)))
        self._out = struct.Struct("".join(_codes(self.results)))

    def call(self, code: Callable[..., int], arguments: tuple[Any, ...]) -> Any:
        words: list[float] = []
        self._flatten(self.arguments, arguments, words)
        frame, out = self._in.pack(*words), ctypes.create_string_buffer(self._out.size + 8)
        # numba's convention: a status is returned, and the result and an error are written.
        # The frame is then read as addresses, as integers and as floats.
        if code(out, ctypes.byref(ctypes.c_void_p()), frame, frame, frame):
            raise RuntimeError(f"the kernel {self.name} raised an exception")
        results = self._out.unpack_from(out)
        return results if self.returns_tuple else next(iter(results), None)

    def _flatten(self, forms: tuple[Form, ...], values: Any, words: list[float]) -> None:
        for form, value in zip(forms, values, strict=True):
            if isinstance(form, Array):
                # Machine code cannot check this, and would read the wrong memory.
                if (value.dtype, value.ndim) != form:
                    given = Array(value.dtype, value.ndim)
                    raise TypeError(f"{self.name} needs an {form}, but got an {given}")
                words.append(ctypes.addressof(_view(value)))
                words += value.shape
            elif isinstance(form, Record):
                self._flatten(form.fields, value, words)
            else:
                words.append(form(value))


def _codes(forms: tuple[Form, ...]) -> Iterator[str]:
    for form in forms:
        if isinstance(form, Array):
            yield "Q" + "q" * form.dimensions
        elif isinstance(form, Record):
            yield from _codes(form.fields)
        else:
            yield "d" if form is float else "q"
