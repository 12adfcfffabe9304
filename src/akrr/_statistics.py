"""Weighted statistics of columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from akrr._base import EPSILON, Array


@dataclass(frozen=True)
class Summary:
    """The statistics of each column that one pass gives. The summaries of two blocks add up to that of their union."""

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
        columns = np.ascontiguousarray(X.T)  # NumPy reduces long rows fastest
        weight = float(w.sum())
        low = columns.min(axis=1)
        high = columns.max(axis=1)
        share = w / weight
        middle = ((columns > low[:, None]) & (columns < high[:, None])).any(axis=1)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller checks the outcome
            centred = columns - low[:, None]
            shift = np.einsum("ji,i->j", centred, share)
            centred -= shift[:, None]
            variance = np.einsum("ji,ji,i->j", centred, centred, share)
        return cls(len(X), weight, low + shift, variance, low, high, middle, rounding)

    def __add__(self, other: Summary) -> Summary:
        weight = self.weight + other.weight
        share = other.weight / weight
        gap = other.mean - self.mean
        low = np.minimum(self.low, other.low)
        high = np.maximum(self.high, other.high)
        ends = np.array([self.low, self.high, other.low, other.high])
        middle = self.has_middle | other.has_middle | ((ends > low) & (ends < high)).any(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        count = self.count + other.count
        mean = self.mean + share * gap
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
        """A mask of the columns whose values differ by more than rounding, as 0.3 and 0.1 + 0.2 do not.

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
        """The standard deviation of each column, or the gap between its values if it has only two.

        So a rare dummy's two values are no farther apart than a common one's.
        """
        return np.where(self.varies & ~self.has_middle, self.high - self.low, self.deviation)


def quantiles(values: Array, w: Array, levels: Sequence[float]) -> Array:
    """Weighted quantiles. Weights act as repeats and their scale is immaterial; 0.5 is the usual median."""
    order = np.argsort(values)
    reached = np.cumsum(w[order]) / w.sum()
    below, above = (np.searchsorted(reached, np.add(levels, slack)) for slack in (-1e-10, 1e-10))
    return (values[order[below]] + values[order[np.minimum(above, len(order) - 1)]]) / 2


def fences(values: Array, w: Array) -> Array:
    """Tukey's outer fences: a value over three interquartile ranges beyond a quartile is an outlier."""
    lower, upper = quantiles(values, w, [0.25, 0.75])
    return np.array([lower - 3 * (upper - lower), upper + 3 * (upper - lower)])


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


def bounds_of_the_ordinary(targets: Array, w: Array) -> tuple[Array, Array]:
    """Return the lower and upper bounds beyond which a value of each target is wild.

    They lie five times `robust_spread` beyond the middle four fifths of the values.
    """
    low, high = np.transpose([quantiles(y, w, [0.1, 0.9]) for y in targets.T])
    margin = 5 * robust_spread(targets, w)
    return low - margin, high + margin


def standardised_targets(y: Array, w: Array) -> Array:
    """The targets that vary, each of mean 0 and variance 1, and in an order that depends on their values alone."""
    summary = Summary.of(y, w)
    standard = (y - summary.mean)[:, summary.varies] / summary.deviation[summary.varies]
    return standard[:, np.argsort(w @ np.tanh(standard + 1), kind="stable")]  # any smooth statistic would do


def weight_limit(w: Array, counts: Array) -> float:
    """Return the weight beyond which one observation would decide too much.

    The limit is sqrt(n) times the mean weight of the n observations, once their weights are clipped to it.

    Each of the weights is that of ``counts`` observations. This is Ionides's truncation of importance weights.
    """
    order = np.argsort(-w / counts)
    w, counts = w[order], counts[order]
    root = np.sqrt(counts.sum())
    heavier = np.cumsum(counts) - counts  # for each weight, the number of observations that come before it
    limits = np.cumsum(w[::-1])[::-1] / np.where(heavier < root, root - heavier, np.nan)
    return float(limits[np.argmax(limits >= w / counts)])
