"""Conformal bands from out-of-sample residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from akrr._base import Array, check_coverage, warn

_ROUNDING = 1e-12  # of a rank. Without it, 0.9 of 10 would be a hair above 9
_KEPT = 1000  # of the largest residuals, and as many of the others. A rank between two of those is rounded up


@dataclass(frozen=True)
class Calibration:
    """The absolute residuals of each target in order, as the columns of ``sizes``.

    A residual may stand for several observations. Its entry in ``ranks`` counts those up to it, its own included.
    """

    sizes: Array
    ranks: Array

    @classmethod
    def of(cls, residuals: Array, weights: Array, observations: float, kept: int = _KEPT) -> Calibration:
        """Build a calibration from residuals that stand for so many ``observations``, shared out by their weights."""
        order = np.argsort(abs(residuals), axis=0)
        ranks = np.cumsum(weights[order], axis=0) / weights.sum() * observations
        return cls(np.take_along_axis(abs(residuals), order, axis=0), ranks)._thinned(kept)

    def scaled(self, factor: float) -> Calibration:
        """Return the calibration of errors that are ``factor`` times as large."""
        return replace(self, sizes=self.sizes * factor)

    def at_least(self, other: Calibration) -> Calibration:
        """Return the calibration that is the wider of the two at every coverage.

        The two must stand for equally many observations.
        """
        is_alike = np.array_equal(self.ranks, other.ranks)
        ranks = self.ranks if is_alike else np.sort(np.vstack([self.ranks, other.ranks]), axis=0)
        return Calibration(np.maximum(self._sizes_at(ranks), other._sizes_at(ranks)), ranks)._thinned()

    def half_widths(self, coverage: float) -> Array:
        """Return each target's half-width of a band with this ``coverage``.

        Of k residuals in order, it is the ceil(coverage (k + 1))-th, which a new one exceeds with a probability of at
        most 1 - coverage. If the residuals are too few for that, the half-width is inf, with a warning.
        """
        count = math.floor(self.ranks.max(initial=0.0) * (1 + _ROUNDING))
        rank = max(1, math.ceil(check_coverage(coverage) * (count + 1) * (1 - _ROUNDING)))
        if rank > count:
            unit = 10 ** max(4, len(str(count)) + 1)
            most = unit * count // (count + 1) / unit  # rounded down, so that asking for it works
            warn(f"{count} residuals support a coverage of at most {most}, so this band is infinite.")
            return np.full(self.sizes.shape[1], np.inf)
        return self._sizes_at(np.full((1, self.sizes.shape[1]), rank))[0]

    def least_half_widths(self, coverage: float) -> Array:
        """Return the half-widths below which the residuals fall short of the ``coverage`` by over a standard error."""
        count = self.ranks.max(initial=0.0)
        rank = coverage * count - math.sqrt(count * coverage * (1 - coverage))
        return self._sizes_at(np.full((1, self.sizes.shape[1]), rank))[0]

    def _thinned(self, kept: int = _KEPT) -> Calibration:
        count = len(self.sizes)
        if count <= 2 * kept:
            return self
        chosen = np.r_[np.linspace(0, count - kept - 1, kept).astype(np.intp), count - kept : count]
        return Calibration(self.sizes[chosen], self.ranks[chosen])

    def _sizes_at(self, ranks: Array) -> Array:
        """Return the first residuals that reach these ranks, for each target."""
        pairs = zip(self.ranks.T, ranks.T * (1 - _ROUNDING), strict=True)
        places = np.transpose([np.searchsorted(reached, wanted) for reached, wanted in pairs])
        return np.take_along_axis(self.sizes, np.minimum(places, len(self.sizes) - 1), axis=0)
