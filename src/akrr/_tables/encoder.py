"""The fitted encoder, which turns a table's columns into numeric features."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from akrr._base import Array, warn
from akrr._machine import memory, threads
from akrr._tables import times
from akrr._tables.codings import (
    UNSEEN,
    Category,
    Coding,
    Codings,
    Date,
    Duration,
    Ignored,
    read_numbers,
    read_plain_cells,
)
from akrr._tables.containers import ArrayTable, Names, Table, as_table, title
from akrr._tables.labels import Labels
from akrr._tables.layout import Layout, Role
from akrr._tables.named_rows import by_name
from akrr._tables.numeric import as_matrix, check_finite, dense, refuse_infinity

_BLOCK_ENTRIES = 2**21  # how many feature values `transform` computes at a time


def read(table: Table, codings: Codings) -> Any:
    """Read a table as one number for each cell, and return an array or another object whose rows can be sliced.

    A numeric array is never copied whole.
    """
    numeric = table.numeric() if not codings or isinstance(table, ArrayTable) else None
    if numeric is not None:
        return _ReadOnDemand(table, codings) if codings and isinstance(table, ArrayTable) else numeric
    values = np.zeros(table.shape, order="F")
    cells = table.cells()
    for j in range(table.shape[1]):
        coding = codings.get(j)
        if cells is not None and (plain := read_plain_cells(cells[j], coding)) is not None:
            values[:, j] = plain
        elif coding is None:
            values[:, j] = read_numbers(table.column(j))
        elif not isinstance(coding, Ignored):
            values[:, j] = coding.read(table.column(j))
    return values


class _ReadOnDemand:
    """A view of a numeric array that applies the columns' codings only to the rows that are asked for."""

    def __init__(self, table: ArrayTable, codings: Codings) -> None:
        self._array = table.native
        self.shape = table.shape
        self._codings = codings

    def __getitem__(self, rows: Any) -> Array:
        part = ArrayTable(self._array[rows], "X")
        values = np.array(dense(part.native))
        for j, coding in self._codings.items():
            values[:, j] = coding.read(part.column(j))
        return values


class Cycle(NamedTuple):
    """A calendar cycle of one column of dates."""

    column: int
    sine: int
    """The position of the cycle's sine among the features. Its cosine is the next one."""
    name: str

    @property
    def days(self) -> float:
        return times.CYCLES[self.name]


class _FurtherFeature(NamedTuple):
    """A feature that a ``column`` has besides its main one. Its name is the column's with the ``suffix``."""

    column: int
    role: Role
    suffix: str


@dataclass(frozen=True, eq=False, repr=False)
class TableEncoder:
    """The transformer that turns a table's columns into numeric features: a fitted model's ``encoder_``.

    The first ``n_columns`` features are the columns themselves, in order: a number as it is, a date or a duration in
    days, and a category as the integer code of its level. After them come the flags for missing values, the sine and
    cosine of each calendar cycle, the rank of each ordered category, and the indicators (one-hot features) of each
    category's commonest levels. If every column is numeric and had no missing values, no features are added.

    Pass it as ``encoder`` to fit another model on the same features. It is immutable, so ``sklearn.base.clone`` shares
    it between estimators and does not reset it.
    """

    n_columns: int
    names: Names
    fill: Array | None
    """The value that replaces a missing one in each column. It may be None in a model from a version 1 file."""
    coded: list[tuple[int, Coding]] = field(default_factory=list)
    """The position and the coding of each column that is not numbers."""
    flagged: list[int] = field(default_factory=list)
    """The positions of the columns that had missing values in the training rows. Each has a flag as a feature."""
    bounds: Array | None = None
    """The lowest and the highest value to which each column is clipped, in two rows; or None if none is clipped."""
    labels: Labels = None
    """The training frame's column labels as text, if they were not all strings, and so are not ``names``."""

    def __sklearn_clone__(self) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<TableEncoder: {self.n_columns} columns, {self._layout.size} features>"

    def transform(self, X: Any) -> Array:
        """Convert a table with the training columns to an array of features, of shape ``(n_samples, n_features)``."""
        table = self._checked(as_table(by_name(X, self.names)))
        size = self._layout.size
        memory.require(8 * table.shape[0] * size, "The features of these rows", "Ask for fewer rows at a time.")
        values = self._read(table)
        features = np.empty((table.shape[0], size))
        gaps = set[int]()
        for span in threads.spans(len(features), max(1, _BLOCK_ENTRIES // size)):
            features[span] = self._expand(dense(values[span]), gaps)
        self._warn_of_gaps(gaps)
        return features

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the features' names, such as "age", "age is missing", "day: sin of week" and "city = Oslo"."""
        if input_features is None:
            input_features = self.names or [f"x{j}" for j in range(self.n_columns)]
        if len(input_features) != self.n_columns or (self.names and list(input_features) != list(self.names)):
            raise ValueError(f"input_features must name the {self.n_columns} columns of the fit, in their order.")
        further = (f"{input_features[j]}{suffix}" for j, _, suffix in self._further_features)
        return np.array([*input_features, *further], dtype=object)

    @property
    def _column_names(self) -> list[str]:
        return [str(name) for name in self.get_feature_names_out()[: self.n_columns]]

    @cached_property
    def _codings(self) -> dict[int, Coding]:
        return dict(self.coded)

    @cached_property
    def _unbounded(self) -> TableEncoder:
        return replace(self, bounds=None)

    @cached_property
    def _dates(self) -> dict[int, str]:
        """The name of each column of dates, by its position."""
        return {j: self._column_names[j] for j, coding in self.coded if isinstance(coding, Date)}

    @cached_property
    def _ordered(self) -> list[tuple[int, Category]]:
        return [(j, coding) for j, coding in self.coded if isinstance(coding, Category) and coding.order]

    @cached_property
    def _further_features(self) -> list[_FurtherFeature]:
        """The features that come after each column's main one, in order."""
        found = [_FurtherFeature(j, Role.DERIVED, " is missing") for j in self.flagged]
        for j, coding in self.coded:
            for cycle in coding.cycles if isinstance(coding, Date) else ():
                found += [_FurtherFeature(j, Role.DERIVED, f": {wave} of {cycle}") for wave in ("sin", "cos")]
        found += [_FurtherFeature(j, Role.DERIVED, ": rank") for j, _ in self._ordered]
        for j, coding in self.coded:
            for level in coding.levels[: len(coding.shares)] if isinstance(coding, Category) else ():
                found.append(_FurtherFeature(j, Role.INDICATOR, " is missing" if level is None else f" = {level}"))
        return found

    @cached_property
    def _layout(self) -> Layout:
        roles = np.zeros(self.n_columns, np.intp)
        roles[[j for j, coding in self.coded if isinstance(coding, Category)]] = Role.CODE
        columns_and_roles = [(feature.column, feature.role) for feature in self._further_features]
        further = np.array(columns_and_roles, np.intp).reshape(-1, 2)
        names = self.names and self.get_feature_names_out().tolist()
        sources = np.concatenate([np.arange(self.n_columns), further[:, 0]])
        return Layout(sources, np.concatenate([roles, further[:, 1]]), names, False, self.labels)

    def _checked(self, table: Table, name: str = "X") -> Table:
        table.require_columns(self.n_columns, self.names, self.labels, name)
        return table

    def _given_rows(self, rows: Any, name: str) -> Array:
        """Return the features, without bounds, of the rows in an argument such as ``landmarks``.

        The rows may have the table's columns, or already be features, as a fitted model reports them.
        """
        table = as_table(rows, name)
        cannot_be_columns = self._layout.size > self.n_columns or any(
            isinstance(coding, Date | Duration) for _, coding in self.coded
        )
        if table.shape[1] == self._layout.size and table.numeric() is not None and cannot_be_columns:
            return as_matrix(table, name).copy()
        return self._unbounded.transform(self._checked(table, name))

    def _read(self, table: Table) -> Any:
        return read(table, self._codings)

    def _expand(self, values: Array, gaps: set[int] | None = None) -> Array:
        """Turn a block of values from `read` into features.

        The positions of the columns that have missing values are added to ``gaps``, if it is given.
        """
        missing = None
        if not np.isfinite(values).all():
            if self.fill is None:
                check_finite(values, "X", self.names)
            missing = refuse_infinity(values, self.names)
            values = np.where(missing, self.fill, values)  # type: ignore[arg-type]
            if gaps is not None:
                gaps.update(np.flatnonzero(missing.any(axis=0)).tolist())
        clipped = values if self.bounds is None else np.minimum(np.maximum(values, self.bounds[0]), self.bounds[1])
        if not self._further_features:
            return clipped

        missing = np.zeros(values.shape, bool) if missing is None else missing
        parts = [clipped, missing[:, self.flagged]]
        for j, coding in self.coded:
            if isinstance(coding, Date):
                # A missing date gets a sine and a cosine of 0. The cycles use the date before it is clipped.
                parts += [times.on_a_circle(values[:, j], cycle) * ~missing[:, [j]] for cycle in coding.cycles]
        parts += [coding.ranks(values[:, [j]]) for j, coding in self._ordered]
        columns, levels, shares = self._indicators
        codes = values[:, columns]
        parts.append(np.where(codes <= UNSEEN, shares, codes == levels))  # an unseen level has the average effect
        return np.ascontiguousarray(np.hstack(parts))

    @cached_property
    def _indicators(self) -> tuple[Array, Array, Array]:
        """The indicator features, as three arrays: each one's column, level code, and share of the training rows."""
        categories = [(j, coding) for j, coding in self.coded if isinstance(coding, Category)]
        found = [(j, code, share) for j, coding in categories for code, share in enumerate(coding.shares)]
        columns, levels, shares = np.reshape(found, (-1, 3)).T
        return columns.astype(np.intp), levels, shares

    @cached_property
    def _cycles(self) -> list[Cycle]:
        """The calendar cycles that have features."""
        found = [(j, cycle) for j, coding in self.coded if isinstance(coding, Date) for cycle in coding.cycles]
        return [Cycle(j, self.n_columns + len(self.flagged) + 2 * k, name) for k, (j, name) in enumerate(found)]

    def _column_gradients(self, values: Array, features: Array, gradients: Array) -> Array:
        """Convert ``gradients`` with respect to the features into gradients with respect to the columns.

        ``features`` are the expansion of ``values``, and the targets are on axis 1 of the gradients. Beyond a column's
        bounds its main feature adds 0. The result is NaN for a category or an ignored column.
        """
        by_column = np.where((values == features[:, : self.n_columns])[:, None], gradients[..., : self.n_columns], 0.0)
        for column, sine, name in self._cycles:
            _, days = times.starts_and_periods(np.nan_to_num(values[:, [column]]), name)
            turning = gradients[..., sine] * features[:, [sine + 1]] - gradients[..., sine + 1] * features[:, [sine]]
            by_column[..., column] += 2 * np.pi / days * turning
        by_column[..., [j for j, coding in self.coded if isinstance(coding, Category | Ignored)]] = np.nan
        return by_column

    def _warn_of_gaps(self, gaps: set[int], are_averaged: bool = False) -> None:
        treatment = "Predictions are averaged over its values" if are_averaged else "They are filled with its mean"
        for j in sorted(gaps.difference(self.flagged)):
            warn(
                f"{title('X', self.names, j)} has missing values, but had none in the fit. {treatment}, as if they "
                "were missing by chance. To learn what a gap means, fit on rows that have some."
            )
