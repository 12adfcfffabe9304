"""Squared error."""

from __future__ import annotations

from typing import Any

import numpy as np

from akrr._base import Array
from akrr._losses.base import Loss


class SquaredError(Loss):
    """The squared error, (y - f)^2."""

    name = "squared error"
    curvature_bound = 1.0
    is_quadratic = True

    def value(self, y: Array, raw: Array) -> Array:
        return (y - raw) ** 2

    def gradient(self, y: Any, raw: Array) -> Array:
        return raw - y

    def curvature(self, y: Any, raw: Array) -> Array:
        return np.ones(np.broadcast(y, raw).shape)
