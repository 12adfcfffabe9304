"""The two ends of a band, for any row: the usual reach, widened for each way in which the row is unfamiliar."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from akrr._base import Array
from akrr._core.predictor import Predictor
from akrr._intervals.adaptive import AdaptiveBand
from akrr._intervals.allowances import Allowance
from akrr._losses.links import Link
from akrr._tables.codings import Category
from akrr._tables.new_rows import NewRows


class Scale(NamedTuple):
    """The scale on which a band's reaches are measured, as a map from raw predictions and a map back to y."""

    from_raw: Callable[[Array], Array]
    to_y: Callable[[Array], Array]

    @classmethod
    def steady(cls, link: Link) -> Scale:
        return cls(link.steadied_raw, link.unsteadied)

    @classmethod
    def of_y(cls, link: Link) -> Scale:
        return cls(link.to_mean, lambda ends: np.maximum(ends, link.least))


class Ends:
    """A function from rows, as they were read, to the lower ends of their band and beside them the upper ends."""

    def __init__(
        self,
        predictor: Predictor,
        new_rows: NewRows,
        band: AdaptiveBand,
        scale: Scale,
        allowances: list[Allowance],
        coverage: float,
    ) -> None:
        self._predictor = predictor
        self._new_rows = new_rows
        self._band = band
        self._scale = scale
        self._allowances = allowances
        self._coverage = coverage
        self._widths = band.calibration.half_widths(coverage)

    def __call__(self, values: Array) -> Array:
        found = self._new_rows.over_gaps(self._without_gaps, values, self._over_donors)
        mean, centre, below, above = found.swapaxes(0, 1)
        lower, upper = self._scale.to_y(centre - below), self._scale.to_y(centre + above)
        for k, fifths in enumerate(self._band.fifths):
            np.minimum(lower[:, k], 0, out=lower[:, k], where=fifths.must_reach_zero(centre[:, k], self._coverage))
        return np.hstack([np.minimum(lower, mean), np.maximum(upper, mean)])

    def _without_gaps(self, values: Array) -> Array:
        """Return the prediction, the band's centre and its two reaches, for rows that have no gaps to fill.

        The shape is (rows, 4, targets). The centre and the reaches are on the band's scale.
        """
        features = self._new_rows.encoder._expand(values)
        from_raw = self._scale.from_raw
        raw = self._predictor.model.predict(features)
        centre = from_raw(raw)
        widths = np.tile(self._widths, (len(raw), 1))
        for k, fifths in enumerate(self._band.fifths):
            widths[:, k] = np.maximum(widths[:, k], fifths.least_half_widths(centre[:, k], self._coverage))
        reaches = self._band.reaches(features, centre) * widths
        if self._new_rows.extent is not None:
            allowed = self._allowed(values)
            further = np.array([centre - from_raw(raw - allowed), from_raw(raw + allowed) - centre])
            reaches = np.hypot(reaches, further) + self._to_other_futures(values, centre)
        return np.stack([self._predictor.link.to_mean(raw), centre, *reaches], axis=1)

    def _allowed(self, values: Array) -> Array:
        """The further raw error for unseen levels and later dates. Dates move together, so the largest counts."""
        assert self._new_rows.extent is not None
        for_levels, for_dates = np.zeros((2, len(values), len(self._widths)))
        unseen = self._new_rows.unseen_levels(values)
        for allowance in self._allowances:
            if allowance.column in unseen:
                for_levels = np.hypot(for_levels, allowance.reaches(1.0 * unseen[allowance.column], self._coverage))
            elif not isinstance(self._new_rows.encoder._codings.get(allowance.column), Category):
                days = values[:, allowance.column]
                first, last = self._new_rows.extent.ends[:, allowance.column]
                horizons = np.fmax(np.maximum(first - days, days - last), 0) / (last - first)
                for_dates = np.maximum(for_dates, allowance.reaches(horizons, self._coverage))
        return np.hypot(for_levels, for_dates)

    def _to_other_futures(self, values: Array, centre: Array) -> Array:
        """Return how far below and above the ``centre`` two other predictions lie, for rows out of range.

        One holds the row at the end of the supported range, and the other extrapolates without bounds.
        """
        encoder = self._new_rows.encoder
        extent = self._new_rows.extent
        distances = np.zeros((2, *centre.shape))
        assert extent is not None
        low, high = extent.supported
        if encoder.bounds is not None:  # a date may be bounded within the range that the allowances support
            low = np.maximum(low, encoder.bounds[0])
            high = np.minimum(high, encoder.bounds[1])
        if (rows := ((values < low) | (values > high)).any(axis=1)).any():
            futures = np.clip(values[rows], low, high), values[rows]
            raw = np.array([self._predictor.model.predict(encoder._unbounded._expand(future)) for future in futures])
            shifts = self._scale.from_raw(raw) - centre[rows]
            distances[:, rows] = np.maximum([-shifts.min(axis=0), shifts.max(axis=0)], 0)
        return distances

    def _over_donors(self, by_donor: Array) -> Array:
        """Combine the results of `_without_gaps` for each donor, widened for the spread of their predictions."""
        mean, centre, below, above = by_donor.mean(axis=0).swapaxes(0, 1)
        tail = (1 - self._coverage) / 2
        resolved = max(tail, 0.5 / len(by_donor))  # the donors say nothing of a thinner tail, so it is taken as normal
        shifts = np.quantile(by_donor[:, :, 1] - centre, [resolved, 1 - resolved], axis=0, method="hazen")
        down, up = np.maximum([-shifts[0], shifts[1]], 0) * ndtri(tail) / ndtri(resolved)
        return np.stack([mean, centre, np.hypot(below, down), np.hypot(above, up)], axis=1)
