"""Finding the columns that are nearly equal, such as the two ends of a trip.

What matters is often their difference. A kernel that sees each on the scale of its own spread is blind to that.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.stats import rankdata

from akrr._base import Array

_NEARLY_EQUAL = 0.15  # the interquartile range of a difference, over that of either column
_LEAST_CORRELATION = 0.8  # of the ranks. It only saves looking at hopeless pairs
_MOST_PAIRS = 8  # each costs as much as a further column
_ROWS_PER_PAIR = 50  # a pair needs rows to show whether it matters
_MOST_COLUMNS = 1000  # the work grows as their square, and among more no single pair matters
_ROWS = 2000  # they fix an interquartile range to a few percent


def nearly_equal_pairs(X: Array, candidates: Array) -> list[list[int]]:
    """Return the pairs of columns of X that are most nearly equal, among the ``candidates``.

    No pair's difference follows from those of the other pairs.
    """
    most = min(_MOST_PAIRS, len(X) // _ROWS_PER_PAIR)
    if not most or len(candidates) > _MOST_COLUMNS:
        return []
    X = X[:: -(-len(X) // _ROWS)]
    ranges = _interquartile_ranges(X[:, candidates])
    candidates, ranges = candidates[ranges > 0], ranges[ranges > 0]
    if len(candidates) < 2:
        return []
    correlations = np.round(np.corrcoef(rankdata(X[:, candidates], axis=0), rowvar=False), 10)  # rounding breaks no tie
    could_be = (abs(ranges[:, None] - ranges) < 2 * _NEARLY_EQUAL * ranges) & (correlations > _LEAST_CORRELATION)
    first, second = minimum_spanning_tree(np.triu(could_be * (2 - correlations), 1)).nonzero()
    differences = X[:, candidates[first]] - X[:, candidates[second]]
    smaller = np.minimum(ranges[first], ranges[second])
    shares = _interquartile_ranges(differences) / smaller
    varies = np.ptp(differences, axis=0) > 1e-6 * smaller  # or it is one column, given twice
    closest = [k for k in np.argsort(shares, kind="stable") if varies[k] and shares[k] < _NEARLY_EQUAL][:most]
    return sorted([int(candidates[first[k]]), int(candidates[second[k]])] for k in closest)


def _interquartile_ranges(X: Array) -> Array:
    return np.subtract(*np.quantile(X, [0.75, 0.25], axis=0)) if X.size else np.empty(0)
