"""In-place dense linear algebra on C-ordered float64 matrices, of which only the lower triangle counts.

SciPy's Python wrappers hold the GIL and copy submatrices, so these functions call the same routines through
`akrr._machine.routines`. Large jobs are cut into calls of bounded size: Ctrl-C acts between them, and OpenBLAS
is known to crash on one very large symmetric product. Each function checks its matrices before it changes any.

BLAS reads a C-ordered matrix as its transpose, which is why every call below asks for the upper triangle.
"""

from __future__ import annotations

import numpy as np

from akrr._base import EPSILON, Array
from akrr._machine import progress
from akrr._machine.arrays import check_in_place
from akrr._machine.routines import call as _call
from akrr._machine.routines import call_with_info, integers, leading_dimension
from akrr._machine.threads import spans

LARGEST_SQUARE = 4096
"""The most rows or columns in the result of one symmetric product."""
_CALL_FLOPS = 2e10  # in one call: about half a second on one core
_PANEL = 384  # columns factorised at a time: enough for the products that follow to run at full speed
_FEWEST_ROWS = 256  # in one call. On fewer, BLAS falls well short of its full speed
_BANDS = 24  # in which a triangle is inverted: each is a small copy, and little work goes on its zeros


def _check(name: str, matrix: Array, rows: int | None, columns: int | None, *, written: bool = False) -> None:
    """Raise unless BLAS can use ``matrix`` where it lies, and it has this shape. None stands for any length."""
    check_in_place(name, matrix, rows, columns, written=written)
    leading_dimension(name, matrix)


def _check_square(name: str, matrix: Array, *, written: bool = False) -> int:
    """Likewise for a square matrix of any size, which is returned."""
    _check(name, matrix, len(matrix), len(matrix), written=written)
    return len(matrix)


def _chunks(rows: int, flops_per_row: float) -> list[slice]:
    return spans(rows, max(_FEWEST_ROWS, int(_CALL_FLOPS / max(flops_per_row, 1))))


def add_square(total: Array, rows: Array) -> None:
    """``total += rows.T @ rows``."""
    _check("rows", rows, None, _check_square("total", total, written=True))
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
    _check("total", total, None, None, written=True)
    _check("left", left, None, len(total))
    _check("right", right, len(left), total.shape[1])
    if total.size:
        _call("dgemm", "N", "T", total.shape[1], len(total), len(left), 1.0, right, left, 1.0, total)


def cholesky(matrix: Array) -> Array:
    """Overwrite ``matrix`` with L, where L L' = ``matrix``."""
    n = _check_square("matrix", matrix, written=True)
    with progress.task("factorising", n**3, quiet=n < LARGEST_SQUARE) as advance:
        for panel in spans(n, _PANEL if n > 3 * _PANEL else 3 * _PANEL):
            corner, below = matrix[panel, panel], matrix[panel.stop :, panel]
            width, rest = len(corner), matrix[panel.stop :, panel.stop :]
            if call_with_info("dpotrf", "U", width, corner):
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
    n = _check_square("matrix", matrix, written=True)
    order, rank = integers("dpstrf", n), integers("dpstrf", 1)
    tolerance = max(n, 16) * EPSILON * float(matrix.diagonal().max(initial=0.0))
    call_with_info("dpstrf", "U", n, matrix, order, rank, tolerance, np.empty(2 * n))  # positive where rank < n
    return order.astype(np.intp) - 1, int(rank[0])


def whiten(factor: Array, rows: Array, *, transposed: bool = False) -> Array:
    """Overwrite each row v with L^-1 v, or with L^-T v if ``transposed``."""
    n, side = _check_square("factor", factor), "N" if transposed else "T"
    _check("rows", rows, None, n, written=True)
    if n and len(rows) <= 2:  # dtrsm would first copy the whole factor
        for row in rows:
            _call("dtrsv", "U", side, "N", n, factor, row, 1)
    elif n:
        for chunk in _chunks(len(rows), n * n):
            _call("dtrsm", "L", "U", side, "N", n, chunk.stop - chunk.start, 1.0, factor, rows[chunk])
    return rows


def whiten_partly(factor: Array, rows: Array, count: int) -> Array:
    """The first ``count`` steps of `whiten`. What is left to do is to whiten the rest by the factor's last block."""
    n = _check_square("factor", factor)
    _check("rows", rows, None, n, written=True)
    if not 0 <= count <= n:
        raise ValueError(f"count must be between 0 and {n}, not {count}.")
    done, rest = whiten(factor[:count, :count], rows[:, :count]), rows[:, count:]
    if count and rest.size:
        _call("dgemm", "T", "N", rest.shape[1], len(rows), count, -1.0, factor[count:, :count], done, 1.0, rest)
    return rows


def solve(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """L^-1 @ columns, or L^-T @ columns, as a new array."""
    return whiten(factor, np.array(columns.T, order="C"), transposed=transposed).T


def whiten_square(factor: Array, matrix: Array) -> None:
    """Overwrite the symmetric ``matrix`` with L^-1 matrix L^-T."""
    n = _check_square("factor", factor)
    _check("matrix", matrix, n, n, written=True)
    if n:
        call_with_info("dsygst", 1, "U", n, matrix, factor)


def invert_factor(factor: Array) -> Array:
    """Overwrite L with its inverse."""
    n = _check_square("factor", factor, written=True)
    if n and call_with_info("dtrtri", "U", "N", n, factor):
        raise np.linalg.LinAlgError("The factor is singular.")
    return factor


def inverse_diagonal(factor: Array) -> Array:
    """The diagonal of the inverse of L L'."""
    n = _check_square("factor", factor)
    diagonal = np.empty(n)
    for band in spans(n, max(_FEWEST_ROWS // 2, n // _BANDS)):
        rows = whiten(factor[band.start :, band.start :], np.eye(band.stop - band.start, n - band.start))
        diagonal[band] = np.einsum("ij,ij->i", rows, rows)
    return diagonal


def clear_upper(matrix: Array) -> Array:
    """Zero what lies above the diagonal, which the routines here leave undefined."""
    for i, row in enumerate(matrix):
        row[i + 1 :] = 0.0
    return matrix
