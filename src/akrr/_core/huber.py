"""The Huber loss: the square of a residual up to a threshold, and its tangent beyond."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.rows import Block
from akrr._statistics import quantiles

_LEAST_THRESHOLD = 1e-6  # of y's spread. Data without noise would drive an automatic threshold to 0
_WILDEST = 1e12  # times y's spread. Beside a larger value, float64 keeps too few digits of the others


class Huber(NamedTuple):
    """What a solver is told of the Huber loss that it is to minimise."""

    threshold: Array
    """One for each target, in its units."""
    is_automatic: bool = False
    """Whether the solver finds the threshold from the residuals. The one above is then the least that it may take."""
    is_rough: bool = False
    """Whether the solution only serves to compare candidates, and so needs few digits and no warning."""

    @classmethod
    def automatic(cls, sample: Block) -> Huber:
        return cls(_LEAST_THRESHOLD * robust_spread(sample.y, sample.w), is_automatic=True)


def losses(residuals: Array, threshold: Array | None) -> Array:
    """The loss of each residual, whose last axis runs over the targets. With no threshold it is the square."""
    if threshold is None:
        return residuals**2
    clipped = np.clip(residuals, -threshold, threshold)
    return clipped * (2 * residuals - clipped)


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


def require_digits(sample: Block, low: Array, high: Array) -> None:
    """Refuse targets whose ends, ``low`` and ``high``, lie so far out that the ordinary values are lost beside them."""
    if (high - low > _WILDEST * robust_spread(sample.y, sample.w)).any():
        raise ValueError(
            f"y runs from {low.min():.3g} to {high.max():.3g}, over {_WILDEST:.0e} times the spread of its ordinary "
            "values, which rounding would then swamp. Drop those rows, or clip y: to the Huber loss it makes no "
            "difference how far out an outlier lies."
        )
