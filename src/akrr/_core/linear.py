"""The linear part, in coordinates that make it well conditioned.

The intercept and the standardised columns are replaced once by orthonormal features Z with the same span.
Solvers work with Z alone, whatever mu is. They reduce the problem to a small quadratic in the coefficients
of Z, and a `Shrinkage` finishes it for one mu. So every mu shares all the large work.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from akrr._base import Array
from akrr._core.model import UnseenSlopes
from akrr._core.standardised import FRAGILE, Factors, Standardisation, svd

_FRAGILE_CAUTION = 0.03  # found enough on real data, where the magnification of errors reached a few tens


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
    lasso_scales: Array = field(default_factory=lambda: np.empty(0))
    """The column whose slope each of those is, and what it was multiplied by."""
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

    def solve(self, matrix: Array, vector: Array, baseline: Array) -> Array:
        """The u that minimises ``s'(matrix s - 2 vector) + ridge @ u**2``, where ``s = span @ u - baseline``.

        With a lasso, `akrr._solvers.slopes` does this.
        """
        start = self.span.T @ baseline  # the linear fit: solving for the change keeps more digits
        slope = self.span.T @ (vector - matrix @ (self.span @ start - baseline)) - self.ridge[:, None] * start
        return start + np.linalg.solve(self.curvature(matrix), slope)


class LinearPart:
    """The linear part's features, recombined into a matrix Z that is orthonormal under weights that sum to 1.

    Attributes
    ----------
    centre, scale
        What is subtracted from the columns, and what standardises them then.
    rank
        The number of features.
    is_fragile
        Whether some combination of the standardised columns is tiny, but not 0.
    blas_threads
        Gives the context for NumPy's work on these columns.
    """

    def __init__(self, standard: Standardisation, factors: Factors, intercept: bool) -> None:
        self.centre, self.scale, self._used = standard.centre, standard.scale, standard.used
        self.intercept = intercept
        self.rank = intercept + len(factors.in_features)
        self.is_fragile = factors.is_fragile
        self.blas_threads = standard.blas_threads
        self._independent = standard.independent
        self._is_triangular = factors.is_triangular
        self._standardised = factors.in_features
        self._constant = np.eye(1, self.rank)[0] * intercept
        self._slopes = self._in_units(factors.inverse)
        self._shrinkages: dict[bytes, Shrinkage] = {}

    def _in_units(self, standardised: Array) -> Array:
        """Slopes for all the columns, and a leading column of zeros for the intercept's coefficient."""
        slopes = np.zeros((len(self.scale), self.intercept + standardised.shape[1]))
        slopes[self._used, int(self.intercept) :] = standardised / self.scale[self._used, None]
        return slopes

    def features(self, X: Array) -> Array:
        """The orthonormal features Z of these rows."""
        return (X - self.centre) @ self._slopes + self._constant

    def affine(self, coefficients: Array) -> tuple[Array, Array]:
        """The offset and the slopes such that ``Z @ coefficients = offset + (X - centre) @ slopes``."""
        return self._constant @ coefficients, self._slopes @ coefficients

    def project(self, sums: Array, moments: Array) -> Array:
        """``Z.T @ v`` from ``v.sum(0)`` and ``(X - centre).T @ v``."""
        return np.outer(self._constant, sums) + self._slopes.T @ moments

    def shrinkage(self, mu: Array) -> Shrinkage:
        """The coordinates for one penalty per column, in the data's units."""
        key = mu.tobytes()
        if key not in self._shrinkages:
            with self.blas_threads():
                self._shrinkages[key] = self._shrink(mu)
        return self._shrinkages[key]

    def lasso_shrinkage(self, mu: Array, nu: Array) -> Shrinkage:
        """Likewise, with a lasso penalty per column too."""
        smooth = self.shrinkage(np.where(nu > 0, np.inf, mu))
        chosen = np.flatnonzero(((nu > 0) & (nu < np.inf) & (mu < np.inf))[self._used])
        columns, first = self._used[chosen], int(self.intercept)
        scale = self.scale[columns]
        span = np.zeros((self.rank, len(chosen)))
        span[first:] = self._standardised[:, chosen]
        return replace(
            smooth,
            span=np.hstack([smooth.span, span]),
            ridge=np.r_[smooth.ridge, mu[columns] / scale**2],
            l1=nu[columns] / scale,
            lasso_columns=columns,
            lasso_scales=scale,
            is_identity=False,
        )

    def _shrink(self, mu: Array) -> Shrinkage:
        with np.errstate(over="ignore"):
            root = np.sqrt(mu[self._used]) / self.scale[self._used]
        if self._is_triangular and not root.any():
            return Shrinkage(np.eye(self.rank), np.zeros(self.rank), self._slopes, self.rank, 1.0, is_identity=True)
        free, shrunk = np.flatnonzero(root == 0), np.flatnonzero((root > 0) & (root < np.inf))

        # Unpenalised columns: an orthonormal set, reached by the smallest standardised slopes.
        span, values, directions = self._independent(self._standardised[:, free], free)
        rank, free_slopes = len(values), directions.T / values

        # Penalised columns: what the others leave of them, with slopes scaled to make the penalty Euclidean.
        overlap = span.T @ self._standardised[:, shrunk]
        _, values, directions = self._independent(self._standardised[:, shrunk] - span @ overlap, shrunk)
        _, values, directions = svd(values[:, None] * directions / root[shrunk])
        length = np.hypot(1, values)

        slopes = np.zeros((len(root), rank + len(length)))
        slopes[free, :rank] = free_slopes
        slopes[shrunk, rank:] = directions.T / root[shrunk, None] / length
        slopes[free, rank:] = -free_slopes @ overlap @ slopes[shrunk, rank:]
        first = int(self.intercept)
        span = np.eye(self.rank, first + slopes.shape[1])
        span[first:, first:] = self._standardised @ slopes
        ridge = np.r_[np.zeros(first + rank), length**-2.0]
        caution = _FRAGILE_CAUTION if (np.linalg.norm(slopes, axis=0) > 1 / FRAGILE).any() else 1.0
        return Shrinkage(span, ridge, self._in_units(slopes), first + rank, caution)

    def unseen(self, mu: Array) -> UnseenSlopes | None:
        """The directions of the penalised slopes that the rows say nothing about, if there are any."""
        shrunk, shrinkage = (mu > 0) & (mu < np.inf), self.shrinkage(mu)
        free, penalised = slice(shrinkage.free), slice(shrinkage.free, None)
        if shrunk.sum() == len(shrinkage.ridge[penalised]):
            return None
        deviations, seen = np.zeros(len(mu)), np.zeros_like(shrinkage.slopes[:, penalised])
        deviations[shrunk] = mu[shrunk] ** -0.5
        seen[shrunk] = np.linalg.qr(shrinkage.slopes[shrunk, penalised] / deviations[shrunk, None]).Q
        overlap = np.zeros((shrinkage.free, len(mu)))
        in_units = self._standardised * self.scale[self._used]
        overlap[:, self._used] = shrinkage.span[int(self.intercept) :, free].T @ in_units
        return UnseenSlopes(deviations, seen, shrinkage.slopes[:, free], overlap)
