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
_KEPT = 200  # of the largest residuals in each fifth, and as many of the others


@dataclass(frozen=True)
class Fifths:
    """The calibrations of each fifth of one target's predictions.

    There are fewer than five where many predictions are equal.
    """

    edges: Array
    """The predictions at the boundaries between the fifths."""
    calibrations: list[Calibration]
    zero_shares: Array
    """The share of each fifth's y that is 0. For a y that can be negative, all the shares are 0."""

    @classmethod
    def of(cls, predictions: Array, residuals: Array, is_zero: Array, w: Array, observations: float) -> Fifths:
        """Calibrate each fifth from held-out rows, which stand for so many ``observations``.

        The ``residuals`` have been divided by their reaches.
        """
        values = np.unique(predictions)
        above = np.unique(np.searchsorted(values, quantiles(predictions, w, _LEVELS), side="right"))
        above = above[above < len(values)]
        edges = (values[above - 1] + values[above]) / 2
        places = np.searchsorted(edges, predictions)
        members = [inside for k in range(len(edges) + 1) if (inside := places == k).any()]
        if len(members) <= len(edges):  # the predictions differ by rounding alone
            edges = edges[:0]
            members = [places >= 0]
        return cls(
            edges,
            [
                Calibration.of(residuals[inside, None], w[inside], observations * w[inside].sum() / w.sum(), _KEPT)
                for inside in members
            ],
            np.array([np.average(is_zero[inside], weights=w[inside]) for inside in members]),
        )

    def scaled(self, factor: float) -> Fifths:
        return replace(self, calibrations=[calibration.scaled(factor) for calibration in self.calibrations])

    def least_half_widths(self, predictions: Array, coverage: float) -> Array:
        """Return the half-width below which each prediction's fifth clearly lacks the ``coverage``."""
        widths = np.concatenate([calibration.least_half_widths(coverage) for calibration in self.calibrations])
        return widths[np.searchsorted(self.edges, predictions)]

    def must_reach_zero(self, predictions: Array, coverage: float) -> Array:
        """Mark the predictions whose fifth has more zeros than a band may leave out on one side."""
        return self.zero_shares[np.searchsorted(self.edges, predictions)] > (1 - coverage) / 2
