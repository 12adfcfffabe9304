"""What the training rows covered in each column, which shows when a new row is unlike them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from akrr._base import Array
from akrr._statistics import Summary, fences
from akrr._tables.bounds import UNBOUNDED
from akrr._tables.codings import Category, Ignored
from akrr._tables.encoder import TableEncoder

# How many rows stand in for a gap. This many give a 90% range to within a percentage point or two. It is a prime, so
# that evenly spaced dates fall on every weekday.
DONORS = 31
_FAR = 5  # a value is implausible if it lies this many training ranges beyond an end of the range
_FAR_IN_A_TAIL = 25  # replaces _FAR at an end that is itself an outlier


@dataclass(frozen=True, eq=False)
class Extent:
    """The ranges that the training rows covered, and the rows that stand in for missing values.

    Each array has a column for each column of the table. The three ranges have two rows: the low end and the high end.
    """

    ends: Array
    """The training range."""
    supported: Array
    """The range beyond which the training rows cannot tell whether a trend goes on.

    It is the training range, which for dates is extended on each side by its own length.
    """
    plausible: Array
    """The range beyond which a value is probably a mistake."""
    donors: Array
    """The `DONORS` rows whose values stand in for a gap.

    A column's values are the means of equal slices of its training values. They are ranked as that column is in some
    real training rows, so that columns which are correlated stay so.
    """

    @classmethod
    def of(
        cls, encoder: TableEncoder, columns: Summary, X: Array, w: Array, has_ends: Array, is_followed: Array
    ) -> Extent:
        """Measure the extent from ``columns``, a summary of the features, and a sample X of the table with weights w.

        Only the columns marked in ``has_ends`` get a limited range, and never a category or an ignored column. In the
        columns marked in ``is_followed``, every value is plausible.
        """
        main_features = slice(encoder.n_columns)
        ends = np.array([columns.low[main_features], columns.high[main_features]])
        has_ends = has_ends.copy()
        has_ends[[j for j, coding in encoder.coded if isinstance(coding, Category | Ignored)]] = False
        outwards = np.array([[-1.0], [1.0]]) * (ends[1] - ends[0])

        slices = np.transpose([_slice_means(column, w) for column in X.T])
        slices = np.clip(slices + (columns.mean[main_features] - slices.mean(axis=0)), *ends)
        ranks = X[np.linspace(0, len(X) - 1, DONORS).astype(np.intp)].argsort(axis=0).argsort(axis=0)

        low_fence, high_fence = np.transpose([fences(column, w) for column in X.T])
        margins = outwards * np.where([ends[0] < low_fence, ends[1] > high_fence], _FAR_IN_A_TAIL, _FAR)
        is_date = np.isin(np.arange(encoder.n_columns), list(encoder._dates))
        return cls(
            ends,
            np.where(has_ends, ends + is_date * outwards, UNBOUNDED),
            np.where(has_ends & columns.varies[main_features] & ~is_followed, ends + margins, UNBOUNDED),
            np.take_along_axis(slices, ranks, axis=0),
        )

    def only(self, is_kept: Array) -> Extent:
        """Return a copy that holds nothing about the columns that are not marked in ``is_kept``."""
        return Extent(
            np.where(is_kept, self.ends, 0.0),
            np.where(is_kept, self.supported, UNBOUNDED),
            np.where(is_kept, self.plausible, UNBOUNDED),
            np.where(is_kept, self.donors, 0.0),
        )


def _slice_means(values: Array, w: Array) -> Array:
    """Return the mean of each of `DONORS` slices of equal weight, from the lowest values to the highest."""
    order = np.argsort(values)
    shares = w[order] / w.sum()
    least = values[order[0]]
    running_shares = np.cumsum(np.r_[0.0, shares])
    running_sums = np.cumsum(np.r_[0.0, shares * (values[order] - least)])
    return least + DONORS * np.diff(np.interp(np.arange(DONORS + 1) / DONORS, running_shares, running_sums))
