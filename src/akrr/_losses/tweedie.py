"""The Poisson loss, for counts and rates."""

from __future__ import annotations

from typing import Any

import numpy as np

from akrr._base import Array
from akrr._losses.base import Loss
from akrr._losses.links import LOG
from akrr._statistics import Summary


class Poisson(Loss):
    """2 (y log(y / mean) - y + mean), where the mean is exp(f)."""

    name = "Poisson"
    link = LOG

    def value(self, y: Array, raw: Array) -> Array:
        excess = raw - np.log(np.where(y > 0, y, 1.0))  # written in this, it loses no digits near the minimum
        return 2 * np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(raw))

    def gradient(self, y: Any, raw: Array) -> Array:
        return np.exp(raw) - y

    def curvature(self, y: Any, raw: Array) -> Array:
        return np.exp(raw)

    def check(self, targets: Summary) -> None:
        if targets.low.min() < 0 or not targets.high.all():
            raise ValueError(
                f"The Poisson loss needs a y that is never negative and not always 0. It runs from "
                f"{targets.low.min():g} to {targets.high.max():g}. Use squared error."
            )
