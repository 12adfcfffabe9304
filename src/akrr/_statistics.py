"""Weighted statistics of columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from akrr._base import EPSILON, Array


@dataclass(frozen=True)
class Summary:
    """What one pass tells about the columns. The summaries of two blocks add up to that of their union."""

    count: int
    weight: float
    mean: Array
    variance: Array
    low: Array
    high: Array
    has_middle: Array
    """Whether any value lies strictly between ``low`` and ``high``."""
    rounding: Array | float
    """The relative spacing of the numbers in the type that each column was given in."""

    @classmethod
    def of(cls, X: Array, w: Array, rounding: Array | float = EPSILON) -> Summary:
        columns, weight = np.ascontiguousarray(X.T), float(w.sum())  # NumPy reduces long rows fastest
        low, high, share = columns.min(axis=1), columns.max(axis=1), w / weight
        middle = ((columns > low[:, None]) & (columns < high[:, None])).any(axis=1)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller checks the outcome
            centred = columns - low[:, None]
            shift = np.einsum("ji,i->j", centred, share)
            centred -= shift[:, None]
            variance = np.einsum("ji,ji,i->j", centred, centred, share)
        return cls(len(X), weight, low + shift, variance, low, high, middle, rounding)

    def __add__(self, other: Summary) -> Summary:
        weight = self.weight + other.weight
        share, gap = other.weight / weight, other.mean - self.mean
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        ends = np.array([self.low, self.high, other.low, other.high])
        middle = self.has_middle | other.has_middle | ((ends > low) & (ends < high)).any(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        count, mean = self.count + other.count, self.mean + share * gap
        return Summary(count, weight, mean, variance, low, high, middle, self.rounding)

    @property
    def magnitude(self) -> Array:
        return np.maximum(abs(self.low), abs(self.high))

    @property
    def noise(self) -> Array:
        """How far apart a few roundings can put two values of a column that are meant to be equal."""
        return 4 * self.rounding * self.magnitude

    @property
    def varies(self) -> Array:
        """Which columns differ by more than rounding, as 0.3 and 0.1 + 0.2 do not.

        Whole units, as between two identifiers or timestamps, are a real difference even where float32 barely has them.
        """
        gap = self.high - self.low
        return (gap > self.noise) | ((gap >= 1) & (gap > 4 * EPSILON * self.magnitude))

    @property
    def deviation(self) -> Array:
        """The standard deviation, exactly 0 for a constant column."""
        return np.where(self.varies, np.sqrt(self.variance), 0.0)

    @property
    def spread(self) -> Array:
        """As `deviation`, but the gap for a column of two values: a rare dummy is no farther than a common one."""
        return np.where(self.varies & ~self.has_middle, self.high - self.low, self.deviation)


def quantiles(values: Array, w: Array, levels: Sequence[float]) -> Array:
    """Weighted quantiles. Weights act as repeats and their scale is immaterial; 0.5 is the usual median."""
    order = np.argsort(values)
    reached = np.cumsum(w[order]) / w.sum()
    below, above = (np.searchsorted(reached, np.add(levels, slack)) for slack in (-1e-10, 1e-10))
    return (values[order[below]] + values[order[np.minimum(above, len(order) - 1)]]) / 2


def distinct(rows: Array) -> Array:
    """The position of the first of each distinct row."""
    rows = np.ascontiguousarray(rows)
    return np.unique(rows.view(f"V{8 * rows.shape[1]}"), return_index=True)[1]


def robust_spread(targets: Array, w: Array) -> Array:
    """A positive size for each target that outliers do not change: the range of the middle four fifths of its values.

    Where those are all equal, it is the median distance of the others from them.
    """
    spreads = []
    for y in targets.T:
        low, high = quantiles(y, w, [0.1, 0.9])
        if high == low and (differs := y != low).any():
            high += quantiles(abs(y[differs] - low), w[differs], [0.5])[0]
        spreads.append(high - low or abs(low) or 1.0)
    return np.array(spreads)


def held_near_the_middle(targets: Array, w: Array, reach: float) -> Array:
    """Each target, held within ``reach`` times its `robust_spread` of the middle four fifths of its values."""
    low, high = np.transpose([quantiles(y, w, [0.1, 0.9]) for y in targets.T])
    margin = reach * robust_spread(targets, w)
    return np.clip(targets, low - margin, high + margin)
