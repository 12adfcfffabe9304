"""The inverses of A + lambda I for many lambda: by one Cholesky each, or by one eigendecomposition for all."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from akrr._base import EPSILON, Array
from akrr._machine import blas, threads

EIGEN_COST = 24
"""The time that an eigendecomposition takes, in Cholesky factorisations."""
_KEPT_ENTRIES = 2**20  # a smaller A is copied for each shift, and a larger one is built again


@dataclass(frozen=True)
class Factored:
    """The inverse of A + lambda I for one lambda, by its Cholesky factor L."""

    factor: Array

    def half(self, columns: Array) -> Array:
        """Return H @ columns, for some H such that H'H is the inverse."""
        return blas.solve(self.factor, columns)

    def other_half(self, columns: Array) -> Array:
        """Apply the transpose of `half`'s matrix H, so that the two together apply the inverse."""
        return blas.solve(self.factor, columns, transposed=True)

    def diagonal(self) -> Array:
        """The diagonal of the inverse."""
        return blas.inverse_diagonal(self.factor)


@dataclass(frozen=True)
class Spectral:
    """The inverse of A + lambda I = V diag(values) V', by its eigenvectors. It has the methods of `Factored`."""

    vectors: Array
    values: Array
    squares: Callable[[], Array]
    """The squares of V's entries, which every lambda shares."""

    def half(self, columns: Array) -> Array:
        return (columns.T @ self.vectors / np.sqrt(self.values)).T

    def other_half(self, columns: Array) -> Array:
        return (columns.T / np.sqrt(self.values) @ self.vectors.T).T

    def diagonal(self) -> Array:
        return self.squares() @ (1 / self.values)


@dataclass(frozen=True)
class Unwhitened:
    """The inverse of L^-1 B L^-T + lambda I, by the Cholesky factor of B + lambda L L'.

    It has the methods of `Factored`.
    """

    factor: Array
    whitening: Array
    """The lower triangular factor L."""

    def half(self, columns: Array) -> Array:
        return blas.solve(self.factor, blas.multiply_by_factor(self.whitening, columns))

    def other_half(self, columns: Array) -> Array:
        return blas.multiply_by_factor(
            self.whitening, blas.solve(self.factor, columns, transposed=True), transposed=True
        )

    def diagonal(self) -> Array:
        rows = blas.whiten(self.factor, np.ascontiguousarray(np.tril(self.whitening).T))
        return np.einsum("ij,ij->i", rows, rows)


Inverse = Factored | Spectral | Unwhitened


def eigen_driver(n: int) -> str:
    """Return the LAPACK driver with which to find the eigenvectors of a symmetric n x n matrix.

    Divide and conquer is fastest, but SciPy counts its workspace in 32 bits, which overflow silently at a large n.
    """
    return "evd" if 1 + 6 * n + 2 * n * n < 2**31 else "evr"


def matrices_needed(shifts: int, cost: int = 1) -> int:
    """Return how many matrices of A's size `inverses` holds at once, for so many ``shifts``."""
    return 3 if shifts * cost > EIGEN_COST else 1


def inverses(build: Callable[[], Array], shifts: Sequence[float], cost: int = 1) -> Iterator[Inverse | None]:
    """Yield the inverse at each shift, or None where A + lambda I is not positive definite in floating point.

    ``build`` returns the lower triangle of A in an array that may be overwritten. ``cost`` is the work that
    a factored inverse takes, in Cholesky factorisations.
    """
    matrix = build()
    if matrices_needed(len(shifts), cost) == 1:
        again = matrix.copy().copy if len(shifts) > 1 and matrix.size <= _KEPT_ENTRIES else build
        for k, shift in enumerate(shifts):
            matrix = again() if k else matrix
            yield _factored(matrix, shift)
        return
    options = {"lower": False, "overwrite_a": True, "check_finite": False, "driver": eigen_driver(len(matrix))}
    with threads.for_one_call(EIGEN_COST * len(matrix) ** 3 / 3):
        values, vectors = scipy.linalg.eigh(matrix.T, **options)
    noise = EPSILON * abs(values[-1])
    squares = functools.cache(lambda: vectors**2)
    for shift in shifts:
        yield Spectral(vectors, values + shift, squares) if values[0] + shift > noise else None


def unwhitened_inverse(square: Array, norm: Array, whitening: Array, shift: float) -> Unwhitened | None:
    """Return the inverse of L^-1 ``square`` L^-T + ``shift`` I, where L is the ``whitening`` and ``norm`` is L L'.

    The result is None if ``square + shift * norm`` is not positive definite in floating point.
    """
    matrix = np.empty(square.shape)

    def fill(band: slice) -> None:
        lower = band, slice(band.stop)
        np.add(square[lower], shift * norm[lower], out=matrix[lower])

    threads.each(fill, threads.spans(len(matrix), 1 + _KEPT_ENTRIES // 8 // len(matrix)))
    return None if (found := _factored(matrix, 0.0)) is None else Unwhitened(found.factor, whitening)


def _factored(matrix: Array, shift: float) -> Factored | None:
    matrix.flat[:: len(matrix) + 1] += shift
    try:
        return Factored(blas.cholesky(matrix))
    except np.linalg.LinAlgError:
        return None


def definite_inverse(matrix: Array) -> Array:
    """Return a positive definite stand-in for the inverse, even if rounding has spoilt the matrix."""
    scale = 1 / np.sqrt(np.maximum(abs(matrix.diagonal()), EPSILON**2))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    vectors *= scale[:, None]
    return vectors / np.maximum(abs(values), EPSILON) @ vectors.T
