"""Minimising over the linear part alone, with or without a lasso, when the same quadratic comes back many times."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._core.linear import Shrinkage
from akrr._solvers.lasso import Lasso
from akrr._solvers.shifted import definite_inverse


class SlopeSolver:
    """Minimises a quadratic in the linear part's coefficients, with a fixed ``matrix``, under one shrinkage.

    Attributes
    ----------
    curvature
        The quadratic's matrix in u, with the ridge penalty.
    inverse
        That of its block for the coefficients that are not under a lasso. They are eliminated first.
    """

    def __init__(self, shrinkage: Shrinkage, matrix: Array) -> None:
        self.shrinkage, self._matrix, self.curvature = shrinkage, matrix, shrinkage.curvature(matrix)
        smooth, sparse = self._parts = slice(shrinkage.smooth), slice(shrinkage.smooth, None)
        self.inverse = definite_inverse(self.curvature[smooth, smooth])
        self._response = self.inverse @ self.curvature[smooth, sparse]
        own = self.curvature[sparse, sparse]
        self._gram = own - self.curvature[sparse, smooth] @ self._response
        is_left = self._gram.diagonal() > 1e-12 * own.diagonal()  # else the others do all that this slope could
        self._gram *= np.outer(is_left, is_left)
        self._lasso = Lasso(self._gram, shrinkage.l1)

    def step(self, u: Array, pull: Array) -> Array:
        """The change d that minimises ``d'(curvature d - 2 pull)`` plus the lasso's penalty on ``u + d``."""
        (smooth, sparse), change = self._parts, np.empty(u.shape)
        if len(self._gram):
            wanted = pull[sparse] - self._response.T @ pull[smooth] + self._gram @ u[sparse]
            best = [self._lasso.solve(b, guess) for b, guess in zip(wanted.T, u[sparse].T, strict=True)]
            change[sparse] = np.transpose(best) - u[sparse]
        change[smooth] = self.inverse @ pull[smooth] - self._response @ change[sparse]
        return change

    def solve(self, vector: Array, baseline: Array, guess: Array | None = None) -> Array:
        """`Shrinkage.solve`, lasso included. A ``guess`` at the result saves time, if it has the right shape."""
        span, ridge = self.shrinkage.span, self.shrinkage.ridge
        u = span.T @ baseline
        u[self.shrinkage.smooth :] = 0.0
        if guess is not None and guess.shape == u.shape:
            u = guess
        return u + self.step(u, span.T @ (vector - self._matrix @ (span @ u - baseline)) - ridge[:, None] * u)
