"""The pinball loss, which fits a quantile. Its corner is rounded off, so that least-squares steps can minimise it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from akrr._base import Array
from akrr._losses.base import Loss, Stages
from akrr._losses.squared_error import SquaredError
from akrr._losses.thresholds import LEAST_THRESHOLD, Thresholds
from akrr._statistics import Summary, quantiles, robust_spread

_SMOOTHED_SHARE = 0.25  # of the rows in the thinner tail, on each side of the quantile. Less would take more steps
_LEAST_SMOOTHING = 0.02  # of the residuals' median size, where many of them tie at the quantile


@dataclass(frozen=True, eq=False)
class Quantile(Loss):
    """Twice the pinball loss, averaged over shifts of y by up to ``smoothing``, and times a ``factor``.

    That is a Huber loss with a threshold for each side. The smoothing moves a quantile only in the second order.
    """

    quantile: float
    smoothing: float = 1.0
    factor: float = 1.0
    threshold: Array | None = None
    """A larger value that sets the thresholds in place of the smoothing, during the stages that lead to this loss."""

    name = "quantile"
    constant_in_words = "a constant"
    measure = "mean pinball loss"
    clips_residuals = True
    needs_a_pilot = True
    remedy = "Raise the penalty, or fit a quantile that is nearer the median."

    @property
    def curvature_bound(self) -> float:  # type: ignore[override]
        return self.factor / (2 * self.smoothing)

    @property
    def offset(self) -> float:  # type: ignore[override]
        return self.smoothing * (2 * self.quantile - 1)

    def _clipped(self, excess: Array) -> Array:
        return np.maximum(np.minimum(excess, 2 * (1 - self.quantile) * self.scale), -2 * self.quantile * self.scale)

    def value(self, y: Array, raw: Array) -> Array:
        excess = raw - y - self.offset
        clipped = self._clipped(excess)
        return self.curvature_bound * clipped * (2 * excess - clipped)

    def gradient(self, y: Any, raw: Array) -> Array:
        return self.curvature_bound * self._clipped(raw - y - self.offset)

    def curvature(self, y: Any, raw: Array) -> Array:
        excess = raw - y - self.offset
        return self.curvature_bound * (self._clipped(excess) == excess)

    def score(self, y: Array, raw: Array) -> Array:
        return np.maximum(self.quantile * (y - raw), (1 - self.quantile) * (raw - y))

    def in_words(self, spell: Callable[[Array], str]) -> str:
        return f"pinball, for the quantile {self.quantile:g}"

    def best_constant(self, y: Array, w: Array) -> Array:
        def pull(level: float) -> float:
            return float(w @ self.gradient(y[:, 0], np.array(level)))

        return np.array([brentq(pull, y.min() - 2 * self.smoothing, y.max() + 2 * self.smoothing)])

    def normalised(self, targets: Summary) -> tuple[Loss, float]:
        return replace(self, factor=2 * self.smoothing), self.curvature_bound

    @property
    def pilot_loss(self) -> Loss:
        return SquaredError()

    @property
    def _smoothed_share(self) -> float:
        return _SMOOTHED_SHARE * min(self.quantile, 1 - self.quantile)

    def adapted(self, y: Array, raw: Array, w: Array) -> Loss:
        residuals = (y - raw)[:, 0]
        low, high = quantiles(residuals, w, self.quantile + self._smoothed_share * np.array([-1, 1]))
        least = _LEAST_SMOOTHING * quantiles(abs(residuals), w, [0.5])[0] + LEAST_THRESHOLD * robust_spread(y, w)[0]
        return replace(self, smoothing=float(max((high - low) / 2, least)))

    def surrogate(self, y: Array, raw: Array, w: Array) -> tuple[Array, Array]:
        """Return the surrogate's targets, which are y plus a multiple of its residual's size, and their precisions.

        Where the noise changes in scale alone, the mean of those targets is the quantile. The precision is the density
        of the residuals at their quantile.
        """
        residuals = (y - raw)[:, 0]
        multiple = quantiles(residuals, w, [self.quantile])[0] / (np.average(abs(residuals), weights=w) or 1.0)
        return y + multiple * abs(y - raw), np.full(len(y), self._smoothed_share / self.smoothing)

    @property
    def scale(self) -> Array:
        return np.array([self.smoothing]) if self.threshold is None else self.threshold

    def with_scale(self, scale: Array) -> Loss:
        return replace(self, threshold=scale)

    def stages(self, columns: int) -> Stages:
        return Thresholds(self, columns)
