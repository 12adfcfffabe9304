"""Calling BLAS and LAPACK through the pointers that SciPy publishes for Cython.

SciPy labels each pointer with its C signature. Every argument is checked against that, and integers are passed in
the size that it names: 32 bits in most builds, and 64 in those called ILP64.
"""

from __future__ import annotations

import ctypes
import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.linalg import cython_blas, cython_lapack

from akrr._base import Array

_C_TYPES: dict[str, Any] = {
    "char": ctypes.c_char,
    "double": ctypes.c_double,
    "int": ctypes.c_int,
    "long": ctypes.c_long,
    "long long": ctypes.c_longlong,
    "PY_LONG_LONG": ctypes.c_longlong,
    "int32_t": ctypes.c_int32,
    "int64_t": ctypes.c_int64,
    "npy_int32": ctypes.c_int32,
    "npy_int64": ctypes.c_int64,
}


class _Routine(NamedTuple):
    """One BLAS or LAPACK function, ready to be called through ctypes."""

    function: Any
    parameters: list[Any]
    """The C type that each parameter points to."""


def call(name: str, *arguments: Any) -> None:
    """Call a routine. A matrix stands for two of its arguments: the address and the leading dimension.

    Types and strides are checked here. That the arrays are as large as the integers say is up to the caller.
    """
    routine = _routine(name)
    values = []
    for argument in arguments:
        values.append(argument)
        if isinstance(argument, np.ndarray) and argument.ndim == 2:
            values.append(leading_dimension(f"A matrix for {name}", argument))
    if len(values) != len(routine.parameters):
        raise TypeError(f"{name} takes {len(routine.parameters)} arguments, not {len(values)}.")
    routine.function(*[_pointer(name, value, kind) for value, kind in zip(values, routine.parameters, strict=True)])


def call_with_info(name: str, *arguments: Any) -> int:
    """Call a LAPACK routine, and return its last argument, ``info``: 0, or a positive code of the routine's own."""
    info = integers(name, 1)
    call(name, *arguments, info)
    if info[0] < 0:
        raise ValueError(f"LAPACK's {name} refused its argument number {-info[0]}.")
    return int(info[0])


def integers(name: str, count: int) -> Array:
    """Zeros of the type in which this LAPACK routine returns pivots, ranks and ``info``."""
    return np.zeros(count, _routine(name).parameters[-1])


def leading_dimension(name: str, matrix: Array) -> int:
    """The entries from the start of one row to the start of the next. Raises if BLAS cannot follow the strides."""
    rows, columns = matrix.shape
    between_rows, between_columns = matrix.strides
    entry = matrix.itemsize
    if columns > 1 and rows > 0 and between_columns != entry:
        raise TypeError(f"{name} must have contiguous rows; its strides are {matrix.strides}.")
    if rows <= 1 or columns == 0:  # the stride is never used, but BLAS still wants a valid one
        return max(columns, 1)
    if between_rows < columns * entry or between_rows % entry:
        raise TypeError(f"{name} must have rows that follow one another in memory; its strides are {matrix.strides}.")
    return between_rows // entry


def _pointer(name: str, value: Any, kind: Any) -> Any:
    """Return what ctypes passes as a pointer to ``value``, which must suit the C type ``kind``."""
    if isinstance(value, np.ndarray):
        if value.dtype != _dtype(kind):
            raise TypeError(f"{name} needs an array of {_dtype(kind)}, not of {value.dtype}.")
        flags = value.flags
        if not flags.aligned or not (value.ndim == 2 or (value.ndim == 1 and flags.c_contiguous)):
            raise TypeError(f"{name} needs an aligned matrix, or an aligned and contiguous vector.")
        return value.__array_interface__["data"][0]
    return _scalar_pointer(name, value, kind)


@functools.lru_cache(maxsize=1024, typed=True)
def _scalar_pointer(name: str, value: Any, kind: Any) -> Any:
    """Return a pointer to a scalar argument, of the C type ``kind``.

    Making these is most of the time of a small call. A routine only reads them, so they are cached.
    """
    if kind is ctypes.c_char:
        return str.encode(value)
    if kind is ctypes.c_double:
        return ctypes.byref(kind(value))
    integer = kind(operator.index(value))
    if integer.value != value:  # ctypes drops the high bits in silence
        raise OverflowError(f"{value:,} does not fit the {8 * ctypes.sizeof(kind)}-bit integers of SciPy's {name}.")
    return ctypes.byref(integer)


_dtype = functools.cache(np.dtype)


@functools.cache
def _routine(name: str) -> _Routine:
    signature, address = _published(name)
    declared = signature.partition("(")[2].removesuffix(")").split(",")
    parameters = [_c_type(name, parameter.strip(" *")) for parameter in declared]
    return _Routine(ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(parameters))(address), parameters)


def _published(name: str) -> tuple[str, int]:
    """A routine's signature, such as ``"void (char *, int *)"``, and its address."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    api = ctypes.pythonapi
    text = ctypes.c_char_p
    pointer = ctypes.c_void_p
    label = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    address = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, text)(("PyCapsule_GetPointer", api))(capsule, label)
    return label.decode(), address


def _c_type(name: str, spelling: str) -> Any:
    if spelling in _C_TYPES:
        return _C_TYPES[spelling]
    if spelling.endswith("_d"):  # SciPy's name for double, behind the prefix that Cython gives it
        return ctypes.c_double
    if spelling.endswith("blas_int"):  # a name that hides the size, which SciPy's build then records
        build = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
        if (is_wide := build.get("cython blas ilp64")) is not None:
            return ctypes.c_int64 if is_wide else ctypes.c_int
    raise RuntimeError(f"SciPy {scipy.__version__} declares {name} with the type {spelling!r}, whose size is unknown.")
