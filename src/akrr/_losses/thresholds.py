"""The stages by which a fit reaches the threshold of a loss that clips its residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._losses.base import Loss, Stages

LEAST_THRESHOLD = 1e-6  # of y's spread. Data without noise would drive an automatic threshold to 0
_DEVIATIONS = 1.345  # Huber's choice: 95% as efficient as least squares under normal noise
_NORMAL_SQUARE = 0.7101645 / _DEVIATIONS**2  # the mean square of clipped normal residuals, over the squared threshold
_STAGE_RATIO = 8  # between one threshold and the next
_MOST_STAGES = 40  # twice as many as lead from the wildest outlier down to the least threshold
_SETTLED = 1.03  # an automatic threshold that changes by a smaller factor is final


@dataclass(frozen=True)
class _Tally:
    """A summary of each column's residuals: the largest, and weighted sums over the inliers and the outliers.

    The sums are for the out-of-sample residuals, which are split at the present threshold.
    """

    largest: Array
    inlier_squares: Array
    outlier_weight: Array

    def __add__(self, other: _Tally) -> _Tally:
        return _Tally(
            np.maximum(self.largest, other.largest),
            self.inlier_squares + other.inlier_squares,
            self.outlier_weight + other.outlier_weight,
        )


class Thresholds(Stages):
    """Stages that lower a threshold from the largest residual to the one that is wanted.

    They are needed because a step moves the fit by about the threshold at most.

    An automatic threshold ends at 1.345 robust standard deviations of the out-of-sample residuals. That deviation is
    Huber's "proposal 2": the one at which the clipped residuals have the mean square that normal ones would. Being made
    of sums, it needs no row in memory.
    """

    def __init__(self, wanted: Loss, columns: int) -> None:
        self._least = np.resize(np.asarray(wanted.scale), columns)
        self._is_automatic = wanted.is_automatic
        self._solved_at: Array | None = None  # a threshold for which the fit so far is about the solution
        self._stages_left = _MOST_STAGES
        self._present = np.full(columns, np.inf) if wanted.is_automatic else self._least
        self.loss = wanted.with_scale(self._present)
        self.is_last = np.zeros(columns, bool)

    def tally(self, y: Any, raw: Array, residual_shares: Array | float, shares: Array) -> Any:
        if self.is_last.all():
            return 0
        sizes = abs(y - raw)
        largest = np.ascontiguousarray(sizes.T).max(axis=1)  # NumPy is slow to reduce a few columns
        sizes /= residual_shares
        is_outlier = sizes > self._present
        sizes *= ~is_outlier
        return _Tally(largest, shares @ sizes**2, shares @ is_outlier)

    def evidence(self, tally: Any) -> Array:
        """Return each column's largest residual, and the automatic threshold that the residuals suggest.

        The threshold comes from one Newton step in its square, damped where over a third of the rows are outliers.
        """
        if self.is_last.all():
            return np.zeros((2, len(self.is_last)))
        slope = _NORMAL_SQUARE - tally.outlier_weight
        damped = np.maximum(slope, _NORMAL_SQUARE / 8)
        threshold = np.where(tally.outlier_weight > 0, self._present, 0.0)
        return np.array([tally.largest, np.sqrt((tally.inlier_squares + (damped - slope) * threshold**2) / damped)])

    def advance(self, evidence: Array) -> None:
        largest, suggested = evidence
        present = self._present
        self._solved_at = largest if self._solved_at is None else np.minimum(self._solved_at, present)
        wanted = np.maximum(suggested, self._least) if self._is_automatic else self._least
        is_in_reach = wanted * 2 * _STAGE_RATIO >= self._solved_at
        is_settled = (wanted < present * _SETTLED) & (present < wanted * _SETTLED)
        arrives = (is_settled if self._is_automatic else is_in_reach) | (self._stages_left == 0)
        following = np.where(is_in_reach | arrives, wanted, self._solved_at / _STAGE_RATIO)
        following = np.where(self.is_last, present, following)
        if (following != present).any():
            self._present = following
            self.loss = self.loss.with_scale(following)
        self.is_last = self.is_last | arrives
        self._stages_left -= 1
