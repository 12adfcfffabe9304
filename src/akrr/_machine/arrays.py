"""Checks on the arrays that are handed to native code, which trusts whatever it is given."""

from __future__ import annotations

import numpy as np

from akrr._base import Array


def check_shape(name: str, array: Array, *shape: int | None) -> None:
    """Raise unless ``array`` has this shape, in which None stands for any length."""
    actual = array.shape
    if actual == shape:
        return
    if len(actual) != len(shape) or any(n is not None and n != m for n, m in zip(shape, actual, strict=True)):
        raise ValueError(f"{name} must have shape {str(shape).replace('None', 'any')}, not {actual}.")


def check_real(name: str, array: Array, *shape: int | None) -> None:
    """Raise unless ``array`` has this shape, and holds numbers that can be converted to floats."""
    check_shape(name, array, *shape)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")


def check_in_place(name: str, array: Array, *shape: int | None, written: bool) -> None:
    """Raise unless native code can use ``array`` where it lies, as float64 of this shape. Strides are not checked."""
    check_shape(name, array, *shape)
    if array.dtype != np.float64:
        raise TypeError(f"{name} must be float64, not {array.dtype}.")
    flags = array.flags
    if not flags.aligned:
        raise TypeError(f"{name} must be aligned in memory.")
    if written and not flags.writeable:
        raise ValueError(f"{name} must be writable.")
