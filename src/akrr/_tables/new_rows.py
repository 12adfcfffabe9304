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

_SECONDS = 86_400  # in a day
_is_heard = ContextVar("is_heard", default=True)

OfRows = Callable[[Array], Array]
"""A function of a block of rows, with a row of results for each."""


@contextmanager
def without_warnings_of_rows() -> Iterator[None]:
    """For predictions of rows that are akrr's own, or of which the user has been warned already."""
    token = _is_heard.set(False)
    try:
        yield
    finally:
        _is_heard.reset(token)


class Doubt(NamedTuple):
    """A ``value`` that is implausible in its ``column``; or NaN, for a gap where the fit had none."""

    column: int
    value: float


def _mean(by_donor: Array) -> Array:
    return by_donor.mean(axis=0)


class NewRows(NamedTuple):
    """How a fitted model takes rows that have been read. Their ``values`` have a number for each cell.

    A model from a file before version 3 has no ``extent``. It fills a gap with the mean, and finds no value too far.
    """

    encoder: TableEncoder
    extent: Extent | None

    def unforeseen_gaps(self, values: Array) -> Array:
        """Which cells are missing in a column that had no gaps in the fit."""
        is_gap = np.isnan(values)
        is_gap[:, self.encoder.flagged] = False
        return is_gap

    def over_gaps(self, function: OfRows, values: Array, combine: OfRows = _mean) -> Array:
        """``function`` of the values. A row with unforeseen gaps gets a result for each donor, and their mean.

        Or else those results, with the donors along a first axis, are given to ``combine``.
        """
        results = function(values)
        is_gap = self.unforeseen_gaps(values)
        if self.extent is not None and is_gap.any():
            rows = is_gap.any(axis=1)
            filled = (np.where(is_gap[rows], donor, values[rows]) for donor in self.extent.donors)
            results[rows] = combine(np.array([function(own) for own in filled]))
        return results

    def averaged(self, of_features: OfRows) -> OfRows:
        """From a function of features, that of the values: its mean `over_gaps`."""
        return lambda values: self.over_gaps(lambda filled: of_features(self.encoder._expand(filled)), values)

    def unseen_levels(self, values: Array) -> dict[int, Array]:
        """For each category in which some rows have a level that the fit did not see, which rows those are."""
        found = {j: values[:, j] < 0 for j, coding in self.encoder.coded if isinstance(coding, Category)}
        return {j: is_unseen for j, is_unseen in found.items() if is_unseen.any()}

    def doubts(self, values: Array) -> list[Doubt]:
        """One for each column with unforeseen gaps, and one for each column with implausible values."""
        low, high = (-np.inf, np.inf) if self.extent is None else self.extent.plausible
        if ((low <= values) & (values <= high)).all():
            return []
        is_far = (values < low) | (values > high)
        gaps = [Doubt(j, np.nan) for j in np.flatnonzero(self.unforeseen_gaps(values).any(axis=0)).tolist()]
        return gaps + [Doubt(j, values[is_far[:, j].argmax(), j]) for j in np.flatnonzero(is_far.any(axis=0)).tolist()]

    def warn_of(self, doubts: list[Doubt]) -> None:
        """Warn once of each column's gaps, and once of all the implausible values."""
        if not doubts or not _is_heard.get():
            return
        gaps = {doubt.column for doubt in doubts if np.isnan(doubt.value)}
        self.encoder._warn_of_gaps(gaps, are_averaged=self.extent is not None)
        if far := dict(sorted(doubt for doubt in doubts if not np.isnan(doubt.value))):
            assert self.extent is not None
            column = min(far)
            others = len(far) - 1
            value, low, high = (self._in_words(column, own) for own in (far[column], *self.extent.ends[:, column]))
            warn(
                f"{title('X', self.encoder.names, column)} has the value {value}, far beyond its training range of "
                f"{low} to {high}{f', and {others} more of the columns have such values' * bool(others)}. If it is a "
                "mistake or a placeholder, correct it or make it a missing value. If it is real, the model knows "
                "little of such a row.",
                UnfamiliarRowsWarning,
            )

    def _in_words(self, column: int, value: float) -> str:
        if column in self.encoder._dates:
            return str(np.datetime_as_string(np.datetime64(round(value * _SECONDS), "s"), unit="auto"))
        return f"{value:.7g}"
