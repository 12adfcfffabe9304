"""Mapping the columns that an argument names to the features that they stand for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from akrr._base import Array, is_integer, listed, quoted
from akrr._tables.containers import Names
from akrr._tables.labels import Labels


class Role(IntEnum):
    """The kind of value that a feature holds."""

    NUMBER = 0  # a column's own number, or its time in days
    CODE = 1  # the number of a category's level, which means nothing as a number
    INDICATOR = 2  # whether a category has one certain level
    DERIVED = 3  # a flag for a missing value, or the place in a calendar cycle


@dataclass(frozen=True)
class Layout:
    """A record of the column that each feature comes from, in ``sources``, and of each feature's `Role`.

    Feature j is column j's main one. With ``by_feature``, as when the user has given a fitted encoder, positions and
    per-column values in arguments refer to features. Otherwise they refer to columns. ``names`` are the names of the
    features, if the columns have names.
    """

    sources: Array
    roles: Array
    names: Names
    by_feature: bool
    column_labels: Labels = None
    """A frame's column labels as text, if they were not all strings, and so are not names."""

    @property
    def size(self) -> int:
        """The number of features."""
        return len(self.sources)

    @property
    def width(self) -> int:
        """The length of an argument that has a value for each column, or with ``by_feature`` for each feature."""
        return self.size if self.by_feature else int(self.sources.max()) + 1

    @property
    def labels(self) -> Labels:
        """The labels with which a series is matched, when it is an argument with a value for each column."""
        labels = self.names[: self.width] if self.names else self.column_labels
        return labels if labels and len(labels) == self.width else None

    def crowded(self, X: Array) -> Array:
        """Return the positions of the category codes for which some row of X has a level with no indicator."""
        indicators = np.bincount(self.sources[self.roles == Role.INDICATOR], minlength=self.size)
        return np.flatnonzero((self.roles == Role.CODE) & (X.max(axis=0) >= indicators))

    @property
    def is_plain(self) -> bool:
        """Whether the features are the columns, all numbers."""
        return not self.roles.any()

    def chosen(self, name: str, columns: Any) -> list[int]:
        """Return the positions of the features that the argument ``columns`` stands for, or of all if it is None.

        The features that it lists come first, and then any others that derive from its columns.
        """
        if columns is None:
            return list(range(self.size))
        leading = positions(name, columns, self.width, self.names and self.names[: self.width])
        whole_columns = leading
        if not self.by_feature:
            leading = np.unique(self.sources, return_index=True)[1][leading].tolist()
        else:  # a column's name still stands for all its features
            given = np.ravel(np.array(columns, object))
            whole_columns = [list(self.names or []).index(column) for column in given if isinstance(column, str)]
        return list(dict.fromkeys([*leading, *np.flatnonzero(np.isin(self.sources, whole_columns)).tolist()]))

    def cut(self, features: Sequence[int]) -> Layout:
        """Return the layout of these ``features`` alone, with their columns numbered afresh from 0."""
        sources = self.sources[features]
        numbers = {source: k for k, source in enumerate(dict.fromkeys(sources.tolist()))}
        names = self.names and [self.names[k] for k in features]
        return Layout(np.array([numbers[s] for s in sources], np.intp), self.roles[features], names, self.by_feature)

    def with_more_numbers(self, count: int) -> Layout:
        """Return this layout with ``count`` more columns of plain numbers at its end."""
        sources = np.r_[self.sources, self.sources.max(initial=-1) + 1 + np.arange(count)]
        names = self.names and [*self.names, *[""] * count]
        return replace(self, sources=sources, roles=np.r_[self.roles, np.zeros(count, np.intp)], names=names)

    def per_feature(self, name: str, value: Any) -> Any:
        """Expand an argument that has a value for each column to one for each feature.

        A single number or a string is returned as it is.
        """
        if np.ndim(value) == 0:
            return value
        if len(value) != self.width:
            what = "features" if self.by_feature else "columns"
            hint = " For values per feature, pass the fitted model's encoder_ as encoder." * (not self.by_feature)
            raise ValueError(
                f"{name} has {len(value)} values for {self.width} {what}. Give one, or one for each.{hint}"
            )
        return np.asarray(value) if self.by_feature else np.asarray(value)[self.sources]


def positions(name: str, columns: Any, count: int, names: Names) -> list[int]:
    """Return the positions of the ``columns`` that the argument ``name`` selects, out of ``count``.

    Integers are positions and strings are names. A slice or a boolean mask is accepted too.
    """
    if isinstance(columns, slice):
        return list(range(count)[columns])
    chosen = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    if len(chosen) == count and all(isinstance(c, bool | np.bool_) for c in chosen):
        return np.flatnonzero(chosen).tolist()
    found = []
    for column in chosen:
        if is_integer(column) and -count <= column < count:
            found.append(int(column) % count)
        elif not isinstance(column, str):
            raise ValueError(f"{name} takes names, or positions from 0 to {count - 1}; got {column!r}.")
        elif names is None:
            raise ValueError(
                f"{name} names the column {column!r}, but the data has no column names. Use positions or a "
                'data frame; in a Pipeline, call set_output(transform="pandas").'
            )
        elif column not in names:
            raise ValueError(f"{name} names the column {quoted(column)}, which is not among {listed(names)}.")
        else:
            found.append(list(names).index(column))
    if len(set(found)) < len(found):
        raise ValueError(f"{name} lists a column twice: {columns!r}. List each once.")
    return found
