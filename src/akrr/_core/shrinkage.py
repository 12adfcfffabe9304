"""The coordinates of the linear part under a penalty. All the multiples of one mu share one decomposition."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from akrr._base import EPSILON, Array
from akrr._core.standardised import FRAGILE

_FRAGILE_CAUTION = 0.03  # found enough on real data, where the magnification of errors reached a few tens
_SAME_SHAPE = 16 * EPSILON  # what rounding leaves between the shapes of two multiples of one mu


@dataclass(frozen=True)
class Shrinkage:
    """Coordinates u for the linear part under one mu: the fit is ``Z @ span @ u``, at the cost ``ridge @ u**2``.

    They are scaled so that ``span.T @ span + diag(ridge)`` is the identity. Any slopes under a lasso follow them,
    standardised and otherwise as they are, so that a coefficient of 0 is a slope of 0.
    """

    span: Array
    ridge: Array
    slopes: Array
    """The slopes in the data's units, for each coefficient that is not under a lasso."""
    free: int
    """The rank of the unpenalised terms, which come first."""
    caution: float
    """The factor on an iterative solver's tolerance. It is below 1 if the slopes are fragile."""
    l1: Array = field(default_factory=lambda: np.empty(0))
    """The lasso's penalty on each of the last coefficients."""
    lasso_columns: Array = field(default_factory=lambda: np.empty(0, np.intp))
    """The column of X to which each lasso coefficient belongs."""
    lasso_scales: Array = field(default_factory=lambda: np.empty(0))
    """The factor by which each lasso coefficient's slope was multiplied, to standardise it."""
    is_identity: bool = False
    """Whether ``span`` is known to be the identity, and ``ridge`` 0."""

    @property
    def smooth(self) -> int:
        """How many coefficients come before the lasso's."""
        return len(self.ridge) - len(self.l1)

    def slopes_at(self, u: Array) -> Array:
        """The slopes in the data's units, for each column of coefficients."""
        slopes = self.slopes @ u[: self.smooth]
        slopes[self.lasso_columns] += u[self.smooth :] / self.lasso_scales[:, None]
        return slopes

    def cost(self, u: Array) -> Array:
        """The penalty on each column of coefficients."""
        return self.ridge @ u**2 + self.l1 @ abs(u[self.smooth :])

    def curvature(self, matrix: Array) -> Array:
        """The Hessian in u, penalty included, of a quadratic whose Hessian in Z's coefficients is ``matrix``."""
        return matrix.copy() if self.is_identity else self.span.T @ matrix @ self.span + np.diag(self.ridge)

    def solve(self, matrix: Array, vector: Array, baseline: Array, curvature: Array) -> Array:
        """The u that minimises ``s'(matrix s - 2 vector) + ridge @ u**2``, where ``s = span @ u - baseline``.

        ``curvature`` must be ``self.curvature(matrix)``. With a lasso, `akrr._solvers.slopes` solves instead.
        """
        start = self.span.T @ baseline  # the linear fit: solving for the change keeps more digits
        slope = self.span.T @ (vector - matrix @ (self.span @ start - baseline)) - self.ridge[:, None] * start
        return start + np.linalg.solve(curvature, slope)


class Ray(NamedTuple):
    """The shrinkages under all the multiples of one mu. They differ only in the lengths of the penalised coordinates.

    The fields describe coordinates in which the penalty, at a strength of 1, is the penalised ones' sum of squares.
    """

    shape: Array
    """The root of each standardised column's penalty, divided by the strength, which is the largest finite root."""
    span: Array
    slopes: Array
    gains: Array
    """The length of the fit of each penalised coordinate. They come last, and their fits are orthogonal."""
    slope_sizes: Array
    """The length of each coordinate's standardised slopes."""

    def has_shape(self, shape: Array) -> bool:
        return bool(np.isclose(self.shape, shape, rtol=_SAME_SHAPE, atol=0).all())

    def at(self, strength: float) -> Shrinkage:
        free = self.span.shape[1] - len(self.gains)
        factors = np.concatenate([np.ones(free), 1 / np.hypot(strength, self.gains)])
        ridge = np.concatenate([np.zeros(free), (strength * factors[free:]) ** 2])
        caution = _FRAGILE_CAUTION if (self.slope_sizes * factors > 1 / FRAGILE).any() else 1.0
        return Shrinkage(self.span * factors, ridge, self.slopes * factors, free, caution)
