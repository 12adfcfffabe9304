"""The two ends of a band, for any row: the usual reach, widened for each way in which the row is unfamiliar."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from akrr._base import Array
from akrr._core.model import Model
from akrr._intervals.adaptive import AdaptiveBand
from akrr._intervals.allowances import Allowance
from akrr._tables.codings import Category
from akrr._tables.new_rows import NewRows


class Ends:
    """Called on rows as they were read, it gives their lower ends and beside them their upper ends."""

    def __init__(
        self, model: Model, new_rows: NewRows, band: AdaptiveBand, allowances: list[Allowance], coverage: float
    ) -> None:
        self._model, self._new_rows, self._band = model, new_rows, band
        self._allowances, self._coverage = allowances, coverage
        self._widths = band.calibration.half_widths(coverage)

    def __call__(self, values: Array) -> Array:
        mean, below, above = self._new_rows.over_gaps(self._without_gaps, values, self._over_donors).swapaxes(0, 1)
        return np.hstack([mean - below, mean + above])

    def _without_gaps(self, values: Array) -> Array:
        """The prediction and the reaches below and above it, with shape (rows, 3, targets)."""
        features = self._new_rows.encoder._expand(values)
        mean = self._model.predict(features)
        reaches = self._band.reaches(features, mean) * self._widths
        if self._new_rows.extent is not None:
            reaches = np.hypot(reaches, self._allowed(values)) + self._to_other_futures(values, mean)
        return np.stack([mean, *reaches], axis=1)

    def _allowed(self, values: Array) -> Array:
        """The further reach for unseen levels and later dates. Several dates move together, so the largest counts."""
        assert self._new_rows.extent is not None
        for_levels, for_dates = np.zeros((2, len(values), len(self._widths)))
        unseen = self._new_rows.unseen_levels(values)
        for allowance in self._allowances:
            if allowance.column in unseen:
                for_levels = np.hypot(for_levels, allowance.reaches(1.0 * unseen[allowance.column], self._coverage))
            elif not isinstance(self._new_rows.encoder._codings.get(allowance.column), Category):
                days, (first, last) = values[:, allowance.column], self._new_rows.extent.ends[:, allowance.column]
                horizons = np.fmax(np.maximum(first - days, days - last), 0) / (last - first)
                for_dates = np.maximum(for_dates, allowance.reaches(horizons, self._coverage))
        return np.hypot(for_levels, for_dates)

    def _to_other_futures(self, values: Array, mean: Array) -> Array:
        """How far below and above the ``mean`` two predictions lie: one held at the range's end, one that goes on."""
        encoder, extent, distances = self._new_rows.encoder, self._new_rows.extent, np.zeros((2, *mean.shape))
        assert extent is not None
        low, high = extent.supported
        if (rows := ((values < low) | (values > high)).any(axis=1)).any():
            futures = np.clip(values[rows], low, high), values[rows]
            shifts = np.array([self._model.predict(encoder._unbounded._expand(own)) for own in futures]) - mean[rows]
            distances[:, rows] = np.maximum([-shifts.min(axis=0), shifts.max(axis=0)], 0)
        return distances

    def _over_donors(self, by_donor: Array) -> Array:
        """From the results of `_without_gaps` for each donor, those that allow for the spread of their predictions."""
        mean, below, above = by_donor.mean(axis=0).swapaxes(0, 1)
        tail = (1 - self._coverage) / 2
        resolved = max(tail, 0.5 / len(by_donor))  # the donors say nothing of a thinner tail, so it is taken as normal
        shifts = np.quantile(by_donor[:, :, 0] - mean, [resolved, 1 - resolved], axis=0, method="hazen")
        down, up = np.maximum([-shifts[0], shifts[1]], 0) * ndtri(tail) / ndtri(resolved)
        return np.stack([mean, np.hypot(below, down), np.hypot(above, up)], axis=1)
