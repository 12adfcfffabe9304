"""The logistic loss, for two classes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit, xlogy

from akrr._base import Array
from akrr._losses.base import Loss
from akrr._losses.links import Logit
from akrr._statistics import Summary


class Logistic(Loss):
    """Twice the log loss, where y is the share of the second class and f is its log odds.

    Its curvature is at most 1/4, but far less on the rows that a fit is sure of. So that bound is not declared.
    """

    name = "logistic"
    link = Logit()
    needs_a_pilot = True

    def value(self, y: Array, raw: Array) -> Array:
        log_loss = y * np.logaddexp(0, -raw) + (1 - y) * np.logaddexp(0, raw)
        return 2 * (log_loss + xlogy(y, y) + xlogy(1 - y, 1 - y))

    def gradient(self, y: Any, raw: Array) -> Array:
        return (1 - y) * expit(raw) - y * expit(-raw)

    def curvature(self, y: Any, raw: Array) -> Array:
        return expit(raw) * expit(-raw)

    def check(self, targets: Summary) -> None:
        low, high = targets.low, targets.high
        if not ((low >= 0) & (low < 1) & (high > 0) & (high <= 1)).all():
            raise ValueError(
                f"The logistic loss needs a y from 0 to 1, with some of both classes. It runs from {low.min():g} to "
                f"{high.max():g}. Code the classes as 0 and 1."
            )
