"""What a band needs in order to hold in each fifth of the predictions, and not only on average.

A smooth model of the width cannot follow a y that takes a few values, such as rare counts. So each fifth has its own
calibration too, which takes over where it shows the common one to be clearly too narrow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from akrr._base import Array
from akrr._intervals.conformal import Calibration
from akrr._statistics import quantiles

_LEVELS = [0.2, 0.4, 0.6, 0.8]
_KEPT = 200  # of the largest residuals in each, and as many of the others


@dataclass(frozen=True)
class Fifths:
    """Those of one target. They are fewer than five where many predictions are equal."""

    edges: Array
    """The predictions that part them."""
    calibrations: list[Calibration]
    zero_shares: Array
    """In each, the share of a y that is 0. For a y that can be negative they are all 0."""

    @classmethod
    def of(cls, predictions: Array, residuals: Array, is_zero: Array, w: Array, observations: float) -> Fifths:
        """From held-out rows, with their ``residuals`` over their reaches. They stand for so many ``observations``."""
        values = np.unique(predictions)
        above = np.unique(np.searchsorted(values, quantiles(predictions, w, _LEVELS), side="right"))
        above = above[above < len(values)]
        edges = (values[above - 1] + values[above]) / 2
        places = np.searchsorted(edges, predictions)
        members = [own for k in range(len(edges) + 1) if (own := places == k).any()]
        if len(members) <= len(edges):  # the predictions differ by rounding alone
            edges = edges[:0]
            members = [places >= 0]
        return cls(
            edges,
            [
                Calibration.of(residuals[own, None], w[own], observations * w[own].sum() / w.sum(), _KEPT)
                for own in members
            ],
            np.array([np.average(is_zero[own], weights=w[own]) for own in members]),
        )

    def scaled(self, factor: float) -> Fifths:
        return replace(self, calibrations=[own.scaled(factor) for own in self.calibrations])

    def least_half_widths(self, predictions: Array, coverage: float) -> Array:
        """For each prediction, the width below which its fifth clearly lacks the ``coverage``."""
        widths = np.concatenate([own.least_half_widths(coverage) for own in self.calibrations])
        return widths[np.searchsorted(self.edges, predictions)]

    def must_reach_zero(self, predictions: Array, coverage: float) -> Array:
        """For each prediction, whether its fifth has more zeros than a band may leave out on one side."""
        return self.zero_shares[np.searchsorted(self.edges, predictions)] > (1 - coverage) / 2
