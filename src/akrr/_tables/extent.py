"""What the training rows covered in each column, by which a new row is seen to be unlike them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from akrr._base import Array
from akrr._statistics import Summary, fences
from akrr._tables.bounds import UNBOUNDED
from akrr._tables.codings import Category, Ignored
from akrr._tables.encoder import TableEncoder

DONORS = 31  # they fix a 90% range to a point or two. A prime, so that evenly spaced dates fall on every weekday
_FAR, _FAR_IN_A_TAIL = 5, 25  # training ranges beyond an end: an ordinary one, and one that is an outlier itself


@dataclass(frozen=True, eq=False)
class Extent:
    """Each array has a column for each of the table's. The first three have a row for each end, low and high."""

    ends: Array
    """The training range."""
    supported: Array
    """The range beyond which the rows cannot tell whether a trend goes on. Dates get one more span of their own."""
    plausible: Array
    """The range beyond which a value is probably a mistake."""
    donors: Array
    """Rows that stand in for a gap. A column's values are the means of equal slices of its training values, and they
    are in the order of some training rows' values, so that columns which go together still do."""

    @classmethod
    def of(
        cls, encoder: TableEncoder, columns: Summary, X: Array, w: Array, has_ends: Array, is_followed: Array
    ) -> Extent:
        """From the summary of the features, and a sample X of the columns with weights ``w``.

        Only a number that ``has_ends`` has a limited range. In one that ``is_followed``, every value is plausible.
        """
        own = slice(encoder.n_columns)
        ends = np.array([columns.low[own], columns.high[own]])
        has_ends = has_ends.copy()
        has_ends[[j for j, coding in encoder.coded if isinstance(coding, Category | Ignored)]] = False
        outwards = np.array([[-1.0], [1.0]]) * (ends[1] - ends[0])

        slices = np.transpose([_slice_means(column, w) for column in X.T])
        slices = np.clip(slices + (columns.mean[own] - slices.mean(axis=0)), *ends)
        ranks = X[np.linspace(0, len(X) - 1, DONORS).astype(np.intp)].argsort(axis=0).argsort(axis=0)

        lowest, highest = np.transpose([fences(column, w) for column in X.T])
        margins = outwards * np.where([ends[0] < lowest, ends[1] > highest], _FAR_IN_A_TAIL, _FAR)
        is_date = np.isin(np.arange(encoder.n_columns), list(encoder._dates))
        return cls(
            ends,
            np.where(has_ends, ends + is_date * outwards, UNBOUNDED),
            np.where(has_ends & columns.varies[own] & ~is_followed, ends + margins, UNBOUNDED),
            np.take_along_axis(slices, ranks, axis=0),
        )

    def only(self, is_kept: Array) -> Extent:
        """The same, but with nothing known of the columns that are not marked."""
        return Extent(
            np.where(is_kept, self.ends, 0.0),
            np.where(is_kept, self.supported, UNBOUNDED),
            np.where(is_kept, self.plausible, UNBOUNDED),
            np.where(is_kept, self.donors, 0.0),
        )


def _slice_means(values: Array, w: Array) -> Array:
    """The mean of each of `DONORS` slices of equal weight, from the lowest values to the highest."""
    order = np.argsort(values)
    shares = w[order] / w.sum()
    least = values[order[0]]
    reached, sums = np.cumsum(np.r_[0.0, shares]), np.cumsum(np.r_[0.0, shares * (values[order] - least)])
    return least + DONORS * np.diff(np.interp(np.arange(DONORS + 1) / DONORS, reached, sums))
