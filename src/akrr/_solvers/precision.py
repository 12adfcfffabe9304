"""Estimates of float32's error, which decide when its kernel values may stand in for float64 ones.

Float32 rounds a kernel value, and before that the coordinates from which the value is computed. The second error
grows with the distance from the origin in length scales, and is the larger one as soon as a column spans a few.
"""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._core.basis import Basis
from akrr._core.design import Design
from akrr._core.whitened import WhitenedBasis

_ROUNDING = 2.0**-24 / np.sqrt(3)  # the RMS relative error of rounding to float32
_LARGEST_ERROR = 3e-4  # beyond this, rows begin to merge, and an analysis of small errors no longer holds
_PROBES = 8  # random sign vectors that estimate a trace, to well within a factor of two


def float32_errors(design: Design, basis: Basis) -> Array | None:
    """Return the typical relative error of each raw function in float32, or None if float32 is of no use."""
    if not basis._tiles.has_float32:
        return None
    errors = _ROUNDING * np.hypot(1, basis._argument_sizes(design.columns.low, design.columns.high))
    return errors if errors.max() <= _LARGEST_ERROR else None


def float32_limit(design: Design, whitened: WhitenedBasis) -> float:
    """Return the lambda above which float32 leaves the normal equations close enough to precondition and to steer.

    Whitening magnifies the errors of the raw functions. This is the expected squared length of the error in one
    row of coordinates, which bounds what rounding adds to the normal equations in any direction.
    """
    errors = float32_errors(design, whitened.source) if whitened.size else None
    if errors is None:
        return np.inf
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(errors)))
    return whitened.mean_square * float(np.sum(whitened.whiten(whitened.mix(signs * errors)) ** 2)) / _PROBES


def near_one(columns: Array) -> tuple[Array, Array]:
    """Scale each column to lie far from the ends of float32's range. Return the columns and their divisors."""
    unit = abs(columns).max(axis=0)
    unit[unit == 0] = 1.0
    return columns / unit, unit
