"""Minimising over the linear part alone, with or without a lasso, when the same quadratic comes back many times."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from akrr._base import Array
from akrr._core.shrinkage import Shrinkage
from akrr._machine import blas
from akrr._solvers.cg import dots
from akrr._solvers.lasso import Lasso
from akrr._solvers.shifted import definite_inverse

_LEAST_LEFT = 1e-12  # of a slope's curvature. With less left, the others do all that this slope could


class SlopeSolver:
    """Minimises a quadratic in the linear part's coefficients, with a fixed ``matrix``, under one shrinkage.

    There may be far more slopes under a lasso than the matrix has rows, so no array has an entry for each pair of them.

    Attributes
    ----------
    inverse
        The inverse of the quadratic's matrix in the coefficients that are not under a lasso, which are eliminated
        first.
    """

    def __init__(self, shrinkage: Shrinkage, matrix: Array) -> None:
        self.shrinkage = shrinkage
        self._matrix = matrix
        smooth, sparse = self._parts = slice(shrinkage.smooth), slice(shrinkage.smooth, None)
        span = shrinkage.span
        ridge = shrinkage.ridge
        mapped = matrix if shrinkage.is_identity else matrix @ span[:, smooth]
        curvature = matrix if shrinkage.is_identity else span[:, smooth].T @ mapped + np.diag(ridge[smooth])
        self.inverse = definite_inverse(curvature)
        coupling = mapped.T @ span[:, sparse]
        self._smooth_per_sparse = self.inverse @ coupling
        self._lasso = None
        if len(shrinkage.l1):
            design = _root(matrix - mapped @ self.inverse @ mapped.T) @ span[:, sparse]
            design *= dots(design, design) > _LEAST_LEFT * dots(coupling, self._smooth_per_sparse)
            self._lasso = Lasso(design, ridge[sparse], shrinkage.l1)

    def step(self, u: Array, pull: Array) -> Array:
        """Return the change d that minimises ``d'(curvature d - 2 pull)`` plus the lasso's penalty on ``u + d``."""
        smooth, sparse = self._parts
        change = np.empty(u.shape)
        if self._lasso is not None:
            left = pull[sparse] - self._smooth_per_sparse.T @ pull[smooth]
            best = [self._lasso.solve(column, start) for column, start in zip(left.T, u[sparse].T, strict=True)]
            change[sparse] = np.transpose(best) - u[sparse]
        change[smooth] = self.inverse @ pull[smooth] - self._smooth_per_sparse @ change[sparse]
        return change

    @cached_property
    def _matrix_root(self) -> Array:
        return _root(self._matrix)

    def measured(self, change: Array) -> Array:
        """Return the ``change`` in coordinates in which each column's squared length is ``change' curvature change``.

        The result has a row for each coefficient, and a further one for each column of Z.
        """
        through_the_fit = self._matrix_root @ (self.shrinkage.span @ change)
        return np.vstack([np.sqrt(self.shrinkage.ridge)[:, None] * change, through_the_fit])

    def solve(self, vector: Array, baseline: Array, guess: Array | None = None) -> Array:
        """Return the u that minimises the objective of `Shrinkage.solve`, plus the lasso's penalty if there is one.

        A ``guess`` at the result saves time, if it has the right shape.
        """
        span = self.shrinkage.span
        ridge = self.shrinkage.ridge
        u = span.T @ baseline
        u[self.shrinkage.smooth :] = 0.0
        if guess is not None and guess.shape == u.shape:
            u = guess
        return u + self.step(u, span.T @ (vector - self._matrix @ (span @ u - baseline)) - ridge[:, None] * u)


def _root(matrix: Array) -> Array:
    """Return a square R with R'R = the matrix, which is positive semi-definite but for rounding."""
    factor = matrix.copy()
    root = np.zeros(matrix.shape)
    if matrix.size:
        order, rank = blas.pivoted_cholesky(factor)
        root[:rank, order] = np.tril(factor[:, :rank]).T
    return root
