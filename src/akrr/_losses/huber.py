"""The Huber loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from akrr._base import Array
from akrr._losses.base import Loss, Stages
from akrr._losses.thresholds import LEAST_THRESHOLD, Thresholds
from akrr._statistics import Summary, robust_spread

_WILDEST = 1e12  # times y's spread. Beside a larger value, float64 keeps too few digits of the others
_NEXT_TO_NOTHING = 0.1  # of the targets' total size, in the predictions


@dataclass(frozen=True, eq=False)
class Huber(Loss):
    """The Huber loss: the square of the residual up to the ``threshold``, and its tangent beyond."""

    threshold: Array
    is_automatic: bool = False
    was_automatic: bool = False
    """Whether the threshold is fixed at what an automatic one found."""

    name = "Huber"
    constant_in_words = "a constant"
    curvature_bound = 1.0
    clips_residuals = True
    remedy = "Raise huber_threshold, or the penalty."

    @classmethod
    def automatic(cls, y: Array, w: Array) -> Huber:
        """The loss whose threshold a fit finds, for targets like this sample."""
        return cls(LEAST_THRESHOLD * robust_spread(y, w), is_automatic=True)

    def value(self, y: Array, raw: Array) -> Array:
        clipped = self.gradient(y, raw)
        return clipped * (2 * (raw - y) - clipped)

    def gradient(self, y: Any, raw: Array) -> Array:
        return np.maximum(np.minimum(raw - y, self.threshold), -self.threshold)

    def curvature(self, y: Any, raw: Array) -> Array:
        return (abs(raw - y) <= self.threshold).astype(float)

    def in_words(self, spell: Callable[[Array], str]) -> str:
        return f"Huber, with a threshold of {spell(self.threshold)}"

    def check_fit(self, y: Array, predict: Callable[[], Array]) -> None:
        """Raise if most targets are 0, and an automatic threshold has taken all the others for outliers."""
        zeros = np.mean(y == 0, axis=0)
        is_suspect = (zeros > 0.5) & (zeros < 1) & (self.is_automatic or self.was_automatic)
        if (
            is_suspect.any()
            and (is_suspect & (abs(predict()).sum(axis=0) < _NEXT_TO_NOTHING * abs(y).sum(axis=0))).any()
        ):
            raise ValueError(
                f"{zeros[is_suspect].max():.0%} of y is 0, so the automatic Huber threshold takes the other values for "
                'outliers, and the fit would be all 0. Use loss="tweedie" or "squared_error", which keep the total '
                "right."
            )

    def best_constant(self, y: Array, w: Array) -> Array:
        def pull(level: float, k: int) -> float:
            return float(w @ self.gradient(y, np.array(level))[:, k])

        return np.array([brentq(pull, target.min(), target.max(), (k,)) for k, target in enumerate(y.T)])

    @property
    def scale(self) -> Array:
        return self.threshold

    def with_scale(self, scale: Array) -> Huber:
        return Huber(scale, was_automatic=self.is_automatic or self.was_automatic)

    def stages(self, columns: int) -> Stages:
        return Thresholds(self, columns)


def require_digits(targets: Summary, y: Array, w: Array) -> None:
    """Refuse ``targets`` whose ends lie so far out that the ordinary values, of which y is a sample, are lost."""
    if (targets.high - targets.low > _WILDEST * robust_spread(y, w)).any():
        raise ValueError(
            f"y runs from {targets.low.min():.3g} to {targets.high.max():.3g}, over {_WILDEST:.0e} times the spread of "
            "its ordinary values, which rounding would then swamp. Drop those rows, or clip y: to this loss it "
            "makes no difference how far out an outlier lies."
        )
