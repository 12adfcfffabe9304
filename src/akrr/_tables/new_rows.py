"""Rows to predict: averaging over the gaps that the fit never met, and warning of values that look like mistakes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from akrr._base import Array, warn
from akrr._tables.codings import Category
from akrr._tables.containers import title
from akrr._tables.encoder import TableEncoder
from akrr._tables.extent import Extent
from akrr.exceptions import UnfamiliarRowsWarning

_SECONDS_PER_DAY = 86_400
_warnings_enabled = ContextVar("warnings_enabled", default=True)

OfRows = Callable[[Array], Array]
"""A function of a block of rows, with a row of results for each."""


@contextmanager
def without_warnings_of_rows() -> Iterator[None]:
    """Silence the warnings about gaps and implausible values in the rows to predict.

    Use it for rows that akrr made itself, or about which the user has been warned already.
    """
    token = _warnings_enabled.set(False)
    try:
        yield
    finally:
        _warnings_enabled.reset(token)


class Doubt(NamedTuple):
    """A reason to warn about a ``column``: an implausible ``value``, or NaN for a gap where the fit had none."""

    column: int
    value: float


def _mean(by_donor: Array) -> Array:
    return by_donor.mean(axis=0)


class NewRows(NamedTuple):
    """A fitted model's handling of gaps, unseen levels and implausible values in the rows to predict.

    The methods take ``values`` that have been read, with one number for each cell. A model from a file before version 3
    has no ``extent``, so it fills a gap with the mean, and finds no value implausible.
    """

    encoder: TableEncoder
    extent: Extent | None

    def unforeseen_gaps(self, values: Array) -> Array:
        """Return a mask of the cells that are missing in a column that had no gaps in the fit."""
        is_gap = np.isnan(values)
        is_gap[:, self.encoder.flagged] = False
        return is_gap

    def over_gaps(self, function: OfRows, values: Array, combine: OfRows = _mean) -> Array:
        """Apply ``function`` to the values, averaging over the donors in each row that has unforeseen gaps.

        Such a row is filled from each donor in turn. ``combine`` gets those results, with the donors along the first
        axis, and by default takes their mean.
        """
        results = function(values)
        is_gap = self.unforeseen_gaps(values)
        if self.extent is not None and is_gap.any():
            rows = is_gap.any(axis=1)
            filled = (np.where(is_gap[rows], donor, values[rows]) for donor in self.extent.donors)
            results[rows] = combine(np.array([function(block) for block in filled]))
        return results

    def averaged(self, of_features: OfRows) -> OfRows:
        """Turn a function of features into a function of values, which is averaged over gaps as in `over_gaps`."""
        return lambda values: self.over_gaps(lambda filled: of_features(self.encoder._expand(filled)), values)

    def unseen_levels(self, values: Array) -> dict[int, Array]:
        """Return a mask of the rows with a level that the fit did not see, for each category that has such rows."""
        found = {j: values[:, j] < 0 for j, coding in self.encoder.coded if isinstance(coding, Category)}
        return {j: is_unseen for j, is_unseen in found.items() if is_unseen.any()}

    def doubts(self, values: Array) -> list[Doubt]:
        """Return a `Doubt` for each column with unforeseen gaps, and one for each column with implausible values."""
        low, high = (-np.inf, np.inf) if self.extent is None else self.extent.plausible
        if ((low <= values) & (values <= high)).all():
            return []
        is_far = (values < low) | (values > high)
        gaps = [Doubt(j, np.nan) for j in np.flatnonzero(self.unforeseen_gaps(values).any(axis=0)).tolist()]
        return gaps + [Doubt(j, values[is_far[:, j].argmax(), j]) for j in np.flatnonzero(is_far.any(axis=0)).tolist()]

    def warn_of(self, doubts: list[Doubt]) -> None:
        """Warn once of each column's gaps, and once of all the implausible values."""
        if not doubts or not _warnings_enabled.get():
            return
        gaps = {doubt.column for doubt in doubts if np.isnan(doubt.value)}
        self.encoder._warn_of_gaps(gaps, are_averaged=self.extent is not None)
        if far := dict(sorted(doubt for doubt in doubts if not np.isnan(doubt.value))):
            assert self.extent is not None
            column = min(far)
            others = len(far) - 1
            value, low, high = (
                self._in_words(column, number) for number in (far[column], *self.extent.ends[:, column])
            )
            warn(
                f"{title('X', self.encoder.names, column)} has the value {value}, far beyond its training range of "
                f"{low} to {high}{f', and {others} more of the columns have such values' * bool(others)}. If it is a "
                "mistake or a placeholder, correct it or make it a missing value. If it is real, the model knows "
                "little of such a row.",
                UnfamiliarRowsWarning,
            )

    def _in_words(self, column: int, value: float) -> str:
        if column in self.encoder._dates:
            return str(np.datetime_as_string(np.datetime64(round(value * _SECONDS_PER_DAY), "s"), unit="auto"))
        return f"{value:.7g}"
