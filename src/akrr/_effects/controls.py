"""The columns that are held fixed, as akrr itself reads them. The learner gets them as the user gave them."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from akrr._base import Array
from akrr._core.copies import group_rows
from akrr._core.observations import observation_numbers
from akrr._effects.factors import Factor, holds_labels, spelt_out_factors
from akrr._tables.column import Column, Content, UnreadableColumn
from akrr._tables.containers import ArrayTable, Table

_MOST_READ = 5000  # columns. Any wider table is one of numbers, and is only sketched, to tell its rows apart
_MOST_MADE_DENSE = 2**25  # cells of a sparse table, beyond which it too is sketched
_SKETCH_COLUMNS = 8


class Controls(NamedTuple):
    """The columns that are held fixed, sorted into numbers, categories and the rest."""

    numbers: Array
    """The columns that have a finite number in every row, except for the dummies of the ``factors``."""
    factors: list[Factor]
    """The categories, and the runs of dummies that spell one out."""
    codes: Array
    """The remaining columns, with a number for each distinct cell, in the cells' order if they have one."""

    @classmethod
    def of(cls, table: Table, rows: Array, columns: list[int], declared: Collection[int]) -> Controls:
        """Read these ``rows`` and ``columns`` of a table.

        ``declared`` has the positions of any columns that the learner is told to take for categories.
        """
        is_too_sparse = sparse.issparse(table.native) and len(rows) * len(columns) > _MOST_MADE_DENSE
        if (len(columns) > _MOST_READ or is_too_sparse) and (numeric := table.numeric()) is not None:
            directions = np.zeros((table.shape[1], _SKETCH_COLUMNS))
            directions[columns] = np.random.default_rng(0).standard_normal((len(columns), _SKETCH_COLUMNS))
            factors = [Factor.of(table.column(j), j, rows) for j in declared]
            return cls(np.nan_to_num(numeric[rows] @ directions), factors, np.empty((len(rows), 0)))
        if sparse.issparse(table.native):
            table = ArrayTable(table.native.tocsc(), "X")
        numbers = dict[int, Array]()
        factors = list[Factor]()
        codes = list[Array]()
        for j in columns:
            try:
                column = table.column(j)
                is_declared = j in declared or column.is_categorical
                if not is_declared and column.holds_numbers and np.isfinite(values := column.numbers()[rows]).all():
                    numbers[j] = values
                elif is_declared or holds_labels(column):
                    factors.append(Factor.of(column, j, rows))
                else:
                    codes.append(_ranks(column, rows))
            except UnreadableColumn:  # it is for the learner to read, or to refuse
                continue
        for factor in list(spelt_out_factors(numbers, table)):
            factors.append(factor)
            numbers = {j: values for j, values in numbers.items() if j not in factor.columns}
        return cls(_side_by_side(numbers.values(), len(rows)), factors, _side_by_side(codes, len(rows)))

    def observations(self, y: Array, treatments: Array, groups: Array | None) -> Array:
        """Number the rows, so that each shares its number with its copies alone.

        Rows of different groups are never copies.
        """
        codes = np.column_stack([self.codes, *(factor.codes for factor in self.factors)])
        X = np.hstack([treatments, self.numbers, codes])
        is_code = np.arange(X.shape[1]) >= X.shape[1] - codes.shape[1]
        grouping = group_rows(X, y[:, None], np.ones(len(y)), is_code)
        numbers = observation_numbers(grouping.numbers, grouping.counts)
        return numbers if groups is None else np.unique(numbers * (groups.max() + 1) + groups, return_inverse=True)[1]


def _side_by_side(columns: Iterable[Array], rows: int) -> Array:
    return np.column_stack([np.empty((rows, 0)), *columns])


def _ranks(column: Column, rows: Array) -> Array:
    if column.holds_numbers:
        values = column.numbers()
    elif column.content in (Content.DATES, Content.DURATIONS):
        values = column.microseconds()[0]
    else:
        names, index = column.levels()
        values = np.unique(np.array([name or "" for name in names], object), return_inverse=True)[1][index]
    return np.unique(values[rows], return_inverse=True)[1]
