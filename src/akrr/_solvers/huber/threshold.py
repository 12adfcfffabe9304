"""Sums of clipped residuals, and the automatic threshold that they suggest.

It is 1.345 robust standard deviations, at which normal noise costs 5% more variance than under least squares. That
deviation is Huber's "proposal 2": the one at which the clipped residuals have the mean square that normal ones would.
Being made of sums, it needs no row in memory.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from akrr._base import Array

_DEVIATIONS = 1.345  # Huber's choice: 95% as efficient as least squares under normal noise
_NORMAL_SQUARE = 0.7101645 / _DEVIATIONS**2  # the mean square of clipped normal residuals, over the squared threshold
_FEWEST_INLIERS = 0.01  # of the weight. It keeps error bars finite where a threshold is below every residual


@dataclass(frozen=True)
class Tally:
    """Weighted sums for each column of residuals, split at its ``threshold``. Those of two blocks of rows add up."""

    threshold: Array
    inlier_squares: Array
    outlier_weight: Array
    outlier_sizes: Array
    largest: Array

    @classmethod
    def of(cls, residuals: Array, shares: Array, threshold: Array) -> Tally:
        """``shares`` are the rows' weights, which add up to 1 over all the blocks."""
        sizes = abs(np.ascontiguousarray(residuals.T))
        is_outlier = sizes > threshold[:, None]
        outlying = sizes * is_outlier
        return cls(threshold, (sizes - outlying) ** 2 @ shares, is_outlier @ shares, outlying @ shares, sizes.max(1))

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.threshold,
            self.inlier_squares + other.inlier_squares,
            self.outlier_weight + other.outlier_weight,
            self.outlier_sizes + other.outlier_sizes,
            np.maximum(self.largest, other.largest),
        )

    @property
    def _reach(self) -> Array:
        """The threshold, or a finite number that splits the residuals as it does."""
        return np.minimum(self.threshold, self.largest)

    @property
    def clipped_square(self) -> Array:
        """The mean square of the clipped residuals."""
        return self.inlier_squares + self.outlier_weight * self._reach**2

    @property
    def loss(self) -> Array:
        """The mean Huber loss."""
        return self.inlier_squares + self._reach * (2 * self.outlier_sizes - self.outlier_weight * self._reach)

    @property
    def suggested_threshold(self) -> Array:
        """By one step of Newton's method in the square of the threshold, damped where over a third are outliers."""
        slope = _NORMAL_SQUARE - self.outlier_weight
        damped = np.maximum(slope, _NORMAL_SQUARE / 8)
        return np.sqrt((self.inlier_squares + (damped - slope) * self._reach**2) / damped)


def for_error_bars(objective: Array, outlier_weight: Array) -> Array:
    """From the objective with clipped residuals, the one that gives least squares the same variance (Huber, 1964)."""
    return objective / np.maximum(1 - outlier_weight, _FEWEST_INLIERS) ** 2
