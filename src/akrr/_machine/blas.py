"""In-place dense linear algebra on C-ordered float64 matrices, of which only the lower triangle counts.

SciPy's Python wrappers hold the GIL and copy submatrices, so these functions call the same routines through
the pointers that SciPy publishes for Cython. Large jobs are cut into calls of bounded size: Ctrl-C acts
between them, and OpenBLAS is known to crash on one very large symmetric product.

BLAS reads a C-ordered matrix as its transpose, which is why every call below asks for the upper triangle.
"""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from akrr._base import EPSILON, Array
from akrr._machine import progress
from akrr._machine.threads import spans

LARGEST_SQUARE = 4096
"""The most rows or columns in the result of one symmetric product."""
_CALL_FLOPS = 2e10
_PANEL = 384


@functools.cache
def _routine(name: str, count: int) -> Any:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    api, text, pointer = ctypes.pythonapi, ctypes.c_char_p, ctypes.c_void_p
    label = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    address = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, text)(("PyCapsule_GetPointer", api))(capsule, label)
    return ctypes.CFUNCTYPE(None, *[pointer] * count)(address)


def _call(name: str, *arguments: Any) -> None:
    """Call a routine. A matrix stands for two of its arguments: the address and the leading dimension."""
    passed: list[Any] = []
    for argument in arguments:
        if isinstance(argument, str):
            passed.append(argument.encode())
        elif isinstance(argument, int):
            passed.append(ctypes.byref(ctypes.c_int(argument)))
        elif isinstance(argument, float):
            passed.append(ctypes.byref(ctypes.c_double(argument)))
        elif argument.ndim == 1:
            passed.append(argument.__array_interface__["data"][0])
        else:
            rows, columns = argument.shape
            if argument.dtype != np.float64 or (columns > 1 and argument.strides[1] != 8):
                raise TypeError("BLAS needs float64 matrices with contiguous rows.")
            leading = argument.strides[0] // 8 if rows > 1 else columns
            passed += [argument.__array_interface__["data"][0], ctypes.byref(ctypes.c_int(leading))]
    _routine(name, len(passed))(*passed)


def _lapack(name: str, *arguments: Any) -> int:
    info = np.zeros(1, np.intc)
    _call(name, *arguments, info)
    return int(info[0])


def _chunks(rows: int, flops_per_row: float) -> list[slice]:
    return spans(rows, max(256, int(_CALL_FLOPS / max(flops_per_row, 1))))


def add_square(total: Array, rows: Array) -> None:
    """``total += rows.T @ rows``."""
    for band in spans(len(total), LARGEST_SQUARE):
        height = band.stop - band.start
        for chunk in _chunks(len(rows), 2 * height * band.stop):
            here, before = rows[chunk, band], rows[chunk, : band.start]
            _call("dsyrk", "U", "N", height, len(here), 1.0, here, 1.0, total[band, band])
            if band.start:
                left = total[band, : band.start]
                _call("dgemm", "N", "T", band.start, height, len(here), 1.0, before, here, 1.0, left)


def add_product(total: Array, left: Array, right: Array) -> None:
    """``total += left.T @ right``, in full. Mixing NumPy's BLAS into a loop over SciPy's would stall both."""
    if total.size:
        _call("dgemm", "N", "T", total.shape[1], len(total), len(left), 1.0, right, left, 1.0, total)


def cholesky(matrix: Array) -> Array:
    """Overwrite ``matrix`` with L, where L L' = ``matrix``."""
    n = len(matrix)
    with progress.task("factorising", n**3, quiet=n < LARGEST_SQUARE) as advance:
        for panel in spans(n, _PANEL if n > 3 * _PANEL else 3 * _PANEL):
            corner, below = matrix[panel, panel], matrix[panel.stop :, panel]
            width, rest = len(corner), matrix[panel.stop :, panel.stop :]
            if _lapack("dpotrf", "U", width, corner):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            whiten(corner, below)
            for band in spans(len(rest), LARGEST_SQUARE):
                here, height = below[band], band.stop - band.start
                _call("dsyrk", "U", "T", height, width, -1.0, here, 1.0, rest[band, band])
                if band.start:
                    left = rest[band, : band.start]
                    _call("dgemm", "T", "N", band.start, height, width, -1.0, below, here, 1.0, left)
            advance((n - panel.start) ** 3 - (n - panel.stop) ** 3)
    return matrix


def pivoted_cholesky(matrix: Array) -> tuple[Array, int]:
    """Overwrite ``matrix`` with the factor of ``matrix[order][:, order]``. Returns the order and the rank.

    It stops where what is left of the diagonal is rounding noise, and only the first ``rank`` columns count.
    """
    n = len(matrix)
    order, rank = np.zeros(n, np.intc), np.zeros(1, np.intc)
    tolerance = max(n, 16) * EPSILON * max(float(matrix.diagonal().max()), 0.0)
    _lapack("dpstrf", "U", n, matrix, order, rank, tolerance, np.empty(2 * n))
    return order.astype(np.intp) - 1, int(rank[0])


def whiten(factor: Array, rows: Array, *, transposed: bool = False) -> Array:
    """Overwrite each row v with L^-1 v, or with L^-T v if ``transposed``."""
    n, side = len(factor), "N" if transposed else "T"
    if rows.shape[1] != n:
        raise ValueError(f"Expected rows of length {n}, not {rows.shape[1]}.")
    if n and len(rows) <= 2:  # dtrsm would first copy the whole factor
        for row in rows:
            _call("dtrsv", "U", side, "N", n, factor, row, 1)
    elif n:
        for chunk in _chunks(len(rows), n * n):
            _call("dtrsm", "L", "U", side, "N", n, chunk.stop - chunk.start, 1.0, factor, rows[chunk])
    return rows


def whiten_partly(factor: Array, rows: Array, count: int) -> Array:
    """The first ``count`` steps of `whiten`. What is left to do is to whiten the rest by the factor's last block."""
    done, rest = whiten(factor[:count, :count], rows[:, :count]), rows[:, count:]
    if count and rest.size:
        _call("dgemm", "T", "N", rest.shape[1], len(rows), count, -1.0, factor[count:, :count], done, 1.0, rest)
    return rows


def solve(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """L^-1 @ columns, or L^-T @ columns, as a new array."""
    return whiten(factor, np.array(columns.T, order="C"), transposed=transposed).T


def whiten_square(factor: Array, matrix: Array) -> None:
    """Overwrite the symmetric ``matrix`` with L^-1 matrix L^-T."""
    if len(factor):
        _lapack("dsygst", 1, "U", len(factor), matrix, factor)


def invert(factor: Array) -> Array:
    """Overwrite L with the inverse of L L', in both triangles."""
    _lapack("dpotri", "U", len(factor), factor)
    for band in spans(len(factor), 64):
        corner = factor[band, band]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        factor[: band.start, band] = factor[band, : band.start].T
    return factor


def inverse_diagonal(factor: Array) -> Array:
    """The diagonal of the inverse of L L'."""
    n = len(factor)
    diagonal = np.empty(n)
    for band in spans(n, max(128, n // 24)):
        rows = whiten(factor[band.start :, band.start :], np.eye(band.stop - band.start, n - band.start))
        diagonal[band] = np.einsum("ij,ij->i", rows, rows)
    return diagonal


def clear_upper(matrix: Array) -> Array:
    """Zero what lies above the diagonal, which the routines here leave undefined."""
    for i, row in enumerate(matrix):
        row[i + 1 :] = 0.0
    return matrix
