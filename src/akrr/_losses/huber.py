"""The Huber loss, and the stages by which a fit reaches its threshold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from akrr._base import Array
from akrr._losses.base import Loss, Stages
from akrr._statistics import Summary, robust_spread

_LEAST_THRESHOLD = 1e-6  # of y's spread. Data without noise would drive an automatic threshold to 0
_WILDEST = 1e12  # times y's spread. Beside a larger value, float64 keeps too few digits of the others
_DEVIATIONS = 1.345  # Huber's choice: 95% as efficient as least squares under normal noise
_NORMAL_SQUARE = 0.7101645 / _DEVIATIONS**2  # the mean square of clipped normal residuals, over the squared threshold
_STAGE_RATIO = 8  # between one threshold and the next
_MOST_STAGES = 40  # twice as many as lead from the wildest outlier down to the least threshold
_NEXT_TO_NOTHING = 0.1  # of the targets' total size, in the predictions
_SETTLED = 1.03  # an automatic threshold that changes by a smaller factor is final


@dataclass(frozen=True, eq=False)
class Huber(Loss):
    """The square of the residual up to the ``threshold``, and its tangent beyond."""

    threshold: Array
    is_automatic: bool = False
    was_automatic: bool = False
    """Whether the threshold is fixed at what an automatic one found."""

    name = "Huber"
    curvature_bound = 1.0
    clips_residuals = True
    remedy = "Raise huber_threshold, or the penalty."

    @classmethod
    def automatic(cls, y: Array, w: Array) -> Huber:
        """The loss whose threshold a fit finds, for targets like this sample."""
        return cls(_LEAST_THRESHOLD * robust_spread(y, w), is_automatic=True)

    def value(self, y: Array, raw: Array) -> Array:
        clipped = self.gradient(y, raw)
        return clipped * (2 * (raw - y) - clipped)

    def gradient(self, y: Any, raw: Array) -> Array:
        return np.maximum(np.minimum(raw - y, self.threshold), -self.threshold)

    def curvature(self, y: Any, raw: Array) -> Array:
        return (abs(raw - y) <= self.threshold).astype(float)

    def check_fit(self, y: Array, predict: Callable[[], Array]) -> None:
        """Where most targets are 0, an automatic threshold can take all the others for outliers."""
        zeros = np.mean(y == 0, axis=0)
        is_suspect = (zeros > 0.5) & (zeros < 1) & (self.is_automatic or self.was_automatic)
        if (
            is_suspect.any()
            and (is_suspect & (abs(predict()).sum(axis=0) < _NEXT_TO_NOTHING * abs(y).sum(axis=0))).any()
        ):
            raise ValueError(
                f"{zeros[is_suspect].max():.0%} of y is 0, so the automatic Huber threshold takes the other values for "
                'outliers, and the fit would be all 0. Use loss="squared_error", which keeps the total right.'
            )

    def best_constant(self, y: Array, w: Array) -> Array:
        def pull(level: float, k: int) -> float:
            return float(w @ self.gradient(y, np.array(level))[:, k])

        return np.array([brentq(pull, own.min(), own.max(), (k,)) for k, own in enumerate(y.T)])

    @property
    def scale(self) -> Array:
        return self.threshold

    def with_scale(self, scale: Array) -> Huber:
        return Huber(scale, was_automatic=self.is_automatic or self.was_automatic)

    def stages(self, columns: int) -> Stages:
        return _Thresholds(self, columns)


def require_digits(targets: Summary, y: Array, w: Array) -> None:
    """Refuse ``targets`` whose ends lie so far out that the ordinary values, of which y is a sample, are lost."""
    if (targets.high - targets.low > _WILDEST * robust_spread(y, w)).any():
        raise ValueError(
            f"y runs from {targets.low.min():.3g} to {targets.high.max():.3g}, over {_WILDEST:.0e} times the spread of "
            "its ordinary values, which rounding would then swamp. Drop those rows, or clip y: to the Huber loss it "
            "makes no difference how far out an outlier lies."
        )


@dataclass(frozen=True)
class _Tally:
    """For each column: the largest residual, and weighted sums of the out-of-sample ones, split at a threshold."""

    largest: Array
    inlier_squares: Array
    outlier_weight: Array

    def __add__(self, other: _Tally) -> _Tally:
        return _Tally(
            np.maximum(self.largest, other.largest),
            self.inlier_squares + other.inlier_squares,
            self.outlier_weight + other.outlier_weight,
        )


class _Thresholds(Stages):
    """A step moves the fit by about the threshold at most, so that comes down in stages from the largest residual.

    An automatic one ends at 1.345 robust standard deviations of the out-of-sample residuals. That deviation is Huber's
    "proposal 2": the one at which the clipped residuals have the mean square that normal ones would. Being made of
    sums, it needs no row in memory.
    """

    loss: Huber

    def __init__(self, wanted: Huber, columns: int) -> None:
        self._least = np.resize(wanted.threshold, columns)
        self._is_automatic = wanted.is_automatic
        self._solved_at: Array | None = None  # a threshold for which the fit so far is about the solution
        self._stages_left = _MOST_STAGES
        self.loss = Huber(np.full(columns, np.inf) if wanted.is_automatic else self._least)
        self.is_last = np.zeros(columns, bool)

    def tally(self, y: Any, raw: Array, residual_shares: Array | float, shares: Array) -> Any:
        if self.is_last.all():
            return 0
        sizes = abs(y - raw)
        largest = np.ascontiguousarray(sizes.T).max(axis=1)  # NumPy is slow to reduce a few columns
        sizes /= residual_shares
        is_outlier = sizes > self.loss.threshold
        sizes *= ~is_outlier
        return _Tally(largest, shares @ sizes**2, shares @ is_outlier)

    def evidence(self, tally: Any) -> Array:
        """The largest residual, and the automatic threshold that the residuals suggest.

        That comes from one step of Newton's method in its square, damped where over a third of them are outliers.
        """
        if self.is_last.all():
            return np.zeros((2, len(self.is_last)))
        slope = _NORMAL_SQUARE - tally.outlier_weight
        damped = np.maximum(slope, _NORMAL_SQUARE / 8)
        threshold = np.where(tally.outlier_weight > 0, self.loss.threshold, 0.0)
        return np.array([tally.largest, np.sqrt((tally.inlier_squares + (damped - slope) * threshold**2) / damped)])

    def advance(self, evidence: Array) -> None:
        largest, suggested = evidence
        present = self.loss.threshold
        self._solved_at = largest if self._solved_at is None else np.minimum(self._solved_at, present)
        wanted = np.maximum(suggested, self._least) if self._is_automatic else self._least
        is_in_reach = wanted * 2 * _STAGE_RATIO >= self._solved_at
        is_settled = (wanted < present * _SETTLED) & (present < wanted * _SETTLED)
        arrives = (is_settled if self._is_automatic else is_in_reach) | (self._stages_left == 0)
        following = np.where(is_in_reach | arrives, wanted, self._solved_at / _STAGE_RATIO)
        following = np.where(self.is_last, present, following)
        if (following != present).any():
            self.loss = Huber(following)
        self.is_last = self.is_last | arrives
        self._stages_left -= 1
