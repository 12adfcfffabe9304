"""Conformal bands from out-of-sample residuals."""

from __future__ import annotations

import math

import numpy as np

from akrr._base import Array, check_coverage, warn
from akrr._statistics import quantiles

_KEPT = 1999  # quantiles. With one more they divide evenly into the usual coverages


def calibrate(residuals: Array, weights: Array, observations: float) -> Array:
    """The absolute residuals of each target in order, thinned to a bounded number of weighted quantiles."""
    count = min(round(observations), _KEPT)
    if not count:
        return np.empty((0, residuals.shape[1]))
    levels = (np.arange(1, count + 1) / (count + 1)).tolist()
    return np.column_stack([quantiles(abs(column), weights, levels) for column in residuals.T])


def half_widths(calibration: Array, coverage: float) -> Array:
    """Of k residuals in order, the ceil(coverage (k + 1))-th: a new one exceeds it at most that rarely."""
    count = len(calibration)
    rank = max(1, math.ceil(check_coverage(coverage) * (count + 1) - 1e-9))
    if rank > count:
        warn(f"{count} residuals support a coverage of at most {count / (count + 1):.4f}, so this band is infinite.")
        return np.full(calibration.shape[1], np.inf)
    return calibration[rank - 1]
