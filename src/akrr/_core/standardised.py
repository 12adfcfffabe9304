"""The standardised columns of the linear part, and their factorisation into orthonormal ones by one pass."""

from __future__ import annotations

import operator
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import scipy.linalg

from akrr._base import Array
from akrr._core.rows import Block, Rows
from akrr._machine import blas, memory, threads
from akrr._statistics import Summary

FRAGILE = 1e-3
"""The size below which a combination of the standardised columns is fragile.

Slopes along such a combination magnify an error at one training row at some new rows.
"""
_WIDE = 200  # columns, from which an SVD takes a noticeable time
_DEPENDENT = 1e-11  # a combination of standardised columns this small is zero
_SVD_MATRICES = 9  # matrices the size of the reduced columns: up to eight in their SVD, and one for the centres
_MOST_ROUNDING = 1e-3  # of a standardised direction. A larger one is kept, however coarsely its columns are stored


class Standardisation(NamedTuple):
    """The centring and scaling that give the standardised columns, ``((X - centre) / scale)[:, used]``."""

    centre: Array
    scale: Array
    used: Array
    rounding: Array
    """The rounding error of each used column's stored values, in standardised units."""

    @classmethod
    def of(cls, columns: Summary, used: Array, intercept: bool) -> Standardisation:
        """Build the standardisation from a summary of the columns.

        ``used`` marks the columns that may have a slope. Without an intercept they are not centred.
        """
        centre = columns.mean if intercept else np.zeros(len(used))
        scale = columns.deviation if intercept else np.hypot(columns.mean, columns.deviation)
        positions = np.flatnonzero(used & (scale > 0))
        return cls(centre, scale, positions, columns.noise[positions] / scale[positions])

    def blas_threads(self, rows: int = 0) -> AbstractContextManager[None]:
        """Return the context that sets BLAS's threads for work on so many ``rows`` of these columns.

        With fewer rows than columns, the work is taken to be on a square matrix.
        """
        return threads.for_one_call(4 * max(rows, len(self.used)) * len(self.used) ** 2)

    def independent(self, matrix: Array, columns: Array | slice) -> tuple[Array, Array, Array]:
        """The SVD of some standardised columns, less the directions that rounding in the data could explain."""
        left, values, right = svd(matrix)
        if not len(values):
            return left, values, right
        real = values > _DEPENDENT + np.linalg.norm(right * self.rounding[columns], axis=1).clip(max=_MOST_ROUNDING)
        return left[:, real], values[real], right[real]


class Factors(NamedTuple):
    """The factors that convert between the standardised columns and the orthonormal features Z.

    The standardised columns are ``Z @ in_features``, and Z is those columns times ``inverse``.
    """

    in_features: Array
    inverse: Array
    is_triangular: bool
    is_fragile: bool
    """Whether some combination of the standardised columns is tiny, but not 0."""


def factorise(rows: Rows, columns: Summary, standard: Standardisation, level: Array) -> tuple[Factors, Array]:
    """Factorise the standardised columns, and fit ``y - level`` by least squares, from the same pass.

    Return the factors, and the fit's coefficients in Z.
    """
    if _WIDE <= len(standard.used) < columns.count:
        # Their products square the condition number, but take a tenth of the time of QR and an SVD.
        products, moments = _reduce(rows, columns, standard, level, lambda block: block.T @ block, operator.iadd)
        if (factors := _by_cholesky(products)) is not None:
            return factors, factors.inverse.T @ moments
    with standard.blas_threads(columns.count):
        triangle, moments = _reduce(rows, columns, standard, level, _triangle, _merged_triangles)
        _, values, directions = standard.independent(triangle, slice(None))
    factors = Factors(values[:, None] * directions, directions.T / values, False, bool((values < FRAGILE).any()))
    return factors, directions @ moments / values[:, None]


def _by_cholesky(products: Array) -> Factors | None:
    """Factorise the columns from their inner ``products``, or return None unless they are well conditioned."""
    try:
        factor = blas.clear_upper(blas.cholesky(products))
    except np.linalg.LinAlgError:
        return None
    inverse = blas.invert_factor(factor.copy())
    return Factors(factor.T, inverse.T, True, False) if np.linalg.norm(inverse) < 1 / FRAGILE else None


def _reduce(
    rows: Rows,
    columns: Summary,
    standard: Standardisation,
    level: Array,
    condense: Callable[[Array], Array],
    merge: Callable[[Array, Array], Array],
) -> tuple[Array, Array]:
    """Return the weighted standardised columns, condensed a block at a time, and their products with ``y - level``."""
    used = standard.used
    weight = columns.weight
    if not len(used):
        return np.empty((0, 0)), np.empty((0, rows.n_targets))
    require_linear_memory(len(used), columns.count)
    centre = standard.centre[used]
    scale = standard.scale[used]

    def reduce_block(block: Block) -> tuple[Array, Array]:
        root = np.sqrt(block.w / weight)[:, None]
        standardised = (block.X.take(used, axis=1) - centre) / scale * root
        return condense(standardised), standardised.T @ ((block.y - level) * root)

    return rows.sum(reduce_block, merge=lambda a, b: (merge(a[0], b[0]), a[1] + b[1]))


def require_linear_memory(columns: int, rows: int, rays: int = 1) -> None:
    """Refuse a linear part that memory could not hold while it is factorised and so many ``rays`` are kept."""
    size = 8 * (_SVD_MATRICES + 2 * rays) * columns * min(columns, rows)
    remedy = "Use fewer columns, for instance through TruncatedSVD. KernelRidge keeps a sparse matrix sparse."
    memory.require(size, f"A linear part of {columns:,} columns", remedy)


def _triangle(matrix: Array, spare: int = 1) -> Array:
    """Condense a matrix A to one with the same ``A.T @ A``, and at most ``spare`` rows per column."""
    return np.asarray(np.linalg.qr(matrix, mode="r")) if len(matrix) > spare * matrix.shape[1] else matrix


def _merged_triangles(first: Array, second: Array) -> Array:
    return _triangle(np.vstack([first, second]), spare=2)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition."""
    if not matrix.size:  # a plain fit has no penalised columns, and LAPACK would take its time over them
        return np.empty((len(matrix), 0)), np.empty(0), np.empty((0, matrix.shape[1]))
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver fails to converge now and then
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
