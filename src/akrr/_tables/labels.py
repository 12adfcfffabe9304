"""Checking the labels of rows and of columns.

Arguments are paired by position, so it is an error if two have the same labels in different orders. Labels that differ
in any other way are accepted, since they were never meant to match.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from akrr._base import Array, listed

Labels = Sequence[str] | None
"""The labels of a frame's columns as text, whatever their own type; or None for what has no labels."""

_MODULUS = 2**64  # sums of hashes wrap around, as NumPy's uint64 does


def require_column_order(found: Labels, expected: Labels, name: str, source: str = "the fit") -> None:
    """Refuse an argument that has the columns of the ``source`` in another order."""
    if found and expected and list(found) != list(expected) and sorted(found) == sorted(expected):
        raise ValueError(
            f"{name} has the columns of {source}, but not in the same order. Select them in this one: "
            f"{listed(expected)}."
        )


def row_index(value: Any) -> Any:
    """Return the index of a pandas frame or series, or None for anything else."""
    is_pandas = nw.dependencies.is_pandas_like_dataframe(value) or nw.dependencies.is_pandas_like_series(value)
    return value.index if is_pandas else None


class RowLabels(NamedTuple):
    """A fingerprint of some rows' labels. The fingerprints of consecutive partitions join into that of the whole."""

    length: int
    members: int
    """The sum of the labels' hashes, which is the same in any order."""
    order: int
    """The sum of each hash times its position."""

    @classmethod
    def of(cls, index: Any) -> RowLabels:
        from pandas.util import hash_pandas_object  # whoever made the index has loaded pandas

        hashes = hash_pandas_object(index).to_numpy()
        return cls(len(hashes), int(hashes.sum()), int(hashes @ np.arange(len(hashes), dtype=np.uint64)))

    def followed_by(self, other: RowLabels) -> RowLabels:
        order = self.order + other.order + self.length * other.members
        return RowLabels(self.length + other.length, (self.members + other.members) % _MODULUS, order % _MODULUS)

    def require_order_of(self, other: RowLabels, name: str, other_name: str, remedies: str) -> None:
        """Refuse rows that have the ``other`` argument's labels in another order."""
        if (self.length, self.members) == (other.length, other.members) and self.order != other.order:
            raise ValueError(
                f"{other_name} and {name} have the same index labels in different orders, so it is not clear which "
                f"rows belong together. {remedies}"
            )


def require_rows_in_one_order(arguments: Mapping[str, Any]) -> None:
    """Refuse arguments, given by name, of which two have the same index labels in different orders."""
    indexes = {name: index for name, value in arguments.items() if (index := row_index(value)) is not None}
    for (first, one), (second, other) in itertools.combinations(indexes.items(), 2):
        if not one.equals(other):
            by_label = f"To pair them by label, pass {second}.loc[{first}.index]."
            by_position = f"To pair them by position, pass {second}.to_numpy()."
            RowLabels.of(other).require_order_of(RowLabels.of(one), second, first, f"{by_label} {by_position}")


@dataclass(frozen=True)
class Labelled:
    """The part of a pandas series that akrr reads and saves: a value for each column, with that column's label."""

    labels: list[str]
    values: Array

    @classmethod
    def of(cls, value: Any) -> Labelled | None:
        if nw.dependencies.is_pandas_like_series(value):
            return cls(list(map(str, value.index)), value.to_numpy())
        return value if isinstance(value, cls) else None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Any:
        return iter(self.values)


def is_labelled_for(value: Any, labels: Labels) -> bool:
    """Whether an argument is a series with an entry for each of the column ``labels``."""
    series = Labelled.of(value)
    return series is not None and bool(labels) and set(labels or ()) <= set(series.labels)


def in_column_order(name: str, value: Any, labels: Labels) -> Any:
    """Put an argument that has a value for each column into the order of the column ``labels``.

    A series is matched by name, unless it names no column at all. Anything else is returned as it is.
    """
    series = Labelled.of(value)
    if series is None:
        return value
    if not labels or series.labels == list(labels) or set(labels).isdisjoint(series.labels):
        return np.asarray(series.values)
    places = {label: place for place, label in enumerate(series.labels)}
    if missing := [label for label in labels if label not in places]:
        if all(label.isdigit() for label in series.labels):  # a series that was given no index, beside numbered columns
            return np.asarray(series.values)
        raise ValueError(f"{name} is matched with the columns by name, and has no value for {listed(missing)}.")
    if len(places) < len(series):
        raise ValueError(f"{name} is matched with the columns by name, and has some name twice. Give each once.")
    return np.asarray(series.values)[[places[label] for label in labels]]
