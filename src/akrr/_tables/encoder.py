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

_BLOCK_ENTRIES = 2**21  # of the features that `transform` expands at a time


def read(table: Table, codings: Codings) -> Any:
    """One number for each cell, in something whose rows can be sliced. A numeric array is never copied whole."""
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
    """A numeric array, some of whose columns need a coding, which is applied to the rows that are asked for."""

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
    """The position of its first feature. The cosine follows."""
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
    """A fitted model's ``encoder_``: it turns the columns of a table into numeric features.

    Feature j is column j's main one: its number, its time in days, or the code of its level. After the last column
    come the flags for missing values, the calendar cycles, the rank of each ordered category, and the indicators of
    each category's commonest levels. Where every column is numeric and complete, the features are the columns.

    Pass it as ``encoder`` to fit another model on the same features. It never changes, so a clone shares it.
    """

    n_columns: int
    names: Names
    fill: Array | None
    """What replaces a gap in each column. A model from a version 1 file may not know."""
    coded: list[tuple[int, Coding]] = field(default_factory=list)
    """The position and the coding of each column that is not numbers."""
    flagged: list[int] = field(default_factory=list)
    """The columns that had gaps in the training rows."""
    bounds: Array | None = None
    """The lowest and the highest value that each column is allowed, in two rows."""
    labels: Labels = None
    """Those of a frame's columns, if they are not ``names``."""

    def __sklearn_clone__(self) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<TableEncoder: {self.n_columns} columns, {self._layout.size} features>"

    def transform(self, X: Any) -> Array:
        """The features of a table like the training one, as an array of shape ``(len(X), n_features)``."""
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
        """The features' names, such as "age", "age is missing", "day: sin of week" and "city = Oslo"."""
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
        further = np.array([(feature.column, feature.role) for feature in self._further_features], np.intp).reshape(
            -1, 2
        )
        names = self.names and self.get_feature_names_out().tolist()
        sources = np.concatenate([np.arange(self.n_columns), further[:, 0]])
        return Layout(sources, np.concatenate([roles, further[:, 1]]), names, False, self.labels)

    def _checked(self, table: Table, name: str = "X") -> Table:
        table.require_columns(self.n_columns, self.names, self.labels, name)
        return table

    def _given_rows(self, rows: Any, name: str) -> Array:
        """The features of rows that are an argument. They may be given as features, as a fitted model reports them."""
        table = as_table(rows, name)
        cannot_be_columns = self._layout.size > self.n_columns or any(
            isinstance(c, Date | Duration) for _, c in self.coded
        )
        if table.shape[1] == self._layout.size and table.numeric() is not None and cannot_be_columns:
            return as_matrix(table, name).copy()
        return self._unbounded.transform(self._checked(table, name))

    def _read(self, table: Table) -> Any:
        return read(table, self._codings)

    def _expand(self, values: Array, gaps: set[int] | None = None) -> Array:
        """The features of a block that has been read. The columns with missing values are added to ``gaps``."""
        missing = None
        if not np.isfinite(values).all():
            if self.fill is None:
                check_finite(values, "X", self.names)
            missing = refuse_infinity(values, self.names)
            values = np.where(missing, self.fill, values)  # type: ignore[arg-type]
            if gaps is not None:
                gaps.update(np.flatnonzero(missing.any(axis=0)).tolist())
        held = values if self.bounds is None else np.minimum(np.maximum(values, self.bounds[0]), self.bounds[1])
        if not self._further_features:
            return held

        missing = np.zeros(values.shape, bool) if missing is None else missing
        parts = [held, missing[:, self.flagged]]
        for j, coding in self.coded:
            if isinstance(
                coding, Date
            ):  # a missing date is at the middle of each circle. One that is held goes on round
                parts += [times.on_a_circle(values[:, j], cycle) * ~missing[:, [j]] for cycle in coding.cycles]
        parts += [coding.ranks(values[:, [j]]) for j, coding in self._ordered]
        columns, levels, shares = self._indicators
        codes = values[:, columns]
        parts.append(np.where(codes <= UNSEEN, shares, codes == levels))  # an unseen level has the average effect
        return np.ascontiguousarray(np.hstack(parts))

    @cached_property
    def _indicators(self) -> tuple[Array, Array, Array]:
        """For each: its column, the code of its level, and that level's share of the training rows."""
        categories = [(j, coding) for j, coding in self.coded if isinstance(coding, Category)]
        found = [(j, code, share) for j, coding in categories for code, share in enumerate(coding.shares)]
        columns, levels, shares = np.reshape(found, (-1, 3)).T
        return columns.astype(np.intp), levels, shares

    @cached_property
    def _cycles(self) -> list[Cycle]:
        """The calendar cycles that have features."""
        found = [(j, cycle) for j, c in self.coded if isinstance(c, Date) for cycle in c.cycles]
        return [Cycle(j, self.n_columns + len(self.flagged) + 2 * k, name) for k, (j, name) in enumerate(found)]

    def _column_gradients(self, values: Array, features: Array, gradients: Array) -> Array:
        """Gradients in the columns, from those in the ``features`` of these ``values``. The targets are on axis 1.

        They are 0 beyond a column's bounds, and NaN for a column that is no number.
        """
        own = np.where((values == features[:, : self.n_columns])[:, None], gradients[..., : self.n_columns], 0.0)
        for column, sine, name in self._cycles:
            _, days = times.starts_and_periods(np.nan_to_num(values[:, [column]]), name)
            turning = gradients[..., sine] * features[:, [sine + 1]] - gradients[..., sine + 1] * features[:, [sine]]
            own[..., column] += 2 * np.pi / days * turning
        own[..., [j for j, coding in self.coded if isinstance(coding, Category | Ignored)]] = np.nan
        return own

    def _warn_of_gaps(self, gaps: set[int], are_averaged: bool = False) -> None:
        treatment = "Predictions are averaged over its values" if are_averaged else "They are filled with its mean"
        for j in sorted(gaps.difference(self.flagged)):
            warn(
                f"{title('X', self.names, j)} has missing values, but had none in the fit. {treatment}, as if they "
                "were missing by chance. To learn what a gap means, fit on rows that have some."
            )
