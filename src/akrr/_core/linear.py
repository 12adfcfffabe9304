"""The linear part, in coordinates that make it well conditioned.

The intercept and the standardised columns are replaced once by orthonormal features Z with the same span.
Solvers work with Z alone, whatever mu is. They reduce the problem to a small quadratic in the coefficients
of Z, and a `Shrinkage` finishes it for one mu. So every mu shares all the large work.
"""

from __future__ import annotations

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np

from akrr._base import Array
from akrr._core.model import UnseenSlopes
from akrr._core.shrinkage import Ray, Shrinkage
from akrr._core.standardised import Factors, Standardisation, svd

RAYS_KEPT = 8
"""The number of rays that a linear part caches, one for each shape of mu.

A search alternates between this many shapes: 0, inf, its grid's, and those of a learned kernel and its stand-ins.
"""
_HELD_ENTRIES = 2**24  # for the penalties that are solved together: 128 MB
_RAYS_LOCK = threading.Lock()  # not an attribute, since a linear part is sent to a cluster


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
        The function that gives the context, with its number of BLAS threads, for NumPy's work on these columns.
    """

    def __init__(self, standard: Standardisation, factors: Factors, intercept: bool) -> None:
        self.centre = standard.centre
        self.scale = standard.scale
        self._used = standard.used
        self.intercept = intercept
        self.rank = intercept + len(factors.in_features)
        self.is_fragile = factors.is_fragile
        self.blas_threads = standard.blas_threads
        self._independent = standard.independent
        self._is_triangular = factors.is_triangular
        self._standardised = factors.in_features
        self._constant = np.eye(1, self.rank)[0] * intercept
        self._slopes = self._in_units(factors.inverse)
        self._rays: list[Ray] = []

    def _in_units(self, standardised: Array) -> Array:
        """Convert standardised slopes to the data's units, with a row for every column of X.

        With an intercept, a leading column of zeros is added for its coefficient.
        """
        slopes = np.zeros((len(self.scale), self.intercept + standardised.shape[1]))
        slopes[self._used, int(self.intercept) :] = standardised / self.scale[self._used, None]
        return slopes

    def penalties_at_once(self, rows: int) -> int:
        """Return how many penalties may be solved together within a fixed amount of memory.

        Each is taken to hold its `Shrinkage` and so many ``rows`` of its coordinates.
        """
        return max(1, _HELD_ENTRIES // max(self.rank * (rows + 3 * self.rank + len(self.scale)), 1))

    def features(self, X: Array) -> Array:
        """The orthonormal features Z of these rows."""
        return (X - self.centre) @ self._slopes + self._constant

    def affine(self, coefficients: Array) -> tuple[Array, Array]:
        """The offset and the slopes such that ``Z @ coefficients = offset + (X - centre) @ slopes``."""
        return self._constant @ coefficients, self._slopes @ coefficients

    def project(self, sums: Array, moments: Array) -> Array:
        """Compute ``Z.T @ v`` from ``v.sum(0)`` and ``(X - centre).T @ v``."""
        return np.outer(self._constant, sums) + self._slopes.T @ moments

    def shrinkage(self, mu: Array) -> Shrinkage:
        """Return the linear part's coordinates under mu, which has one penalty per column, in the data's units."""
        with np.errstate(over="ignore"):
            root = np.sqrt(mu[self._used]) / self.scale[self._used]
        if self._is_triangular and not root.any():
            return self._identity
        strength = float(root.max(where=root < np.inf, initial=0.0)) or 1.0
        shape = root / strength
        ray = next((ray for ray in self._rays if ray.has_shape(shape)), None)
        if ray is None:
            with self.blas_threads():
                ray = self._ray(shape)
        with _RAYS_LOCK:
            self._rays = [ray, *(other for other in self._rays if other is not ray)][:RAYS_KEPT]
        return ray.at(strength)

    @cached_property
    def _identity(self) -> Shrinkage:
        return Shrinkage(np.eye(self.rank), np.zeros(self.rank), self._slopes, self.rank, 1.0, is_identity=True)

    def lasso_shrinkage(self, mu: Array, nu: Array) -> Shrinkage:
        """Return the linear part's coordinates under a ridge penalty mu and a lasso penalty nu for each column."""
        smooth = self.shrinkage(np.where(nu > 0, np.inf, mu))
        chosen = np.flatnonzero(((nu > 0) & (nu < np.inf) & (mu < np.inf))[self._used])
        columns = self._used[chosen]
        first = int(self.intercept)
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

    def _ray(self, shape: Array) -> Ray:
        free = np.flatnonzero(shape == 0)
        shrunk = np.flatnonzero((shape > 0) & (shape < np.inf))

        # Unpenalised columns: an orthonormal set, reached by the smallest standardised slopes.
        orthonormal, values, directions = self._independent(self._standardised[:, free], free)
        rank = len(values)
        free_slopes = directions.T / values

        # Penalised columns: what the others leave of them, with slopes scaled to make the penalty Euclidean.
        overlap = orthonormal.T @ self._standardised[:, shrunk]
        remainder = self._standardised[:, shrunk] - orthonormal @ overlap
        if len(shrunk) < len(shape):  # if all are penalised, directions due to rounding have been dropped already
            _, values, directions = self._independent(remainder, shrunk)
            remainder = values[:, None] * directions
        _, gains, directions = svd(remainder / shape[shrunk])

        slopes = np.zeros((len(shape), rank + len(gains)))
        slopes[free, :rank] = free_slopes
        slopes[shrunk, rank:] = directions.T / shape[shrunk, None]
        slopes[free, rank:] = -free_slopes @ overlap @ slopes[shrunk, rank:]
        first = int(self.intercept)
        span = np.eye(self.rank, first + slopes.shape[1])
        span[first:, first:] = self._standardised @ slopes
        sizes = np.concatenate([np.zeros(first), np.linalg.norm(slopes, axis=0)])
        return Ray(shape, span, self._in_units(slopes), gains, sizes)

    def unseen(self, mu: Array) -> UnseenSlopes | None:
        """The directions of the penalised slopes that the rows say nothing about, if there are any."""
        shrunk = (mu > 0) & (mu < np.inf)
        shrinkage = self.shrinkage(mu)
        free, penalised = slice(shrinkage.free), slice(shrinkage.free, None)
        if shrunk.sum() == len(shrinkage.ridge[penalised]):
            return None
        deviations = np.zeros(len(mu))
        seen = np.zeros_like(shrinkage.slopes[:, penalised])
        deviations[shrunk] = mu[shrunk] ** -0.5
        seen[shrunk] = np.linalg.qr(shrinkage.slopes[shrunk, penalised] / deviations[shrunk, None]).Q
        overlap = np.zeros((shrinkage.free, len(mu)))
        in_units = self._standardised * self.scale[self._used]
        overlap[:, self._used] = shrinkage.span[int(self.intercept) :, free].T @ in_units
        return UnseenSlopes(deviations, seen, shrinkage.slopes[:, free], overlap)
