"""In-place dense linear algebra on C-ordered float64 matrices, of which only the lower triangle counts.

SciPy's Python wrappers hold the GIL and copy submatrices, so these functions call the same routines through
`akrr._machine.routines`. A large job is cut into calls of bounded size, which akrr's own threads share. So BLAS's
threads stay asleep, Ctrl-C acts between the calls, and OpenBLAS, which is known to crash on one very large symmetric
product, never meets one. Each function checks its matrices before it changes any.

BLAS reads a C-ordered matrix as its transpose, which is why every call below asks for the upper triangle.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from akrr._base import EPSILON, Array
from akrr._machine import progress, threads
from akrr._machine.arrays import check_in_place
from akrr._machine.routines import call as _call
from akrr._machine.routines import call_with_info, integers, leading_dimension
from akrr._machine.threads import spans

LARGEST_SQUARE = 4096
"""The most rows or columns in the result of one symmetric product."""
_CALL_FLOPS = 4e9  # the operations in one call: about a tenth of a second on one core
_LEAST_SHARED_FLOPS = 2e7  # the least work worth a thread: it takes about as long as starting one
_PANEL = 256  # columns factorised at a time: enough for the products that follow to run at full speed
_FEWEST_ROWS = 128  # the fewest rows in one part of a job. On fewer, BLAS falls well short of its full speed
_BANDS = 24  # a triangle is inverted in this many bands, so that each is a small copy and little work goes on its zeros


def _check(name: str, matrix: Array, rows: int | None, columns: int | None, *, written: bool = False) -> None:
    """Raise unless BLAS can use ``matrix`` where it lies, and it has this shape. None stands for any length."""
    check_in_place(name, matrix, rows, columns, written=written)
    leading_dimension(name, matrix)


def _check_square(name: str, matrix: Array, *, written: bool = False) -> int:
    """Raise unless ``matrix`` is square and BLAS can use it where it lies. Return its number of rows."""
    _check(name, matrix, len(matrix), len(matrix), written=written)
    return len(matrix)


def _parts(flops: float, rows: int) -> int:
    """Return the number of parts into which to cut a job of ``flops`` operations on ``rows`` rows.

    Where the rows allow, each thread that the job can keep busy gets the same number of parts.
    """
    workers = 1 if flops < 2 * _LEAST_SHARED_FLOPS else min(threads.count(), int(flops / _LEAST_SHARED_FLOPS))
    each = min(math.ceil(flops / workers / _CALL_FLOPS), rows // (workers * _FEWEST_ROWS))
    return max(min(workers * max(each, 1), rows // 8), 1)


def _in_chunks(work: Callable[[slice], None], rows: int, flops_per_row: float) -> None:
    if rows:
        threads.each(work, spans(rows, -(-rows // _parts(rows * flops_per_row, rows))))


def _bands(size: int, flops: float) -> list[slice]:
    """Cut the rows of a lower triangle into slices that hold about equally many of its entries."""
    parts = max(_parts(flops, size), math.ceil((size / LARGEST_SQUARE) ** 2))
    ends = sorted({round(size * math.sqrt(k / parts)) for k in range(parts + 1)})
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def add_square(total: Array, rows: Array) -> None:
    """``total += rows.T @ rows``."""
    size = _check_square("total", total, written=True)
    _check("rows", rows, None, size)

    def add(band: slice) -> None:
        here = rows[:, band]
        height = band.stop - band.start
        _call("dsyrk", "U", "N", height, len(rows), 1.0, here, 1.0, total[band, band])
        if band.start:
            left = total[band, : band.start]
            _call("dgemm", "N", "T", band.start, height, len(rows), 1.0, rows[:, : band.start], here, 1.0, left)

    threads.each(add, _bands(size, len(rows) * size**2))


def add_product(total: Array, left: Array, right: Array) -> None:
    """``total += left.T @ right``, in full."""
    _check("total", total, None, None, written=True)
    _check("left", left, None, len(total))
    _check("right", right, len(left), width := total.shape[1])

    def add(band: slice) -> None:
        _call("dgemm", "N", "T", width, band.stop - band.start, len(left), 1.0, right, left[:, band], 1.0, total[band])

    if width:
        _in_chunks(add, len(total), 2 * len(left) * width)


def cholesky(matrix: Array) -> Array:
    """Overwrite ``matrix`` with L, where L L' = ``matrix``."""
    n = _check_square("matrix", matrix, written=True)
    with progress.task("factorising", n**3, quiet=n < LARGEST_SQUARE) as advance:
        for panel in spans(n, _PANEL if n > 3 * _PANEL else 3 * _PANEL):
            corner = matrix[panel, panel]
            if call_with_info("dpotrf", "U", len(corner), corner):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            if panel.stop < n:
                _subtract_square(matrix[panel.stop :, panel.stop :], whiten(corner, matrix[panel.stop :, panel]))
            advance((n - panel.start) ** 3 - (n - panel.stop) ** 3)
    return matrix


def _subtract_square(total: Array, columns: Array) -> None:
    """``total -= columns @ columns.T``."""
    size, width = columns.shape

    def subtract(band: slice) -> None:
        here = columns[band]
        height = band.stop - band.start
        _call("dsyrk", "U", "T", height, width, -1.0, here, 1.0, total[band, band])
        if band.start:
            _call("dgemm", "T", "N", band.start, height, width, -1.0, columns, here, 1.0, total[band, : band.start])

    threads.each(subtract, _bands(size, width * size**2))


def pivoted_cholesky(matrix: Array) -> tuple[Array, int]:
    """Overwrite ``matrix`` with the factor of ``matrix[order][:, order]``. Returns the order and the rank.

    It stops where what is left of the diagonal is rounding noise, and only the first ``rank`` columns count.
    """
    n = _check_square("matrix", matrix, written=True)
    order, rank = integers("dpstrf", n), integers("dpstrf", 1)
    tolerance = max(n, 16) * EPSILON * float(matrix.diagonal().max(initial=0.0))
    with threads.for_one_call(n**3 / 3):
        call_with_info("dpstrf", "U", n, matrix, order, rank, tolerance, np.empty(2 * n))  # positive where rank < n
    return order.astype(np.intp) - 1, int(rank[0])


def whiten(factor: Array, rows: Array, *, transposed: bool = False) -> Array:
    """Overwrite each row v with L^-1 v, or with L^-T v if ``transposed``."""
    return _triangular("dtrsv", "dtrsm", factor, rows, transposed)


def _triangular(for_one: str, for_many: str, factor: Array, rows: Array, transposed: bool) -> Array:
    """Apply a triangular BLAS operation with ``factor`` to each of the ``rows``, in place.

    ``for_one`` names the routine that does the operation to a vector, and ``for_many`` the one for a matrix.
    """
    n = _check_square("factor", factor)
    side = "N" if transposed else "T"
    _check("rows", rows, None, n, written=True)

    def work(span: slice) -> None:
        _call(for_many, "L", "U", side, "N", n, span.stop - span.start, 1.0, factor, rows[span])

    if n and len(rows) <= 2:  # the routine for many would first copy the whole factor
        for row in rows:
            _call(for_one, "U", side, "N", n, factor, row, 1)
    elif n:
        _in_chunks(work, len(rows), n * n)
    return rows


def whiten_partly(factor: Array, rows: Array, count: int) -> Array:
    """Do the first ``count`` steps of `whiten`, in place.

    To finish, whiten ``rows[:, count:]`` by the factor's last block, ``factor[count:, count:]``.
    """
    n = _check_square("factor", factor)
    _check("rows", rows, None, n, written=True)
    if not 0 <= count <= n:
        raise ValueError(f"count must be between 0 and {n}, not {count}.")
    done = whiten(factor[:count, :count], rows[:, :count])
    rest = rows[:, count:]
    below = factor[count:, :count]
    width = n - count

    def subtract(span: slice) -> None:
        _call("dgemm", "T", "N", width, len(rest[span]), count, -1.0, below, done[span], 1.0, rest[span])

    if count and width:
        _in_chunks(subtract, len(rows), 2 * count * width)
    return rows


def solve(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """Return L^-1 @ columns, or L^-T @ columns if ``transposed``, as a new array."""
    return whiten(factor, np.array(columns.T, order="C"), transposed=transposed).T


def whiten_square(factor: Array, matrix: Array) -> None:
    """Overwrite the symmetric ``matrix`` with L^-1 matrix L^-T."""
    n = _check_square("factor", factor)
    _check("matrix", matrix, n, n, written=True)
    if n and _parts(n**3, n) == 1:
        call_with_info("dsygst", 1, "U", n, matrix, factor)
        return

    # LAPACK's way cannot be shared out. Two solves take a third more work, since the second needs only one triangle.
    def complete(band: slice) -> None:
        matrix[band, band.stop :] = matrix[band.stop :, band].T
        matrix[band, band] = np.tril(matrix[band, band]) + np.tril(matrix[band, band], -1).T

    def solve_again(band: slice) -> None:
        rows = np.array(matrix[: band.stop, band].T, order="C")
        matrix[band, : band.stop] = whiten(factor[: band.stop, : band.stop], rows)

    bands = spans(n, 2 * _FEWEST_ROWS)[::-1]
    threads.each(complete, bands)
    whiten(factor, matrix)
    threads.each(solve_again, bands)


def multiply_by_factor(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """Return L @ columns, or L' @ columns if ``transposed``, as a new array."""
    return _triangular("dtrmv", "dtrmm", factor, np.array(columns.T, order="C"), transposed).T


def invert_factor(factor: Array) -> Array:
    """Overwrite L with its inverse."""
    n = _check_square("factor", factor, written=True)
    with threads.for_one_call(n**3 / 3):
        if n and call_with_info("dtrtri", "U", "N", n, factor):
            raise np.linalg.LinAlgError("The factor is singular.")
    return factor


def inverse_diagonal(factor: Array) -> Array:
    """The diagonal of the inverse of L L'."""
    n = _check_square("factor", factor)
    diagonal = np.empty(n)

    def fill(band: slice) -> None:
        rows = whiten(factor[band.start :, band.start :], np.eye(band.stop - band.start, n - band.start))
        diagonal[band] = np.einsum("ij,ij->i", rows, rows)

    with threads.alone() if _parts(n**3 / 3, n) == 1 else nullcontext():
        threads.each(fill, spans(n, max(_FEWEST_ROWS, n // _BANDS)))
    return diagonal


def clear_upper(matrix: Array) -> Array:
    """Zero what lies above the diagonal, which the routines here leave undefined."""
    for i, row in enumerate(matrix):
        row[i + 1 :] = 0.0
    return matrix
