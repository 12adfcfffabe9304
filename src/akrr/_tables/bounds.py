"""How far beyond its training range each column is followed."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._statistics import Summary, distinct, quantiles
from akrr._tables.codings import Duration
from akrr._tables.encoder import TableEncoder
from akrr._tables.layout import Role

_FENCE = 3  # Tukey's: a value so many interquartile ranges beyond a quartile is far out
_CLEAR = 5  # standard errors, for a slope: chance reaches that in fewer than one column in a million
_STRAIGHT = 0.03  # the most of a trend's variance that may be curvature. A parabola from its vertex has 0.07
_CURVATURE_BY_CHANCE = 9.2  # noise variances that two needless terms explain, at most, 99 times in 100
_MOST_TESTED = 500  # features: the test takes their cube, and among more a single clear trend is rare


def bounds_for(encoder: TableEncoder, ends: Array, features: Array, w: Array, y: Array | None = None) -> Array | None:
    """The lowest and highest value to allow in each column, or None if every column is free.

    ``ends`` has the training range in two rows, and ``features`` is a sample of the rows with weights ``w``. A
    column is held within half its range of the ends, or within one interquartile range if it has outliers. With the
    sample's targets ``y``, a column with a clear straight trend and no outliers is left free.
    """
    (low, high), X = ends, features[:, : encoder.n_columns]
    lower, upper = np.transpose([quantiles(column, w, [0.25, 0.75]) for column in X.T])
    fence = _FENCE * (upper - lower)
    has_outliers = ((low < lower - fence) | (high > upper + fence)) & Summary.of(X, w).has_middle
    margin = np.where(has_outliers, upper - lower, (high - low) / 2)

    is_free = np.zeros(encoder.n_columns, bool)
    is_free[[j for j, coding in encoder.coded if not isinstance(coding, Duration)]] = True
    if y is not None:
        numbers = np.flatnonzero(encoder._layout.roles != Role.CODE)
        is_trend = np.zeros(features.shape[1], bool)
        is_trend[numbers] = _straight_trends(features[:, numbers], y, w)
        is_free |= is_trend[: encoder.n_columns] & ~has_outliers
    return None if is_free.all() else np.where(is_free, [[-np.inf], [np.inf]], [low - margin, high + margin])


def _straight_trends(X: Array, y: Array, w: Array) -> Array:
    """Which columns have, for some target, a clear least-squares slope that leaves little curvature behind."""
    found, summary, rows = np.zeros(X.shape[1], bool), Summary.of(X, w), len(distinct(np.hstack([X, y])))
    varies = np.flatnonzero(summary.varies)
    if not 0 < len(varies) <= min(rows / 2, _MOST_TESTED):
        return found
    root = np.sqrt(w / w.sum())[:, None]
    standard = (X[:, varies] - summary.mean[varies]) / summary.deviation[varies]
    design, targets = standard * root, (y - np.average(y, axis=0, weights=w)) * root
    inverse = np.linalg.inv(design.T @ design + 1e-9 * np.eye(len(varies)))  # a dependent column gets a huge error
    slopes = inverse @ (design.T @ targets)
    residuals = targets - design @ slopes
    noise = (residuals**2).sum(axis=0) / max(rows - len(varies) - 1, 1)
    for k, j in enumerate(varies):
        is_clear = slopes[k] ** 2 > _CLEAR**2 * noise * inverse[k, k]
        if is_clear.any() and summary.has_middle[j]:
            curves = np.linalg.qr(np.vander(standard[:, k], 4, increasing=True) * root).Q[:, 2:]
            curvature = ((curves.T @ residuals) ** 2).sum(axis=0)
            found[j] = (is_clear & (curvature <= _STRAIGHT * slopes[k] ** 2 + _CURVATURE_BY_CHANCE * noise)).any()
    return found
