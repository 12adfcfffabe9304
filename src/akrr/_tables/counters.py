"""Finding a column that only counts the rows of a table which was sorted by its target."""

from __future__ import annotations

import numpy as np

from akrr._base import Array, warn
from akrr._tables.containers import title
from akrr._tables.encoder import TableEncoder

_FEWEST_ROWS = 20  # on fewer, a strong real trend is often in perfect order
# A curve is irregular if more than this share of its second differences change sign. In a sorted random sample 2 in 3
# do, and in a smooth formula few.
_IRREGULAR_SHARE = 0.3


def warn_of_counters(encoder: TableEncoder, X: Array, y: Array) -> None:
    """Warn of any column that looks like the row number of a table sorted by its target.

    That is a column of distinct whole numbers along which a target only rises or only falls, by uneven steps; or, for
    classes, along which the rows of one class all lie together. X and y are a sample of the columns and the targets. A
    table of one column gets no warning, since that column can only be meant as a trend.
    """
    if len(X) < _FEWEST_ROWS or encoder.n_columns < 2:
        return
    may_count = (np.rint(X) == X).all(axis=0) & (np.ptp(X, axis=0) >= len(X) - 1)
    may_count[list(encoder._codings)] = False
    for j in np.flatnonzero(may_count).tolist():
        order = np.argsort(X[:, j])
        if (steps := np.diff(X[order, j])).all() and any(_is_sorted_sample(target, steps) for target in y[order].T):
            warn(
                f"{title('X', encoder.names, j)} counts the rows in the exact order of y, as a row number does in a "
                "file that is sorted by y. If it is one, it gives y away, and says nothing of new rows: drop it. If "
                "it is a real trend, such as the days of a running total, there is nothing to mend."
            )


def _is_sorted_sample(y: Array, steps: Array) -> bool:
    """Whether y, at points that are ``steps`` apart, looks like sorted random values and not a smooth trend."""
    if np.isin(y, (0, 1)).all():  # y marks one class: see whether its rows all lie together
        return bool(min(y.sum(), len(y) - y.sum()) >= _FEWEST_ROWS / 2 and np.count_nonzero(np.diff(y)) <= 2)
    slopes = np.diff(y) / steps
    if slopes.min() < 0 < slopes.max():
        return False
    bends = np.diff(slopes)
    signs = np.sign(bends[abs(bends) > 1e-6 * abs(slopes).max()])  # smaller bends may be rounding error
    is_straight = np.ptp(slopes) <= abs(slopes).min()
    return not is_straight and len(signs) > 2 and np.mean(signs[1:] != signs[:-1]) > _IRREGULAR_SHARE
