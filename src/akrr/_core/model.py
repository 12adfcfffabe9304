"""A fitted model. It knows nothing of the backend or solver that made it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._core.basis import Basis, Centres, Waves
from akrr._core.rows import map_rows
from akrr._machine import blas
from akrr._machine.tiles import STRIP_ROWS, CompiledTiles


@dataclass(frozen=True)
class Model:
    """The fitted function ``offset + (x - centre) @ slopes + basis(x) @ coefficients``, for each target."""

    centre: Array
    offset: Array
    slopes: Array
    basis: Basis
    coefficients: Array
    in_float32: bool = False
    """Whether the basis is evaluated in float32, where that is known to be precise enough."""

    @classmethod
    def side_by_side(cls, models: Sequence[Model]) -> Model:
        """Join models that share their centre and basis into one model with all their targets."""
        offset, slopes, coefficients = (
            np.concatenate([getattr(model, name) for model in models], axis=-1)
            for name in ("offset", "slopes", "coefficients")
        )
        return cls(models[0].centre, offset, slopes, models[0].basis, coefficients)

    @property
    def intercept(self) -> Array:
        return self.offset - self.centre @ self.slopes

    @property
    def block_rows(self) -> int:
        """How many rows one thread should predict at a time."""
        tiles = self.basis._tiles
        return max(tiles.block_rows(len(self.offset)), STRIP_ROWS if isinstance(tiles, CompiledTiles) else 1)

    def linear_part(self, X: Array) -> Array:
        return (X - self.centre) @ self.slopes + self.offset

    def add_kernel_part(self, X: Array, values: Array) -> Array:
        if self.coefficients.any():
            scale = self.basis.amplitudes[:, None] if isinstance(self.basis, Waves) else 1.0
            self.basis._tiles.sweep(X, self.coefficients * scale, values, in_float32=self.in_float32)
        return values

    def predict(self, X: Array) -> Array:
        return self.add_kernel_part(X, self.linear_part(X))

    def predict_in_blocks(self, X: Any) -> Array:
        """Predict any number of rows, a block at a time and in parallel."""
        return map_rows(self.predict, X, len(self.offset), self.block_rows)

    def gradients(self, X: Array) -> Array:
        """Return the gradients of the predictions in the features, with shape (rows, targets, features)."""
        linear = np.tile(self.slopes.T, (len(X), 1, 1))
        return linear + self.basis._gradients(X, self.coefficients) if self.coefficients.any() else linear


@dataclass(frozen=True)
class UnseenSlopes:
    """The prior's uncertainty in the directions of the slopes that the rows say nothing about.

    With more columns than rows those directions are nearly all there are, so the few others are stored instead.
    The variance at a centred row x is the squared length of what is left of
    ``(x - x @ free @ overlap) * deviations`` after projecting out the orthonormal columns of ``seen``.
    """

    deviations: Array
    """Each slope's prior standard deviation, and 0 for a slope that is unpenalised or dropped."""
    seen: Array
    free: Array
    overlap: Array
    """The factor in ``free @ overlap``: how the unpenalised slopes move to keep the fit when the others move."""

    def root(self, centred: Array) -> Array:
        """Return a root of the covariance: a row for each centred row, whose inner products are the covariances."""
        return self._outside((centred - centred @ self.free @ self.overlap) * self.deviations)

    def slope_variances(self) -> Array:
        variances = self.deviations**2 * np.maximum(1 - _squares(self.seen), 0)
        free = self.free.any(axis=1)
        variances[free] = _squares(self._outside(self.free[free] @ self.overlap * self.deviations))
        return variances

    def _outside(self, rows: Array) -> Array:
        return rows - rows @ self.seen @ self.seen.T


@dataclass(frozen=True)
class Posterior:
    """The uncertainty of a fit, in units of s^2 / W, which all targets share.

    With p = ``factor``^-1 K(centres, x), the variance at x is the sum of

    - (K(x, x) - |p|^2) / penalty, the prior variance that the centres do not account for;
    - |``inner``^-1 p|^2, that of the coordinates along the centres (on the exact backend the first term has it);
    - |``offset`` + (x - centre) @ ``slopes`` - p @ ``trend``|^2, that of the linear part;
    - that of the ``unseen`` slopes, if there are any.

    At an infinite penalty there is no kernel part, and the kernel's fields are None.
    """

    centre: Array
    offset: Array
    slopes: Array
    penalty: float
    centres: Centres | None = None
    factor: Array | None = None
    inner: Array | None = None
    trend: Array | None = None
    unseen: UnseenSlopes | None = None

    def slope_variances(self) -> Array:
        return _squares(self.slopes) + (0 if self.unseen is None else self.unseen.slope_variances())

    @property
    def width(self) -> int:
        """About how many numbers `covariance` holds for each row, beside its result."""
        return 2 * (len(self.centre) + len(self.offset) + (0 if self.centres is None else self.centres._size))

    def variance(self, X: Array) -> Array:
        p, roots = self._roots(X)
        variance = np.sum([_squares(root) for root in roots], axis=0)
        if self.centres is None or p is None:
            return variance
        return variance + np.maximum(self.centres._bound.diagonal(X) - _squares(p), 0) / self.penalty

    def covariance(self, X: Array) -> Array:
        p, roots = self._roots(X)
        if self.centres is None or p is None:
            covariance = np.zeros((len(X), len(X)))
        else:
            covariance = self.centres._bound.matrix(X, X)
            covariance -= p @ p.T
            np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
            covariance /= self.penalty
        for root in roots:
            covariance += root @ root.T
        return covariance

    def variances_of_means(self, groups: Sequence[Array]) -> Array:
        """Return the variance of the regression function's mean over each group of rows."""
        means = np.array([X.mean(axis=0) for X in groups])
        centres = self.centres
        values = None if centres is None else np.array([centres._tiles.matrix(X).mean(axis=0) for X in groups])
        p, roots = self._roots(means, values)
        variances = np.sum([_squares(root) for root in roots], axis=0)
        if centres is None or p is None:
            return variances
        prior = np.array([centres._bound.matrix(X, X).mean() for X in groups])
        return variances + np.maximum(prior - _squares(p), 0) / self.penalty

    def _roots(self, X: Array, values: Array | None = None) -> tuple[Array | None, list[Array]]:
        """Return p for each row, and a root of each further term of the variance.

        p is defined in the class's docstring. The squared lengths of a root's rows give its term.

        ``values``, if given, replace the kernel's values between the rows and the centres.
        """
        centred = X - self.centre
        linear = centred @ self.slopes + self.offset
        roots = [] if self.unseen is None else [self.unseen.root(centred)]
        if self.centres is None or self.factor is None:
            return None, [*roots, linear]
        p = blas.whiten(self.factor, self.centres._tiles.matrix(X) if values is None else values)
        roots.append(linear - p @ self.trend)
        return p, roots if self.inner is None else [*roots, blas.whiten(self.inner, p.copy())]


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)
