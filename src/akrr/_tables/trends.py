"""Which columns have a trend that is clear and straight, and so can be followed beyond their training range."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._statistics import Summary, distinct, fences
from akrr._tables.encoder import TableEncoder
from akrr._tables.layout import Role

_CLEAR = 5  # a slope of this many standard errors is clear: chance gives one in under a millionth of columns
_STRAIGHT = 0.03  # the largest share of a trend's variance that may be curvature. A parabola from its vertex has 0.07
_CURVATURE_BY_CHANCE = 9.2  # two needless terms explain less than this many noise variances 99 times in 100
_MOST_TESTED = 500  # the test's cost is cubic in the features, and among more than this a single clear trend is rare


def straight_trends(encoder: TableEncoder, features: Array, y: Array, w: Array) -> Array:
    """Return a mask of the columns that have a clear and straight trend in some target.

    The least-squares slope must be significant, show little curvature, and hold out to the most extreme rows.
    """
    found = np.zeros(encoder.n_columns, bool)
    summary = Summary.of(features, w)
    varies = np.flatnonzero(summary.varies & (encoder._layout.roles != Role.CODE))
    if not 0 < len(varies) <= _MOST_TESTED or (rows := len(distinct(np.hstack([features, y])))) < 2 * len(varies):
        return found
    shares = w / w.sum()
    standard = (features[:, varies] - summary.mean[varies]) / summary.deviation[varies]
    weighted = standard.T * shares
    targets = y - shares @ y
    inverse = np.linalg.inv(weighted @ standard + 1e-9 * np.eye(len(varies)))  # a dependent column gets a huge error
    slopes = inverse @ (weighted @ targets)
    residuals = targets - standard @ slopes
    noise = shares @ residuals**2 / max(rows - len(varies) - 1, 1)
    for k, j in enumerate(varies[varies < encoder.n_columns]):
        is_trend = slopes[k] ** 2 > _CLEAR**2 * noise * inverse[k, k]
        if is_trend.any() and summary.has_middle[j]:
            x = standard[:, k]
            is_trend &= _curvature(x, residuals, shares) <= _STRAIGHT * slopes[k] ** 2 + _CURVATURE_BY_CHANCE * noise
            found[j] = (is_trend & _holds_at_outliers(x, residuals + np.outer(x, slopes[k]), shares, noise)).any()
    return found


def _curvature(x: Array, residuals: Array, shares: Array) -> Array:
    """Return the variance of each target's ``residuals`` that a square and a cube of x explain."""
    root = np.sqrt(shares)[:, None]
    curves = np.linalg.qr(np.vander(x, 4, increasing=True) * root).Q[:, 2:]
    return ((curves.T @ (residuals * root)) ** 2).sum(axis=0)


def _holds_at_outliers(x: Array, y: Array, shares: Array, noise: Array) -> Array:
    """Return whether each target's slope in x holds at the rows where x is an outlier, or True if there are none.

    The other rows alone must show a clear slope, and the outliers must have nearly the same one.
    """
    low, high = fences(x, shares)
    is_outlier = (x < low) | (x > high)
    if not is_outlier.any():
        return np.ones(y.shape[1], bool)
    inner, outer = shares * ~is_outlier, shares * is_outlier
    x = x - np.average(x, weights=inner)
    y = y - np.average(y, axis=0, weights=inner)
    if low == high:
        return np.zeros(y.shape[1], bool)
    inner_slope, outer_slope = ((weights * x) @ y / (weights @ x**2) for weights in (inner, outer))
    is_clear = inner_slope**2 * (inner @ x**2) > _CLEAR**2 * noise
    return is_clear & ((outer_slope - inner_slope) ** 2 <= _STRAIGHT * inner_slope**2)
