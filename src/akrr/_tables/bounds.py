"""How far beyond its training range each column is followed."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._statistics import Summary, fences, quantiles
from akrr._tables.codings import Category, Ignored
from akrr._tables.encoder import TableEncoder

UNBOUNDED = np.array([[-np.inf], [np.inf]])


def bounds_for(encoder: TableEncoder, ends: Array, X: Array, w: Array, is_free: Array) -> Array | None:
    """Return the lowest and highest value to allow in each column, in two rows, or None if no column is bounded.

    ``ends`` has the training range in two rows, and X is a sample of the columns with weights ``w``. A number or a date
    that is not marked in ``is_free`` may go beyond each end by half its range, or by one interquartile range if it has
    outliers.
    """
    low, high = ends
    lower_quartile, upper_quartile = np.transpose([quantiles(column, w, [0.25, 0.75]) for column in X.T])
    low_fence, high_fence = np.transpose([fences(column, w) for column in X.T])
    has_outliers = ((low < low_fence) | (high > high_fence)) & Summary.of(X, w).has_middle
    margin = np.where(has_outliers, upper_quartile - lower_quartile, (high - low) / 2)
    is_free = is_free.copy()
    is_free[[j for j, coding in encoder.coded if isinstance(coding, Category | Ignored)]] = True
    return None if is_free.all() else np.where(is_free, UNBOUNDED, [low - margin, high + margin])
